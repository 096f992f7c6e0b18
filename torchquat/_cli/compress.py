"""Compress pictures by keeping only some of their rows and columns."""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import Tensor

from .._compression.codec import Compressor, restore_pixels
from .._cur.result import CORES
from .._selection.registry import METHODS
from ..io import CompressedImage
from ..io._compressed import Contents, write_contents
from ..io._pictures.colour import with_profile_applied
from ..io._pictures.writing import format_for, write_picture
from . import folders, options, pictures, storing
from .info import describe_file
from .reporting import Progress, Report, for_each_file, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    folders.add_inputs(parser, "IMAGE", "pictures")
    size = parser.add_mutually_exclusive_group(required=True)
    size.add_argument(
        "--rank",
        type=options.positive_integer,
        metavar="K",
        help="keep K rows and K columns; a higher rank gives a better picture and a larger file",
    )
    size.add_argument(
        "--psnr",
        type=options.positive_number,
        metavar="DB",
        help="find a rank that reaches this peak signal-to-noise ratio, in dB; higher is better",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="PATH",
        help="the .npz file to write, or a folder if there are several pictures "
        "(default: beside each picture)",
    )
    parser.add_argument(
        "--method",
        choices=["auto", *METHODS],
        default="auto",
        metavar="NAME",
        help=f"how to select the rows and columns: {', '.join(METHODS)}, or by default auto, "
        "which is gram, or maxvol with the cross core",
    )
    parser.add_argument(
        "--core",
        choices=CORES,
        default="projection",
        help="how to compute the matrix that joins the rows and columns: projection fits it to the "
        "whole picture, and cross uses only their intersection (default: projection)",
    )
    options.add_device(parser)
    parser.add_argument(
        "--preview",
        type=Path,
        metavar="PNG",
        help="also write a picture of the original and the result side by side",
    )
    options.add_json(parser)
    options.add_force_or_skip(parser)


def _outputs(arguments: argparse.Namespace, inputs: folders.Inputs) -> dict[Path, Path]:
    if arguments.output is None:
        return inputs.outputs(None, ".npz")
    if inputs.is_one_file(arguments.output):
        return dict.fromkeys(inputs.files, Path(arguments.output))
    return inputs.outputs(Path(arguments.output), ".npz")


def _remark_on(path: Path, output: Path) -> None:
    if output.suffix.lower() in folders.PICTURE_EXTENSIONS:
        say(
            f"note: {output} is an .npz archive despite its name, and no viewer opens it; "
            "for a picture use --preview, or `torchquat decompress`"
        )
    before, after = path.stat().st_size, output.stat().st_size
    if after > before > 0:  # a pipe has no size
        say(f"note: {output} is larger than {path}: {after:,} bytes against {before:,}")


def _describe(report: Report) -> list[str]:
    line = (
        "{input} -> {output}: {width}x{height}, rank {rank}, PSNR {psnr:.2f} dB, relative error "
        "{relative_error:.4f}, {bytes:,} bytes, time {seconds:.2f} s"
    )
    return [line.format(**report)]


def run(arguments: argparse.Namespace) -> int:
    device, preview = options.device(arguments.device), arguments.preview
    inputs = folders.find_inputs(arguments, folders.may_be_picture, "picture")
    if inputs.many and preview:
        raise ValueError("--preview takes a single picture")
    outputs, read = _outputs(arguments, inputs), options.identities(inputs.files)
    if preview:
        format_for(preview)
        if preview.resolve() in (output.resolve() for output in outputs.values()):
            raise ValueError("--preview and -o name the same file")

    def compress_one(path: Path, progress: Progress) -> Report:
        output = outputs[path]
        options.check_output(output, read, arguments.force, arguments.skip_existing)
        if preview:
            options.check_output(preview, read, arguments.force)
        picture = with_profile_applied(pictures.read_whole(path), str(path))
        samples, (height, width, _) = storing.stored_samples(picture), picture.samples.shape
        if preview:
            format_for(preview, height, 2 * width)

        def restore(compressed: CompressedImage) -> Tensor:
            written = storing.as_samples(restore_pixels(compressed), samples.dtype)
            return storing.as_image(written).to(device)

        image, start = storing.as_image(samples).to(device), time.perf_counter()
        compressor = Compressor(image, arguments.method, arguments.core, {}, progress, restore)
        if arguments.psnr is None:
            compressed = compressor.at_rank(arguments.rank)
            seconds, result = time.perf_counter() - start, compressor.check(compressed)
        else:
            result, seconds = compressor.to_psnr(arguments.psnr), time.perf_counter() - start
        progress(0.95, "writing")
        contents = Contents(result.compressed, picture.bands, samples.dtype.name)
        write_contents(output, contents, replace=arguments.force)
        if preview:
            restored = storing.restored_picture(contents)
            both = replace(restored, samples=np.hstack((picture.samples, restored.samples)))
            write_picture(preview, both, replace=arguments.force)
        _remark_on(path, output)
        figures = describe_file(output, contents) | result.distortion._asdict()
        return {"output": str(output), **figures, "seconds": seconds}

    return for_each_file(
        inputs.files, compress_one, _describe, many=inputs.many, as_json=arguments.json
    )
