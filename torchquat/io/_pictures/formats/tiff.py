"""TIFF: tifffile reads the directories, and the pixels unless they are of an everyday kind."""

import contextlib
import importlib.util
import io
import itertools
import re
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from ...._extras import how_to_install
from ..._notices import notify
from ..colour import inks_in_srgb
from ..directories import ORIENTATION, damaged_tags, first_directory, is_adobe_rgb
from ..samples import Picture, at_depth, black_where, in_range, unmultiplied, white_of
from .pillow import MORE_FRAMES, notify_of_lost_depth, open_picture
from .tiff_segments import (
    JPEG,
    OLD_JPEG,
    absent_pixels,
    has_cropped_tiles,
    require_decoded,
    require_stored,
)

SIGNATURE = rb"II[*+]\0|MM\0[*+]|II\0\*|MM\*\0"
RAW_FILE = (
    "a camera's raw file, which holds sensor data and a preview; "
    "develop it to TIFF or JPEG first, for example with darktable or rawpy"
)
_RAW_EXTENSIONS = {
    ".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".dng", ".erf", ".fff", ".iiq", ".kdc", ".mef",
    ".mos", ".mrw", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".rwl", ".sr2", ".srf", ".srw",
    ".x3f",
}  # fmt: skip
# The tags that decoders need: those of one number, and those of several.
_NUMBERS = {256, 257, 259, 262, 266, 277, 278, 284, 292, 293, 317, 322, 323, 32997, 32998}
_ARRAYS = {258, 273, 279, 320, 324, 325, 338, 339, 347, *range(512, 522), *range(529, 533), 50674}
_SPACE, _PLANAR, _XMP, _NO_DATA, _DNG_VERSION = 262, 284, 700, 42113, 50706
_WHITE_IS_ZERO, _GRAY, _RGB, _PALETTE, _CMYK, _YCBCR, _SENSORS = 0, 1, 2, 3, 5, 6, (32803, 34892)
_CHANNELS = {_WHITE_IS_ZERO: 1, _GRAY: 1, _RGB: 3, _PALETTE: 1, _CMYK: 4}
_PREMULTIPLIED, _ALPHA, _THUMBNAIL_OR_MASK = 1, 2, 0b101
_WITHOUT_CODECS = (1, 8, 32946, 32773, 34925)  # none, deflate twice, PackBits and LZMA
_RARE_CODECS = 34000  # Pillow may be built without those above
_MOST_PAGES = 32  # that are looked at


def _main_page(first: Any, name: str) -> Any:
    found = {first.offset: first}
    with contextlib.suppress(Exception):  # damage to later pages doesn't matter
        for page in itertools.islice(first.parent.pages, _MOST_PAGES):
            family = page, *itertools.islice(page.pages or (), _MOST_PAGES)
            found |= {member.offset: member for member in family if member.imagewidth}
    is_raw = any(_DNG_VERSION in p.tags or p.photometric in _SENSORS for p in found.values())
    if is_raw or Path(name).suffix.lower() in _RAW_EXTENSIONS:
        raise NotImplementedError(RAW_FILE)
    page, *others = [p for p in found.values() if not p.subfiletype & _THUMBNAIL_OR_MASK] or [first]
    if (damaged := damaged_tags(page)) & (_NUMBERS | _ARRAYS):
        raise ValueError("its directory can't be read")
    if damaged:
        notify(f"{name}: damaged tags are ignored: {', '.join(map(str, sorted(damaged)[:9]))}")
    if page.subfiletype & _THUMBNAIL_OR_MASK:
        notify(f"{name}: its only picture is marked as a thumbnail")
    if others or page.imagedepth > 1:
        notify(f"{name}: {MORE_FRAMES}")
    return page


def _lacks_a_codec(page: Any) -> bool:
    is_plain = page.compression in _WITHOUT_CODECS and page.predictor <= 2 and page.fillorder == 1
    is_plain &= page.bitspersample in (8, 16, 32, 64)
    return not is_plain and importlib.util.find_spec("imagecodecs") is None


