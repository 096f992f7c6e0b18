"""The formats that Pillow reads."""

import contextlib
import io
import re
import struct
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, JpegImagePlugin
from PIL.TiffImagePlugin import BITSPERSAMPLE, PHOTOMETRIC_INTERPRETATION, SAMPLEFORMAT

from ..._notices import notify
from ..directories import described, first_directory
from ..samples import MORE_FRAMES, USUAL_BANDS, Picture, at_depth, check_size

_GAIN_MAP = re.compile(rb"hdrgm:|HDRGainMap|iso:ts:21496")


def _deep_gray(image: Any) -> tuple[np.ndarray, str]:
    """Gray that ``convert`` would clip or wrap around."""
    values, tags = np.asarray(image)[..., None], getattr(image, "tag_v2", {})
    if tags.get(BITSPERSAMPLE) == (12,):
        values = at_depth(values, np.uint16, 4095)
    elif tags and image.mode in ("I", "L"):
        values = values.view(f"{'i' if tags.get(SAMPLEFORMAT) == (2,) else 'u'}{values.itemsize}")
    elif image.mode == "I" and values.min() >= 0 and values.max() <= 65535:
        values = values.astype(np.uint16)  # how Pillow holds some formats' 16 bits
    bands = "W" if tags.get(PHOTOMETRIC_INTERPRETATION) == 0 else "L"
    if isinstance(key := image.info.get("transparency"), int):
        values, bands = np.dstack((values, np.where(values == key, 0, 65535).astype("u2"))), "LA"
    return values.astype(values.dtype.newbyteorder("="), copy=False), bands


def from_pillow(image: Any, name: str) -> Picture:
    image.load()
    if image.mode[0] in "IF" or getattr(image, "tag_v2", {}).get(SAMPLEFORMAT) == (2,):
        samples, bands = _deep_gray(image)
    else:
        bands = {"1": "L", "L": "L", "LA": "L", "CMYK": "CMYK"}.get(image.mode, "RGB")
        bands += "A" * image.has_transparency_data
        samples = np.atleast_3d(image if image.mode == bands else image.convert(bands))
    indices = np.asarray(image)[..., None] if image.mode == "P" else None
    noise = image.format in ("AVIF", "JPEG2000", "WEBP")
    return described(Picture(samples, bands, image.info.copy(), 0, noise, indices), name)


def read_jpeg(file: BinaryIO, name: str) -> Picture:
    """Not by ``Image.open``, which warns of phones' thumbnails, and of their 108 megapixels."""
    image: Any = JpegImagePlugin.JpegImageFile(io.BytesIO(data := file.read()))
    check_size(image.size, name)
    if image.info.get("jfif_unit") not in (1, 2):  # Pillow then assumes 72
        image.info.pop("dpi", None)
    kinds: set[int] = set()  # of further images: 2 and 3 are frames, and 0 is undefined
    with contextlib.suppress(Exception):
        index = first_directory(io.BytesIO(image.info["mp"]))
        entries = np.frombuffer(index.tags[0xB002].value, f"{index.parent.byteorder}u4")
        kinds = {*entries[4::4] >> 16 & 255}
    has_twin = 0 in kinds and data.count(struct.pack(">BHH", 8, *image.size[::-1])) > 1
    has_more = bool(kinds & {2, 3}) or (has_twin and not _GAIN_MAP.search(data))
    noise = 5 * np.sqrt(np.square(image.quantization.get(0, 0)).mean() / 12) / 255  # 5 deviations
    return replace(from_pillow(image, name), noise=noise, loss=MORE_FRAMES * has_more)


def _at_full_depth(picture: Picture, decoder: str, data: bytes, bits: int) -> Picture:
    """Pillow keeps 8 bits of colour."""
    if bits <= 8 * picture.samples.itemsize:
        return picture
    import imagecodecs  # slow to import

    samples = getattr(imagecodecs, decoder)(data)
    samples = np.atleast_3d(samples[0] if samples.ndim == 4 else samples)
    samples = at_depth(samples, np.uint16, 2**bits - 1) if samples.dtype == np.uint16 else samples
    return replace(picture, samples=samples, bands=USUAL_BANDS[samples.shape[2]])


def _completed_avif(picture: Picture, data: bytes, name: str) -> Picture:
    """Pillow passes on none of these three properties."""
    if codes := re.search(rb"colrnclx\0(.)\0(.)", data, re.DOTALL):
        picture.info["colour_codes"] = codes[1] + codes[2]
    if crop := re.search(rb"\0\0\0\x28clap(.{16})", data, re.DOTALL):
        width, across, height, down = struct.unpack(">4I", crop[1])  # two fractions
        if width < across * picture.samples.shape[1] or height < down * len(picture.samples):
            notify(f"{name}: its crop box is ignored, and the whole picture is read")
    depth = re.search(rb"pixi\0{4}[\1\3](.)", data, re.DOTALL)
    return _at_full_depth(picture, "avif_decode", data, depth[1][0]) if depth else picture


def read(file: BinaryIO, name: str) -> Picture:
    image: Any = Image.open(io.BytesIO(data := file.read()))
    check_size(image.size, name)
    kind, tiles, picture = image.format, image.tile, from_pillow(image, name)
    if kind == "WEBP":
        picture = replace(picture, noise=b"VP8L" not in data)  # the chunk of lossless pixels
    elif kind == "AVIF":
        picture = _completed_avif(picture, data, name)
    elif kind == "JPEG2000":
        bits = data[data.index(b"\xff\x4f\xff\x51") + 42] % 128 + 1
        picture = _at_full_depth(picture, "jpeg2k_decode", data, bits)
    elif (kind == "SGI" and data[3] == 2) or (data[:2] == b"P3" and tiles[0].args[1] > 255):
        picture = replace(picture, loss="16 bits a channel are reduced to 8")
    try:
        has_more = kind != "PSD" and getattr(image, "is_animated", False)  # PSD counts its layers
    except (OSError, ValueError, IndexError, struct.error):
        has_more = True  # and the second is damaged
    return replace(picture, loss=MORE_FRAMES) if has_more else picture
