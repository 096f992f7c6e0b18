"""PGM and PPM of more than 8 bits, and PFM, of which Pillow keeps only the gray ones whole."""

import re
from typing import BinaryIO

import numpy as np

from ..samples import Picture, in_range
from . import pillow
from .limits import check_size

_FIELD = rb"(?:\s|#[^\r\n]*+)++([-+.\deE]{1,30}+)"
_HEADER = re.compile(rb"P([56fF])" + 3 * _FIELD + rb"\s")


def read(file: BinaryIO, name: str) -> Picture:
    header = _HEADER.match(file.read(2**16))
    if header is None or (header[1].isdigit() and not 255 < int(header[4]) <= 65535):
        return pillow.read(file, name)
    width, height, channels = int(header[2]), int(header[3]), 3 if header[1] in b"6F" else 1
    check_size(width, height, name)
    white = int(header[4]) if header[1].isdigit() else None
    dtype = np.dtype(">u2" if white else "<f4" if float(header[4]) < 0 else ">f4")
    file.seek(header.end())
    samples = np.ndarray((height, width, channels), dtype, file.read())  # raises if it is too short
    # PFM's rows go upward.
    return Picture(in_range(samples if white else samples[::-1], name, white=white))