def _is_raw_ycbcr(page: Any) -> bool:
    return page.photometric == _YCBCR and page.compression == 1


def _is_for_pillow(page: Any) -> bool:
    is_unsigned, is_planar = page.sampleformat == 1, page.shaped[0] > 1
    is_swapped = page.parent.byteorder == ">"
    is_odd = _is_raw_ycbcr(page) or (is_planar and page.photometric > _YCBCR)
    if (page.parent.is_bigtiff and is_swapped) or is_odd or has_cropped_tiles(page):
        return False  # it doesn't know this header, and some or all releases misread these layouts
    is_needed = page.photometric not in _CHANNELS or _lacks_a_codec(page)
    if page.bitspersample <= 8:
        return is_needed or (is_unsigned and not is_planar and not page.is_final)
    # It is right but for deep planes, and for signs and floats that it must swap.
    return is_needed and not is_planar and (is_unsigned or not is_swapped)


def _pixels_only(page: Any) -> BinaryIO:
    """The file with one page and no metadata, on which Pillow would stumble or warn."""
    page.parent.filehandle.seek(0)
    data, layout = bytearray(page.parent.filehandle.read()), page.parent.tiff
    # Pillow misreads a single plane that is declared as planes.
    codes = (_NUMBERS | _ARRAYS) - ({_PLANAR} if page.samplesperpixel == 1 else set())
    tags, width = [page.tags[c] for c in sorted(codes) if c in page.tags], layout.offsetsize
    table = struct.pack(layout.tagnoformat, len(tags))
    for tag in tags:
        entry, start = data[tag.offset : tag.offset + layout.tagsize], tag.valueoffset
        first = struct.pack(layout.offsetformat, 1) + data[start : start + width]
        table += entry[:4] + first if tag.code in _NUMBERS else entry
    data[page.offset : page.offset + len(table) + width] = table + bytes(width)
    struct.pack_into(layout.offsetformat, data, width, page.offset)
    return io.BytesIO(data)


def _by_pillow(page: Any, name: str) -> np.ndarray | None:
    """The samples as they are stored, except for deep colour and other colour spaces."""
    try:
        picture: Any = open_picture(_pixels_only(page), name, "TIFF")
        picture.im = Image.new(picture.mode, picture.size).im  # or loading applies Pillow's limit
        picture.load()
    except (OSError, ValueError) as error:  # which means damage only in an everyday kind
        is_rare = page.shaped[0] > 1 or page.photometric > _YCBCR or page.compression > _RARE_CODECS
        if is_rare or isinstance(error, Image.UnidentifiedImageError):
            return None
        raise
    samples = np.atleast_3d(picture if page.photometric in _CHANNELS else picture.convert("RGB"))
    if picture.mode in ("1", "L"):  # which it has inverted and rescaled
        gray = np.atleast_3d(picture.convert("L"))
        samples = (~gray if page.photometric == _WHITE_IS_ZERO else gray) >> 8 - page.bitspersample
    return samples if samples.itemsize < page.dtype.itemsize else samples.astype(page.dtype)


def _by_tifffile(page: Any) -> np.ndarray:
    import tifffile  # slow to import

    space, compression = int(page.photometric), int(page.compression)
    is_convertible = _is_raw_ycbcr(page) and not page.is_subsampled and page.bitspersample == 8
    if space not in _CHANNELS and (space, compression) != (_YCBCR, JPEG) and not is_convertible:
        raise NotImplementedError(f"TIFF colour space {space} isn't read in this form; use RGB")
    if _lacks_a_codec(page):
        advice = how_to_install("imagecodecs", "tiff")
        raise NotImplementedError(f"this TIFF's compression needs imagecodecs: {advice}")
    if compression not in tifffile.TIFF.DECOMPRESSORS:
        raise NotImplementedError(f"TIFF compression {compression} isn't read")
    require_decoded(page)
    planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]  # (planes, H, W, samples)
    samples = np.moveaxis(planes[..., 0], 0, 2) if len(planes) > 1 else planes[0]
    if is_convertible:
        bands = [Image.fromarray(samples[..., at]) for at in range(3)]
        colours = np.asarray(Image.merge("YCbCr", bands).convert("RGB"))
        return np.dstack((colours, samples[..., 3:]))
    return samples


