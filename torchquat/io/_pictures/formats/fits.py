"""FITS, by astropy."""

import functools
import io
import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...._extras import import_extra
from ..samples import MORE_FRAMES, USUAL_BANDS, Picture, check_size

SIGNATURE = rb"SIMPLE *= *T"
_library = functools.partial(import_extra, "astropy.io.fits", "fits", "FITS")


def _images(units: Any) -> list[Any]:
    return [unit for unit in units if unit.is_image and math.prod(unit.shape or [0])]


def has_picture(path: Path) -> bool:
    """Many FITS files hold tables or a spectrum."""
    with _library().open(path) as units:
        return any(len(unit.shape) > 1 for unit in _images(units))


def read(file: BinaryIO, name: str) -> Picture:
    # astropy's own scaling would make floats of all integers that have a mark for "no data".
    with _library().open(io.BytesIO(file.read()), do_not_scale_image_data=True) as units:
        if not (images := _images(units)):
            raise NotImplementedError("this FITS file ends without holding a picture")
        unit = next((image for image in images if len(image.shape) > 1), images[0])
        header, shape = unit.header, [1, 1, *unit.shape]
        planes, (height, width) = shape[:-2], shape[-2:]
        count = 3 if planes[-1] == 3 else 1
        check_size((width, height), name)
        first = ((0,) * len(planes) + (slice(count), slice(None), slice(None)))[-len(unit.shape) :]
        stored = np.moveaxis(unit.section[first].reshape(count, height, width), 0, 2)
    stored = stored if header.get("ROWORDER") == "TOP-DOWN" else stored[::-1]
    zero, scale = header.get("BZERO", 0), header.get("BSCALE", 1)
    missing = stored == header.get("BLANK", np.nan)
    if (zero, scale, stored.itemsize) == (32768, 1, 2):  # the convention for unsigned samples
        samples = stored.astype(np.uint16) ^ np.uint16(32768)
    elif (zero, scale) == (0, 1):
        samples = stored.astype(stored.dtype.newbyteorder("="))
    else:
        samples = np.where(missing, np.nan, stored * np.float64(scale) + zero)
    info = {"fits_header": header} | ({"no_data": samples[missing][0]} if missing.any() else {})
    loss = MORE_FRAMES if math.prod(planes) > count or len(images) > 1 else ""
    return Picture(samples, USUAL_BANDS[count], info, missing=missing, loss=loss)


def encode(picture: Picture) -> bytes:
    """With the header that the picture was read with, but for the cards on how it was stored."""
    library, samples, mark = _library(), picture.samples, picture.info.get("no_data")
    header = library.Header(picture.info.get("fits_header", []), copy=True)
    for card in ("BLANK", "BZERO", "BSCALE", "CHECKSUM", "DATASUM"):
        header.remove(card, ignore_missing=True)
    if samples.dtype.kind == "f":
        samples = np.where(picture.missing, np.nan, samples).astype(f"f{max(4, samples.itemsize)}")
    planes = np.moveaxis(samples if header.get("ROWORDER") == "TOP-DOWN" else samples[::-1], 2, 0)
    unit = library.PrimaryHDU(planes.copy() if len(planes) > 1 else planes[0].copy(), header)
    if samples.dtype.kind != "f" and mark is not None and np.any(picture.missing):
        unit.header["BLANK"] = int(float(mark)) - int(unit.header.get("BZERO", 0))
    unit.writeto(file := io.BytesIO(), output_verify="silentfix+ignore")
    return file.getvalue()
