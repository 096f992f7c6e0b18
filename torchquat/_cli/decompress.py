"""Restore pictures from compressed files."""

import argparse
from pathlib import Path

from ..io._compressed import may_be_compressed, read_contents
from . import folders, options, pictures, storing
from .reporting import Progress, Report, for_each_file


def add_arguments(parser: argparse.ArgumentParser) -> None:
    folders.add_inputs(parser, "FILE.npz", "compressed files")
    pictures.add_output(parser)
    options.add_json(parser)
    options.add_force_or_skip(parser)


def _describe(report: Report) -> list[str]:
    return ["{input} -> {output}: {width}x{height}".format(**report)]


def run(arguments: argparse.Namespace) -> int:
    inputs = folders.find_inputs(arguments, may_be_compressed, "compressed picture")
    outputs = pictures.PictureOutputs(arguments, inputs)

    def restore(path: Path, progress: Progress) -> Report:
        outputs.check(path)
        picture = storing.restored_picture(read_contents(path))
        output, (height, width, _) = outputs.claim(path, picture), picture.samples.shape
        progress(0.7, "writing")
        outputs.write(output, picture, "the PSNR that compress printed")
        return {"output": str(output), "width": width, "height": height}

    return for_each_file(inputs.files, restore, _describe, many=inputs.many, as_json=arguments.json)