def _no_data(page: Any, samples: np.ndarray) -> np.ndarray | bool:
    """Where a map has GDAL's mark. An unsigned one is an ordinary level too, like 255 in red."""
    with contextlib.suppress(ValueError), np.errstate(all="ignore"):
        mark = float(page.tags.valueof(_NO_DATA, ""))
        found = samples == (samples.dtype.type(mark) if samples.dtype.kind == "f" else mark)
        return found.all(2, keepdims=True) if samples.dtype.kind == "u" else found
    return False


def _picture(page: Any, name: str) -> Picture:
    space, bits, total = page.photometric, page.bitspersample, page.samplesperpixel
    if page.dtype is None or page.dtype.kind not in "buif" or isinstance(bits, tuple):
        raise NotImplementedError(f"its samples are neither integers nor real floats ({bits} bits)")
    absent, count, profile = absent_pixels(page, name), _CHANNELS.get(space, 3), page.iccprofile
    require_stored(page)
    decoded = _by_pillow(page, name) if absent is False and _is_for_pillow(page) else None
    samples = _by_tifffile(page) if decoded is None else decoded
    samples = samples.astype(np.uint8) if samples.dtype == bool else samples
    if samples.shape[2] < count:
        raise ValueError("it has too few channels for its colours")
    white = min(2**bits - 1, white_of(samples)) if samples.dtype.kind == "u" else None
    indices, missing = None, absent | _no_data(page, samples[..., :count])
    colours = in_range(samples[..., :count], name, white=white, missing=missing)
    if space == _WHITE_IS_ZERO and (bits <= 8 or _SPACE in page.tags):  # it is also the default
        colours = white_of(colours) - colours
    elif space == _PALETTE:
        indices, palette = samples[..., :1], np.reshape(page.colormap, (3, -1)).T >> 8 * (bits <= 8)
        colours = palette.astype(colours.dtype)[samples[..., 0]]
    # As in Pillow, a fourth channel that isn't described is alpha.
    meaning, alpha = next(iter(page.extrasamples), _ALPHA * ((count, total) == (3, 4))), None
    if samples.shape[2] > count and meaning in (_PREMULTIPLIED, _ALPHA):
        alpha, count = at_depth(samples[..., count : count + 1], np.float32, white), count + 1
        if meaning == _PREMULTIPLIED and decoded is None:  # Pillow divides by itself
            colours = unmultiplied(colours, alpha)
    if count < total:
        notify(f"{name}: only the first {count} of its {total} channels count")
    if space == _CMYK:
        colours, profile = inks_in_srgb(at_depth(colours, np.uint8), profile, name), None
    if colours.itemsize == 1:
        notify_of_lost_depth(name, colours, bits)
    info = {"icc_profile": profile, "is_adobe_rgb": is_adobe_rgb(page)}
    in_xmp = re.search(r'tiff:Orientation(?:="|>)(\d)', str(page.tags.valueof(_XMP)))
    turn = np.ravel(page.tags.valueof(ORIENTATION) or (int(in_xmp[1]) if in_xmp else 0))[0]
    is_lossy = page.compression in (OLD_JPEG, JPEG)
    return Picture(black_where(missing, colours, name), alpha, indices, info, turn, is_lossy)


def read(file: BinaryIO, name: str) -> Picture:
    if (head := file.read(4)) in (b"II\0*", b"MM*\0"):  # some writers swap these bytes
        file = io.BytesIO(head[:2] + head[:1:-1] + file.read())
    with first_directory(file) as first:
        return _picture(_main_page(first, name), name).upright()
