"""Fill the holes that a mask marks in white, from similar patches of the same picture."""

import argparse
import time
from pathlib import Path

from torch import Tensor

from .._inpainting.inpaint import inpaint
from ..io._pictures.reading import may_be_picture, read_image, read_pixels
from . import folders, options, pictures
from .reporting import Progress, Report, for_each_file, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    folders.add_inputs(parser, "IMAGE", "pictures")
    parser.add_argument(
        "--mask",
        type=Path,
        required=True,
        metavar="IMAGE",
        help="of the pictures' size: white (or bright, or transparent) at the holes, "
        "and black at the pixels to keep",
    )
    parser.add_argument(
        "--holes",
        choices=("white", "black"),
        default="white",
        help="the mask's colour at the holes (default: white)",
    )
    pictures.add_output(parser)
    options.add_device(parser)
    options.add_json(parser)
    options.add_force(parser)


def _known_pixels(mask: Path, holes: str) -> Tensor:
    brightness = read_image(mask).amax(0)
    is_white = brightness > brightness.max() / 2  # a mask of labels has 1 for white
    known = ~is_white if holes == "white" else is_white
    if not known.any():
        raise ValueError(
            f"{mask}: the mask leaves nothing known, since it is {holes} all over; "
            f"{holes} marks the holes (see --holes)"
        )
    if known.all():
        say(f"note: {mask}: the mask has no {holes}, so there is no hole to fill (see --holes)")
    return known


def _describe(report: Report) -> list[str]:
    share = report["filled"] / (report["width"] * report["height"])
    line = (
        "{input} -> {output}: {width}x{height}, {filled:,} pixels filled ({share:.1%}), "
        "time {seconds:.2f} s"
    )
    return [line.format(share=share, **report)]


def run(arguments: argparse.Namespace) -> int:
    device, mask = options.device(arguments.device), arguments.mask
    known = _known_pixels(mask, arguments.holes)
    inputs = folders.find_inputs(
        arguments, lambda path: may_be_picture(path) and path.resolve() != mask.resolve(), "picture"
    )
    outputs = pictures.PictureOutputs(arguments, inputs, mask)

    def fill(path: Path, progress: Progress) -> Report:
        pixels = read_pixels(path)
        _, height, width = pixels.shape
        if known.shape != (height, width):
            raise ValueError(
                f"the picture is {width}x{height}, but the mask {mask} is "
                f"{known.shape[1]}x{known.shape[0]}; they must be of one size"
            )
        output, start = outputs.claim(path, pixels), time.perf_counter()
        progress(0, "filling")
        filled = inpaint(
            pixels.to(device),
            known.to(device),
            progress=lambda done, total: progress(done / total, "filling"),
        )
        seconds = time.perf_counter() - start
        pictures.write(output, filled, "the known pixels as they are")
        sizes = {"width": width, "height": height, "filled": int((~known).sum())}
        return {"output": str(output), **sizes, "seconds": seconds}

    return for_each_file(inputs.files, fill, _describe, many=inputs.many, as_json=arguments.json)
