"""JPEG 2000: OpenJPEG insists on the end marker, but not on every tile."""

import collections
import io
import struct
from typing import BinaryIO

from torch import Tensor

from . import pillow

_START, _TILE_PART, _END = b"\xff\x4f\xff\x51", b"\xff\x90", b"\xff\xd9"


def _end_of_tiles(data: bytes, start: int) -> int:
    width, height, _, _, across, down, left, top = struct.unpack_from(">8I", data, start + 8)
    place, parts, declared = start + 2, collections.Counter[int](), {}
    while place < len(data) and not data.startswith(_TILE_PART, place):
        place += 2 + int.from_bytes(data[place + 2 : place + 4])
    while data.startswith(_TILE_PART, place):
        tile, size, _, count = struct.unpack_from(">HIBB", data, place + 4)
        parts[tile], declared[tile] = parts[tile] + 1, count
        place = place + size if size else data.index(_END, place)
    tiles = -((left - width) // across) * -((top - height) // down)
    if place > len(data) or len(parts) < tiles or any(parts[t] < declared[t] for t in parts):
        raise ValueError("pixels are missing")
    return place


def read(file: BinaryIO, name: str) -> Tensor:
    data = file.read()
    start = data.index(_START)
    end = _end_of_tiles(data, start)
    pixels = pillow.read(io.BytesIO(data[:end] + _END), name)
    if not data.startswith(_END, end):
        pillow.notify_of_missing_end(name)
    pillow.notify_of_lost_depth(name, pixels, data[start + 42] % 128 + 1)
    return pixels
