"""TIFF, by tifffile with imagecodecs. Pillow has the rarer colour spaces, and the fax codes."""

import contextlib
import io
import itertools
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image
from PIL.ExifTags import Base as Tag

from ..._notices import notify
from ..directories import damaged_tags, first_directory, is_adobe_rgb, orientation_in_xmp
from ..samples import MORE_FRAMES, Picture, at_depth, check_size, has_levels
from .pillow import from_pillow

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
_LAYOUT_TAGS = {256, 257, 258, 259, 262, 273, 277, 278, 279, 284, 317, 320, *range(322, 326), 339}
_NO_DATA, _THUMBNAIL_OR_MASK = 42113, 0b101
_SPACES, _PALETTE, _YCBCR, _SENSORS = {0: "W", 1: "L", 2: "RGB", 5: "CMYK"}, 3, 6, (32803, 34892)
_EXTRA_BANDS = "XaA"  # by their codes
_FAX, _OLD_JPEG, _JPEG = (2, 3, 4), 6, 7
_EXACT_STRIPS = (1, 8, 32946)  # plain and deflate notice a cut, so a size may be overstated
_PICTURE_CODECS = (_JPEG, 33003, 33005, 34712, 34933, 50001)  # JPEG 2000, PNG and WebP
_STACK = re.compile(r'\nimages=(?!1\b)|"truncated": true')  # with one directory for all frames
_MOST_PAGES = 32  # that are looked at


def _pages(first: Any, name: str) -> list[Any]:
    """Those that are no thumbnails or masks."""
    found = {first.offset: first}
    with contextlib.suppress(Exception):  # damage to later pages doesn't matter
        for page in itertools.islice(first.parent.pages, _MOST_PAGES):
            family = page, *itertools.islice(page.pages or (), _MOST_PAGES)
            found |= {member.offset: member for member in family if member.imagewidth}
    is_raw = any(Tag.DNGVersion in p.tags or p.photometric in _SENSORS for p in found.values())
    if is_raw or Path(name).suffix.lower() in _RAW_EXTENSIONS:
        raise NotImplementedError(RAW_FILE)
    if not (pages := [p for p in found.values() if not p.subfiletype & _THUMBNAIL_OR_MASK]):
        notify(f"{name}: its only picture is marked as a thumbnail")
    return pages or [first]


def _check(page: Any, name: str) -> None:
    """Before any memory is set aside. The decoders would fill in what a cut file lacks."""
    if (damaged := damaged_tags(page)) & _LAYOUT_TAGS:
        raise ValueError("its directory can't be read")
    if damaged:
        notify(f"{name}: damaged tags are ignored: {', '.join(map(str, sorted(damaged)[:9]))}")
    if page.dtype is None or page.dtype.kind not in "buif" or isinstance(page.bitspersample, tuple):
        raise NotImplementedError("its samples are neither integers nor real floats")
    check_size((page.imagewidth, page.imagelength), name, page.samplesperpixel * page.imagedepth)
    check_size((page.tilewidth or 1, page.tilelength or 1), name, page.shaped[-1] * page.tiledepth)
    page.rowsperstrip, end = page.rowsperstrip or page.imagelength, page.parent.filehandle.size
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    if (page.is_tiled or page.compression not in _EXACT_STRIPS) and max(ends) > end:
        raise ValueError("the file ends before its pixels do")
    page.databytecounts = tuple(min(size, end) for size in page.databytecounts)
    if page.compression in _PICTURE_CODECS:  # whose decoders believe a segment's own header
        most, file = max(2**20, 4 * math.prod(page.chunks)), page.parent.filehandle
        for data, _ in file.read_segments(page.dataoffsets, page.databytecounts):
            with contextlib.suppress(Image.UnidentifiedImageError):
                if math.prod(Image.open(io.BytesIO(data)).size) > most:
                    raise ValueError("a strip or tile is larger than the directory says")


