"""FITS, whose integers are signed, and have an offset and a scale. Pillow ignores all three."""

import io
import math
import zlib
from typing import BinaryIO

import numpy as np

from ..._notices import notify
from ..samples import Picture, black_where, in_range
from .limits import check_size
from .pillow import MORE_FRAMES

SIGNATURE = rb"SIMPLE *= *T"

_BLOCK, _CARD = 2880, 80
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}

Header = dict[str, str]


def _header(file: BinaryIO) -> Header:
    header: Header = {}
    while block := file.read(_BLOCK).decode("latin-1"):
        for card in (block[start : start + _CARD] for start in range(0, len(block), _CARD)):
            if card[:8].strip() == "END":
                return header
            header.setdefault(card[:8].strip(), card[9:].partition("/")[0].strip(" '"))
    raise NotImplementedError("this FITS file ends without holding a picture")


def _axes(header: Header, prefix: str = "") -> list[int]:
    count = min(int(header[f"{prefix}NAXIS"]), 999)
    axes = [int(header[f"{prefix}NAXIS{axis + 1}"]) for axis in range(count)]
    if min(axes, default=0) < 0:
        raise ValueError("an axis has a negative length")
    return axes


def _first_picture(file: BinaryIO) -> Header:
    """Its header; the file is left at its data."""
    while True:
        header = _header(file)
        count = math.prod(_axes(header) or [0])
        if count and (header.get("XTENSION", "IMAGE") == "IMAGE" or header.get("ZIMAGE") == "T"):
            return header
        size = abs(int(header["BITPIX"])) // 8 * (count + abs(int(header.get("PCOUNT", 0))))
        file.seek(math.ceil(size / _BLOCK) * _BLOCK, io.SEEK_CUR)


def has_picture(file: BinaryIO) -> bool:
    """Many FITS files hold tables or a spectrum; for some of them this raises."""
    file.seek(0)
    return len(_axes(_first_picture(file))) > 1


def _unpacked(file: BinaryIO, header: Header, width: int, rows: int) -> np.ndarray:
    """Integers from a table that holds each row in gzip."""
    tile = int(header.get("ZTILE1", width)), int(header.get("ZTILE2", 1))
    table, has_floats = _axes(header), "-" in header["ZBITPIX"]
    if has_floats or (header["ZCMPTYPE"], tile, table[0]) != ("GZIP_1", (width, 1), 8):
        raise NotImplementedError("this FITS compression isn't read; unpack it with funpack")
    data, heap = file.read(), int(header.get("THEAP", math.prod(table)))
    unpacked = bytearray()
    for size, start in np.frombuffer(data, ">u4", 2 * rows).reshape(rows, 2).tolist():
        packed = data[heap + start : heap + start + size]
        unpacked += zlib.decompressobj(wbits=31).decompress(packed, 8 * width)
    # Some writers widen the samples to 32 bits.
    stored = np.frombuffer(unpacked, _TYPES[8 * len(unpacked) // (rows * width)])
    return stored.astype(_TYPES[int(header["ZBITPIX"])])


def _physical(stored: np.ndarray, header: Header) -> np.ndarray:
    zero, scale = (
        float(header.get(key, default).replace("D", "E"))
        for key, default in (("BZERO", "0"), ("BSCALE", "1"))
    )
    if (zero, scale) == (0, 1):
        return stored
    if (zero, scale, stored.itemsize) == (32768, 1, 2):  # the convention for unsigned samples
        return stored.astype(np.uint16) ^ np.uint16(32768)
    with np.errstate(all="ignore"):
        return stored.astype(np.float64) * scale + zero


def read(file: BinaryIO, name: str) -> Picture:
    header = _first_picture(file)
    is_packed = header.get("ZIMAGE") == "T"
    width, height, *planes = *_axes(header, "Z" if is_packed else ""), 1
    channels = 3 if planes[:1] == [3] else 1
    check_size(width, height, name)
    if is_packed:
        stored = _unpacked(file, header, width, channels * height)
    else:
        dtype, count = np.dtype(_TYPES[int(header["BITPIX"])]), channels * height * width
        if (start := file.tell()) + count * dtype.itemsize > file.seek(0, io.SEEK_END):
            raise ValueError("the file ends before its pixels do")
        file.seek(start)
        stored = np.frombuffer(file.read(count * dtype.itemsize), dtype)
    stored = np.moveaxis(stored.reshape(channels, height, width), 0, 2)
    stored = stored if header.get("ROWORDER") == "TOP-DOWN" else stored[::-1]
    if math.prod(planes) > channels:
        notify(f"{name}: {MORE_FRAMES}")
    missing = stored == int(header["BLANK"]) if "BLANK" in header else False
    colours = in_range(_physical(stored, header), name, missing=missing)
    return Picture(black_where(missing, colours, name))
