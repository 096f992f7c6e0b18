"""TIFF: Pillow reads the everyday kinds of up to 8 bits, and tifffile all others."""

import contextlib
import importlib.util
import re
from typing import Any, BinaryIO

import numpy as np
from PIL import Image
from torch import Tensor

from ...._extras import how_to_install
from ..._notices import FormatError, notify
from ..directories import ORIENTATION, Directory
from ..pil_images import picture_to_pixels
from ..samples import (
    eight_bits,
    in_range,
    in_srgb,
    inverted,
    opacity,
    over_white,
    upright_pixels,
)
from .pillow import open_picture
from .tiff_pages import (
    BITS,
    COMPRESSION,
    EXTRA_SAMPLES,
    PHOTOMETRIC,
    PLANAR,
    PREDICTOR,
    SAMPLE_FORMAT,
    SAMPLES,
    PixelsOnly,
    main_page,
)

_COLOUR_MAP, _XMP, _PROFILE, _NO_DATA = 320, 700, 34675, 42113
_WHITE_IS_ZERO, _GRAY, _RGB, _PALETTE, _CMYK = 0, 1, 2, 3, 5
_CHANNELS = {_WHITE_IS_ZERO: 1, _GRAY: 1, _RGB: 3, _PALETTE: 1, _CMYK: 4}
_PREMULTIPLIED, _ALPHA = 1, 2
_WITHOUT_CODECS = (1, 8, 32946, 32773, 34925)  # none, deflate twice, PackBits and LZMA
_XMP_ORIENTATION = re.compile(rb'tiff:Orientation(?:="|>)(\d)')


def _is_planar(page: Directory) -> bool:
    return page.integer(PLANAR) == 2 and page.integer(SAMPLES) > 1


def _lacks_a_codec(page: Directory) -> bool:
    return importlib.util.find_spec("imagecodecs") is None and (
        page.integer(COMPRESSION, 1) not in _WITHOUT_CODECS
        or page.integer(PREDICTOR) > 2
        or page.integer(BITS) not in (8, 16, 32, 64, 128)
    )


def _is_for_pillow(page: Directory) -> bool:
    if page.is_big and page.order == ">":  # it doesn't know this header
        return False
    is_unsigned, bits = page.integer(SAMPLE_FORMAT, 1) == 1, page.integer(BITS, 1)
    is_known = page.integer(PHOTOMETRIC) in _CHANNELS
    if is_unsigned and bits <= 8 and not (_is_planar(page) and is_known):
        return True
    # As a stand-in it is right but for deep planes, and for signs and floats that it must swap.
    is_right = bits <= 8 or (not _is_planar(page) and (is_unsigned or page.order == "<"))
    return is_right and _lacks_a_codec(page)


def _by_pillow(file: Any, page: Directory, name: str) -> Tensor:
    picture = open_picture(file, name, "TIFF")
    picture.im = Image.new(picture.mode, picture.size).im  # or loading applies Pillow's limit
    picture.info["icc_profile"] = page.data(_PROFILE)
    return picture_to_pixels(picture, name, upright=False)


def _samples(file: Any, page: Directory, name: str) -> np.ndarray:
    import tifffile  # slow to import

    if _lacks_a_codec(page):
        advice = how_to_install("imagecodecs", "tiff")
        raise FormatError(f"{name}: this TIFF's compression needs imagecodecs: {advice}")
    file.seek(0)
    with tifffile.TiffFile(file, name="picture.tif") as tiff:
        stored = tiff.pages.first
        if stored.dtype is None or stored.dtype.kind not in "buif":
            kind = f"format {page.integer(SAMPLE_FORMAT, 1)}, {page.integer(BITS)} bits"
            raise FormatError(f"{name}: its samples are neither integers nor real floats ({kind})")
        if stored.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise FormatError(f"{name}: TIFF compression {int(stored.compression)} isn't read")
        planes = stored.asarray(squeeze=False, maxworkers=1)[:, 0]  # (planes, H, W, samples)
    samples = np.moveaxis(planes[..., 0], 0, 2) if _is_planar(page) else planes[0]
    return samples.astype(np.uint8) if samples.dtype == bool else samples


def _no_data(page: Directory, samples: np.ndarray) -> np.ndarray | None:
    """Where a map has GDAL's mark for a missing value."""
    with contextlib.suppress(ValueError), np.errstate(all="ignore"):
        mark = float(page.data(_NO_DATA).strip(b"\0 "))
        return samples == (samples.dtype.type(mark) if samples.dtype.kind == "f" else mark)
    return None


def _colours(samples: np.ndarray, white: int | None, page: Directory, name: str) -> np.ndarray:
    space, profile = page.integer(PHOTOMETRIC, _GRAY), page.data(_PROFILE)
    if space == _PALETTE:
        palette = np.array(page.integers(_COLOUR_MAP), np.uint16).reshape(3, -1).T
        return in_srgb(palette[samples[..., 0]], profile, name)
    colours = in_range(samples, name, white=white, missing=_no_data(page, samples))
    if space != _CMYK:
        return in_srgb(inverted(colours) if space == _WHITE_IS_ZERO else colours, profile, name)
    if samples.itemsize > 1:
        notify(f"{name}: {page.integer(BITS)} bits a channel reduced to 8, to convert its colours")
    inks = Image.frombytes("CMYK", colours.shape[1::-1], eight_bits(colours).tobytes())
    inks.info["icc_profile"] = profile
    return picture_to_pixels(inks, name).permute(1, 2, 0).numpy()


def _by_tifffile(file: Any, page: Directory, name: str) -> np.ndarray:
    space = page.integer(PHOTOMETRIC, _GRAY)
    if space not in _CHANNELS:
        raise FormatError(
            f"{name}: its colour space (photometric interpretation {space}) isn't read at "
            f"{page.integer(BITS, 1)} bits; save it as RGB"
        )
    samples, count = _samples(file, page, name), _CHANNELS[space]
    if samples.shape[2] < count:
        raise ValueError("it has too few channels for its colours")
    white = 2 ** page.integer(BITS, 1) - 1 if samples.dtype.kind == "u" else None
    colours = _colours(samples[..., :count], white, page, name)
    extra = samples.shape[2] - count
    # As in Pillow, a fourth channel that isn't described is alpha.
    meaning = page.integer(EXTRA_SAMPLES, _ALPHA if (count, extra) == (3, 1) else 0)
    has_alpha = extra > 0 and meaning in (_PREMULTIPLIED, _ALPHA)
    if extra > has_alpha:
        notify(f"{name}: only the first {count + has_alpha} of its {count + extra} channels count")
    alpha = opacity(samples[..., count], white) if has_alpha else None
    return over_white(colours, alpha, name, premultiplied=meaning == _PREMULTIPLIED)


def read(file: BinaryIO, name: str) -> Tensor:
    page, colours = main_page(file, name), None
    if _is_for_pillow(page):
        with contextlib.suppress(Image.UnidentifiedImageError):  # it has no mode for these
            colours = _by_pillow(PixelsOnly(file, page), page, name).permute(1, 2, 0).numpy()
    if colours is None:
        colours = _by_tifffile(PixelsOnly(file, page), page, name)
    in_xmp = _XMP_ORIENTATION.search(page.data(_XMP))
    return upright_pixels(colours, page.integer(ORIENTATION, int(in_xmp[1]) if in_xmp else 1))