def _missing(page: Any, samples: np.ndarray) -> np.ndarray | bool:
    """Where a sparse file leaves out a strip or tile, or a map has GDAL's mark."""
    (height, width, _), missing = samples.shape, np.zeros((1, 1, 1), bool)
    down, across = page.tilelength or page.rowsperstrip, page.tilewidth or width
    count = 0 if page.is_contiguous and page.dataoffsets[0] else math.prod(page.chunked)
    absent = ~np.logical_and(page.dataoffsets[:count], page.databytecounts[:count])
    if len(absent) < count:
        raise ValueError("pixels are missing")
    if absent.any():
        grid = absent.reshape(page.shaped[0], -1, math.ceil(width / across), 1).any(0)
        missing = grid[np.arange(height)[:, None] // down, np.arange(width) // across]
    with contextlib.suppress(ValueError), np.errstate(all="ignore"):
        mark = float(page.tags.valueof(_NO_DATA, ""))
        found = samples == (samples.dtype.type(mark) if samples.dtype.kind == "f" else mark)
        if samples.dtype.kind == "u":  # the mark is an ordinary level too, like 255 in red
            found = found[..., : len(_SPACES.get(page.photometric, "RGB"))].all(2, keepdims=True)
        missing = missing | found
    return missing if missing.any() else False


def _by_tifffile(page: Any) -> Picture:
    planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]  # (planes, H, W, samples)
    samples = np.moveaxis(planes[..., 0], 0, 2) if len(planes) > 1 else planes[0]
    samples = samples.astype(np.uint8) if samples.dtype == bool else samples
    space, bits, indices = _SPACES.get(page.photometric, "RGB"), page.bitspersample, None
    missing = _missing(page, samples)
    if page.photometric == _PALETTE:
        indices, palette = samples[..., :1], np.reshape(page.colormap, (3, -1)).T >> 8 * (bits <= 8)
        samples = np.dstack((palette.astype(samples.dtype)[samples[..., 0]], samples[..., 1:]))
    elif page.photometric == _YCBCR and (page.compression != _JPEG or len(planes) > 1):
        colours = Image.frombytes("YCbCr", samples.shape[1::-1], samples[..., :3].tobytes())
        samples = np.dstack((np.asarray(colours.convert("RGB")), samples[..., 3:]))
    elif has_levels(samples):
        samples = at_depth(samples, samples.dtype, 2**bits - 1)
    if space == "W" and bits > 8 and Tag.PhotometricInterpretation not in page.tags:
        space = "L"
    if (extra := samples.shape[2] - len(space)) < 0:
        raise ValueError("it has too few channels for its colours")
    # As in Pillow, a fourth channel that isn't described is alpha.
    code = next(iter(page.extrasamples), 2 * (space == "RGB" and extra == 1))
    bands = space + (_EXTRA_BANDS[code if code < 3 else 2] + "X" * extra)[:extra]
    info = {"icc_profile": page.iccprofile, "is_adobe_rgb": is_adobe_rgb(page)}
    info |= {"no_data": page.tags.valueof(_NO_DATA)} if _NO_DATA in page.tags else {}
    turn = page.tags.valueof(Tag.Orientation) or orientation_in_xmp(page.tags.valueof(700))
    is_lossy = page.compression == _JPEG
    return Picture(samples, bands, info, np.ravel(turn)[0], is_lossy, indices, missing)


def read(file: BinaryIO, name: str) -> Picture:
    if (head := file.read(4)) in (b"II\0*", b"MM*\0"):  # some writers swap these bytes
        file = io.BytesIO(head[:2] + head[:1:-1] + file.read())
    page, *others = _pages(first_directory(file), name)
    _check(page, name)
    space, codec, bits = page.photometric, page.compression, page.bitspersample
    suits_pillow = page.shaped[0] == 1 and bits <= 8 and (space, codec) != (_YCBCR, 1)
    is_plain = codec == _JPEG or not (suits_pillow or page.is_subsampled or bits != 8)
    spaces = (*_SPACES, _PALETTE, _YCBCR) if is_plain else (*_SPACES, _PALETTE)
    if space in spaces and codec not in (*_FAX, _OLD_JPEG):
        picture = _by_tifffile(page)
    elif not suits_pillow:
        raise NotImplementedError(f"TIFF colour space {space:d} isn't read in this form; use RGB")
    else:
        (image := Image.open(file, formats=["TIFF"])).seek(page.index)
        picture = from_pillow(image, name)
    is_stack = others or page.imagedepth > 1 or page.is_stk or _STACK.search(page.description)
    return replace(picture, loss=MORE_FRAMES) if is_stack else picture


def encode(picture: Picture, exif: Image.Exif) -> bytes:
    """As an EXIF block with one strip, since Pillow writes no deep colour, and tifffile no EXIF."""
    samples, space, exif.endian = picture.samples, picture.space, exif.endian or "<"
    height, width, count = samples.shape
    exif.update({Tag.ImageWidth: width, Tag.ImageLength: height, Tag.RowsPerStrip: height})
    exif.update({Tag.StripOffsets: 0, Tag.StripByteCounts: samples.nbytes, Tag.Compression: 1})
    exif[Tag.SamplesPerPixel], exif[Tag.BitsPerSample] = count, count * (8 * samples.itemsize,)
    exif[Tag.SampleFormat] = count * (1 + "uif".index(samples.dtype.kind),)
    exif[Tag.PhotometricInterpretation] = next(code for code in _SPACES if _SPACES[code] == space)
    optional = {
        Tag.ExtraSamples: tuple(map(_EXTRA_BANDS.index, picture.bands[len(space) :])),
        Tag.InterColorProfile: picture.info.get("icc_profile"),
        _NO_DATA: str(picture.info.get("no_data", "")),
    }
    exif.update({tag: value for tag, value in optional.items() if value})
    directory = exif.tobytes().removeprefix(b"Exif\0\0")  # Pillow points the strip at its end
    return directory + samples.astype(exif.endian + samples.dtype.char).tobytes()
