"""The ``-o`` of the commands that write pictures."""

import argparse
from pathlib import Path

from torch import Tensor

from ..io._pictures.writing import check_fit, format_for, keeps_exactly, write_pixels
from . import options
from .folders import Inputs
from .reporting import say


def add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="PATH",
        help="the picture, whose extension sets the format, or a folder for several",
    )
    parser.add_argument(
        "--format",
        metavar="EXTENSION",
        help="of the pictures in a folder (default: png, or tif where only that keeps their depth)",
    )


class PictureOutputs:
    """Where each input's picture goes. ``also_read`` must not be overwritten either."""

    def __init__(self, arguments: argparse.Namespace, inputs: Inputs, *also_read: Path) -> None:
        self._force, self._read = arguments.force, options.identities([*inputs.files, *also_read])
        output, suffix = Path(arguments.output), f".{(arguments.format or 'png').lstrip('.')}"
        kind, self._may_deepen = format_for(f"--format {suffix}"), False
        if inputs.is_one_file(arguments.output):
            if arguments.format and format_for(output) != kind:
                raise ValueError(f"--format {arguments.format} disagrees with -o {output}")
            format_for(output)
            options.check_output(output, self._read, self._force)
            self._paths = dict.fromkeys(inputs.files, output)
        else:
            self._paths, self._may_deepen = inputs.outputs(output, suffix), not arguments.format

    def claim(self, source: Path, pixels: Tensor) -> Path:
        """The checked path for a picture of this size and depth."""
        path = self._paths[source]
        if self._may_deepen and not keeps_exactly("PNG", pixels):
            path = path.with_suffix(".tif")
        options.check_output(path, self._read, self._force)
        check_fit(path, *pixels.shape[1:])
        return path


def write(path: Path, pixels: Tensor, what_is_kept: str) -> None:
    write_pixels(path, pixels)
    if not keeps_exactly(kind := format_for(path), pixels):
        exact = "PNG" if keeps_exactly("PNG", pixels) else "TIFF"
        say(f"note: {path}: {kind} adds a loss of its own; {exact} keeps {what_is_kept}")
