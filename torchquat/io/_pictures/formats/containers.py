"""WebP, AVIF, HEIC and icons: pixels in a container, whose other parts may be damaged."""

import contextlib
import io
import re
import struct
from typing import Any, BinaryIO

import numpy as np
from PIL import Image
from torch import Tensor

from ...._extras import how_to_install
from ..._notices import FormatError, notify
from ..directories import inspect_exif
from ..samples import in_range, in_srgb, opacity, over_white, upright_pixels
from . import pillow, png
from .limits import check_size

_EXIF_ITEM = re.compile(rb"(infe[\2\3]\0\0..{4,6})Exif", re.DOTALL)
_DEPTH = re.compile(rb"pixi\0{4}[\1\3](.)", re.DOTALL)
_SRGB_PRIMARIES = (1, 2)  # or unspecified
_HDR_CURVES = (16, 18)


def read_webp(file: BinaryIO, name: str) -> Tensor:
    """libwebp refuses a file that is cut anywhere, though the metadata comes after the pixels."""
    data = file.read()
    if data[12:16] == b"VP8X":
        width, height = (int.from_bytes(data[at : at + 3], "little") + 1 for at in (24, 27))
        check_size(width, height, name)
    if len(data) >= 8 + int.from_bytes(data[4:8], "little"):
        return pillow.read(io.BytesIO(data), name)
    end = 12
    while end + 8 + (size := int.from_bytes(data[end + 4 : end + 8], "little")) <= len(data):
        end += 8 + size + size % 2
    whole = b"RIFF" + (end - 8).to_bytes(4, "little") + data[8:end].ljust(end - 8, b"\0")
    pixels = pillow.read(io.BytesIO(whole), name)
    notify(f"{name}: the file is cut short after its pixels; an orientation may be lost")
    return pixels


def read_avif(file: BinaryIO, name: str) -> Tensor:
    """libavif refuses a bad EXIF block, though AVIF keeps the orientation elsewhere."""
    data = file.read()
    try:
        pixels = pillow.read(io.BytesIO(data), name)
    except (OSError, ValueError, RuntimeError):
        without_exif = _EXIF_ITEM.sub(rb"\1skip", data, 1)
        if without_exif == data:
            raise
        pixels = pillow.read(io.BytesIO(without_exif), name)
        notify(f"{name}: its EXIF block is damaged, and is ignored")
    if depth := _DEPTH.search(data):
        pillow.notify_of_lost_depth(name, pixels, depth[1][0])
    return pixels


def _heif_pixels(heif: Any, name: str) -> Tensor:
    width, height = heif.size
    check_size(width, height, name)
    samples = np.atleast_3d(np.asarray(heif))[:, : heif.size[0]]  # libheif turns it upright
    white = 2 ** heif.info["bit_depth"] - 1
    colours = in_range(samples[..., : 3 if samples.shape[2] >= 3 else 1], name, white=white)
    if heif.info.get("exif") and not inspect_exif(heif.info["exif"])[1]:
        notify(f"{name}: its EXIF block is damaged, and is ignored")
    space = heif.info.get("nclx_profile") or {}
    primaries, curve = space.get("color_primaries", 1), space.get("transfer_characteristics")
    if primaries not in _SRGB_PRIMARIES or curve in _HDR_CURVES:
        notify(f"{name}: its wide or HDR colours are taken as sRGB")
    if len(heif) > 1:
        pillow.notify_of_frames(name)
    colours = in_srgb(colours, heif.info.get("icc_profile"), name)
    alpha = opacity(samples[..., -1], white) if heif.has_alpha else None
    return upright_pixels(over_white(colours, alpha, name, premultiplied=heif.premultiplied_alpha))


def read_heif(file: BinaryIO, name: str) -> Tensor:
    """Not through pillow-heif's plug-in, which has 8 bits, and obeys Pillow's settings."""
    try:
        import pillow_heif
    except ImportError:
        with contextlib.suppress(Image.UnidentifiedImageError):
            return pillow.read(file, name)  # if the program has registered another plug-in
        advice = how_to_install("pillow-heif", "heic")
        raise FormatError(f"{name}: HEIC needs the plug-in pillow-heif: {advice}") from None
    heif = pillow_heif.open_heif(file.read(), convert_hdr_to_8bit=False, hdr_to_16bit=False)
    return _heif_pixels(heif, name)


def read_icon(file: BinaryIO, name: str) -> Tensor:
    """The largest picture of an ICO file, which Pillow would decode as soon as it is opened."""
    data = file.read()
    entries = struct.iter_unpack("<BB4xHII", data[6 : 6 + 16 * int.from_bytes(data[4:6], "little")])
    *_, size, start = max(entries, key=lambda e: ((e[0] or 256) * (e[1] or 256), e[2]))
    if data.startswith(png.SIGNATURE, start):
        return png.read(io.BytesIO(data[start:]), name)
    if start + size > len(data):
        raise ValueError("the file ends before its pixels do")
    return pillow.read(file, name)
