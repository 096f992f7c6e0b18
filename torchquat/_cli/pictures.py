"""How the commands read pictures, and the ``-o`` of those that write them."""

import argparse
import io
import re
from pathlib import Path

from ..io._pictures.formats import tiff
from ..io._pictures.reading import decode
from ..io._pictures.samples import MORE_FRAMES, Picture
from ..io._pictures.writing import format_for, keeps_exactly, write_picture
from . import options
from .folders import Inputs
from .reporting import say


def read_picture(path: Path) -> Picture:
    """Upright, but with the file's own units, channels, colours and metadata."""
    picture = decode(io.BytesIO(data := path.read_bytes()), str(path))
    if re.match(tiff.SIGNATURE, data):
        picture.info["exif"] = data  # a TIFF is its own EXIF block
    return picture.upright()


def read_whole(path: Path) -> Picture:
    """The output stands for the input, so the reader must have left nothing out."""
    picture = read_picture(path)
    if picture.loss == MORE_FRAMES:
        raise ValueError("it has several frames or pages; save each frame as a file of its own")
    if picture.loss:
        raise ValueError(f"it can't be stored whole, since {picture.loss}; convert it to TIFF")
    return picture


def add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="PATH",
        help="the picture file to write, whose extension sets the format, "
        "or a folder if there are several inputs",
    )
    parser.add_argument(
        "--format",
        metavar="EXTENSION",
        help="the format of the pictures that are written to a folder "
        "(default: png, or tif if png can't keep the samples)",
    )


class PictureOutputs:
    """Where each input's picture goes. ``also_read`` must not be overwritten either."""

    def __init__(self, arguments: argparse.Namespace, inputs: Inputs, *also_read: Path) -> None:
        self._read = options.identities([*inputs.files, *also_read])
        self._force, self._skip = arguments.force, arguments.skip_existing
        output, suffix = Path(arguments.output), f".{(arguments.format or 'png').lstrip('.')}"
        kind, self._may_deepen = format_for(f"--format {suffix}"), False
        if inputs.is_one_file(arguments.output):
            if format_for(output) != kind and arguments.format:
                raise ValueError(f"--format {arguments.format} disagrees with -o {output}")
            self._paths = dict.fromkeys(inputs.files, output)
        else:
            self._paths, self._may_deepen = inputs.outputs(output, suffix), not arguments.format

    def check(self, source: Path) -> None:
        """Refuse or skip a file before it is read, unless its depth may change the name."""
        if self._skip or not self._may_deepen:
            options.check_output(self._paths[source], self._read, self._force, self._skip)

    def claim(self, source: Path, picture: Picture) -> Path:
        """The checked path for a picture of this size and depth."""
        path = self._paths[source]
        if self._may_deepen and not keeps_exactly("PNG", picture):
            path = path.with_suffix(".tif")
        options.check_output(path, self._read, self._force, self._skip)
        format_for(path, *picture.samples.shape[:2])
        return path

    def write(self, path: Path, picture: Picture, what_is_kept: str) -> None:
        write_picture(path, picture, replace=self._force)
        if not keeps_exactly(kind := format_for(path), picture):
            exact = "PNG" if keeps_exactly("PNG", picture) else "TIFF"
            say(f"note: {path}: {kind} adds a loss of its own; {exact} keeps {what_is_kept}")
