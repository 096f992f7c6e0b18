"""WebP, AVIF, HEIC, ICO and JPEG 2000: pixels in a container, whose other parts may be damaged."""

import collections
import contextlib
import io
import re
import struct
from typing import BinaryIO

import numpy as np
from PIL import Image

from ...._extras import how_to_install
from ..._notices import notify
from ..directories import inspect_exif
from ..samples import Picture, at_depth, in_range, unmultiplied
from . import pillow, png
from .limits import check_size

_EXIF_ITEM = re.compile(rb"(infe[\2\3]\0\0..{4,6})Exif", re.DOTALL)
_DEPTH = re.compile(rb"pixi\0{4}[\1\3](.)", re.DOTALL)
_COLOUR_CODES = re.compile(rb"colrnclx\0(.)\0(.)", re.DOTALL)
_START, _TILE_PART, _END = b"\xff\x4f\xff\x51", b"\xff\x90", b"\xff\xd9"  # JPEG 2000's markers
_CROP = re.compile(rb"\0\0\0\x28clap(.{16})", re.DOTALL)


def read_webp(file: BinaryIO, name: str) -> Picture:
    """libwebp refuses a file that is cut anywhere, though the metadata comes after the pixels."""
    data = file.read()
    if data[12:16] == b"VP8X":
        width, height = (int.from_bytes(data[at : at + 3], "little") + 1 for at in (24, 27))
        check_size(width, height, name)
    end = 12
    while end + 8 + (size := int.from_bytes(data[end + 4 : end + 8], "little")) <= len(data):
        end += 8 + size + size % 2
    if is_cut := len(data) < 8 + int.from_bytes(data[4:8], "little"):
        data = b"RIFF" + (end - 8).to_bytes(4, "little") + data[8:end].ljust(end - 8, b"\0")
    picture = pillow.read(io.BytesIO(data), name)
    if is_cut:
        notify(f"{name}: the file is cut short after its pixels; an orientation may be lost")
    picture.noise = b"VP8L" not in data  # the chunk of lossless pixels
    return picture


def read_avif(file: BinaryIO, name: str) -> Picture:
    """libavif refuses a bad EXIF block, though AVIF keeps the orientation elsewhere."""
    data = file.read()
    try:
        picture = pillow.read(io.BytesIO(data), name)
    except (OSError, ValueError, RuntimeError):
        if not _EXIF_ITEM.search(data):
            raise
        picture = pillow.read(io.BytesIO(_EXIF_ITEM.sub(rb"\1skip", data, 1)), name)
        notify(f"{name}: its EXIF block is damaged, and is ignored")
    if depth := _DEPTH.search(data):
        pillow.notify_of_lost_depth(name, picture.colours, depth[1][0])
    if codes := _COLOUR_CODES.search(data):
        picture.info["colour_codes"] = codes[1] + codes[2]
    if crop := _CROP.search(data):
        width, across, height, down = struct.unpack(">4I", crop[1])  # two fractions
        if width < across * picture.colours.shape[1] or height < down * len(picture.colours):
            notify(f"{name}: its crop box is ignored, and the whole picture is read")
    return picture


def read_heif(file: BinaryIO, name: str) -> Picture:
    """Not through pillow-heif's plug-in, which has 8 bits, and obeys Pillow's settings."""
    try:
        import pillow_heif
    except ImportError:
        with contextlib.suppress(Image.UnidentifiedImageError):
            return pillow.read(file, name)  # if the program has registered another plug-in
        advice = how_to_install("pillow-heif", "heic")
        raise NotImplementedError(f"HEIC needs the plug-in pillow-heif: {advice}") from None
    heif = pillow_heif.open_heif(file.read(), convert_hdr_to_8bit=False, hdr_to_16bit=False)
    check_size(heif.size[0], heif.size[1], name)
    # libheif turns it upright. A copy, since older releases free the pixels along with ``heif``.
    samples = np.atleast_3d(np.array(heif))[:, : heif.size[0]]
    white, space = 2 ** heif.info["bit_depth"] - 1, heif.info.get("nclx_profile")
    colours = in_range(samples[..., : 3 if samples.shape[2] >= 3 else 1], name, white=white)
    if not inspect_exif(heif.info.get("exif"))[1]:
        notify(f"{name}: its EXIF block is damaged, and is ignored")
    if space:
        heif.info["colour_codes"] = space["color_primaries"], space["transfer_characteristics"]
    if len(heif) > 1:
        notify(f"{name}: {pillow.MORE_FRAMES}")
    alpha = at_depth(samples[..., -1:], np.float32, white) if heif.has_alpha else None
    if alpha is not None and heif.premultiplied_alpha:
        colours = unmultiplied(colours, alpha)
    return Picture(colours, alpha, info=heif.info, noise=1)


def read_icon(file: BinaryIO, name: str) -> Picture:
    """The largest picture of an ICO file, which Pillow would decode as soon as it is opened."""
    data = file.read()
    entries = struct.iter_unpack("<BB4xHII", data[6 : 6 + 16 * int.from_bytes(data[4:6], "little")])
    *_, size, start = max(entries, key=lambda e: ((e[0] or 256) * (e[1] or 256), e[2]))
    if data.startswith(png.SIGNATURE, start):
        return png.read(io.BytesIO(data[start:]), name)
    if start + size > len(data):
        raise ValueError("the file ends before its pixels do")
    return pillow.read(file, name)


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


def read_jpeg2000(file: BinaryIO, name: str) -> Picture:
    """OpenJPEG insists on the end marker, but not on every tile."""
    data = file.read()
    end = _end_of_tiles(data, start := data.index(_START))
    picture = pillow.read(io.BytesIO(data[:end] + _END), name)
    if not data.startswith(_END, end):
        notify(f"{name}: {pillow.MISSING_END}")
    pillow.notify_of_lost_depth(name, picture.colours, data[start + 42] % 128 + 1)
    return picture
