"""PGM and PPM of more than 8 bits, and PFM. Pillow reads the header, but has no deep colour."""

import io
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from ..samples import USUAL_BANDS, Picture, at_depth, check_size
from . import pillow


def read(file: BinaryIO, name: str) -> Picture:
    data = file.read()
    image: Any = Image.open(io.BytesIO(b"Pf" + data[2:] if data[:2] == b"PF" else data))
    _, _, start, options = image.tile[0]
    if options in ("L", "RGB", "I;16B") or (image.mode != "F" and options[1] <= 255):
        return pillow.read(io.BytesIO(data), name)
    check_size(image.size, name)
    shape = (*image.size[::-1], 1 if data[:2] == b"P5" else 3)
    if image.mode == "F":
        floats = np.ndarray(shape, "<f4" if options[0] == "F;32F" else ">f4", data, start)
        return Picture(floats[::-1].astype(np.float32), "RGB")  # its rows go upward
    samples = at_depth(np.ndarray(shape, ">u2", data, start), np.uint16, options[1])
    return Picture(samples, USUAL_BANDS[shape[2]], {"white": options[1]})


def encode(picture: Picture) -> bytes:
    """PFM of floats, and otherwise 16 bits."""
    samples, (height, width, count) = picture.samples, picture.samples.shape
    if samples.dtype.kind == "f":
        kind, white, samples = "fF"[count > 1], -1, samples[::-1].astype("<f4")
    else:
        kind, white = "56"[count > 1], picture.info.get("white", 65535)
        samples = np.rint(samples * (white / 65535)).astype(">u2")
    return f"P{kind}\n{width} {height}\n{white}\n".encode() + samples.tobytes()
