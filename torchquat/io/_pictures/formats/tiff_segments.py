"""The strips or tiles of a TIFF page: which are left out, and whether the others are whole.

The decoders can't be trusted with that. tifffile pads a short segment with zeros, libjpeg paints
the rest gray, and Pillow reads on into whatever follows.
"""

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .limits import check_size

_SIZES = 279  # the tag
_UNCOMPRESSED, _FAX, OLD_JPEG, JPEG = 1, (2, 3, 4), 6, 7
_SCAN, _END_OF_IMAGE = b"\xff\xda", b"\xff\xd9"


class _Segment(NamedTuple):
    start: int
    size: int  # as the directory declares it
    needed: int  # the decoded bytes, down to the picture's last row
    cropped: int  # the same, for a writer that also leaves out what is beyond the right edge


def _segment_shape(page: Any) -> tuple[int, int]:
    return page.tilelength or page.rowsperstrip, page.tilewidth or page.imagewidth


def _row_bytes(page: Any, columns: int) -> int:
    return math.ceil(columns * page.shaped[-1] * page.bitspersample / 8)


def _segments(page: Any) -> Iterator[_Segment]:
    """Those that the file has."""
    height, width, end = page.imagelength, page.imagewidth, page.parent.filehandle.size
    down, across = _segment_shape(page)
    corners = itertools.cycle(itertools.product(range(0, height, down), range(0, width, across)))
    starts = page.dataoffsets[: math.prod(page.chunked)]
    for start, size, (top, left) in zip(starts, page.databytecounts, corners, strict=False):
        needed, cropped = (
            min(down, height - top) * _row_bytes(page, columns)
            for columns in (across, min(across, width - left))
        )
        if start:  # a cut may leave the cropped length by chance
            yield _Segment(start, size, needed, cropped if start + size <= end else needed)


def _content(page: Any, segment: _Segment) -> bytes:
    page.parent.filehandle.seek(segment.start)
    return page.parent.filehandle.read(segment.size)


def _require(is_whole: bool) -> None:
    if not is_whole:
        raise ValueError("pixels are missing")


def absent_pixels(page: Any, name: str) -> np.ndarray | bool:
    """Where a sparse file lists a strip or tile with neither offset nor size."""
    planes, depth, height, width, channels = page.shaped
    page.rowsperstrip = page.rowsperstrip or height
    down, across = _segment_shape(page)
    check_size(width, height, name, planes * channels * depth)
    check_size(across, down, name, channels * page.tiledepth)
    if page.compression == OLD_JPEG:  # which needs no list
        return False
    count, end = math.prod(page.chunked), page.parent.filehandle.size
    starts, sizes = page.dataoffsets[:count], page.databytecounts[:count]
    # Old writers leave out sizes that follow from the rest.
    is_plain = page.compression == _UNCOMPRESSED and not page.is_tiled
    is_old = count == 1 or (is_plain and _SIZES not in page.tags)
    is_listed = (is_old and all(starts)) or [*map(bool, starts)] == [*map(bool, sizes)]
    _require(len(starts) == count and max(starts) < end and is_listed)
    page.databytecounts = tuple(min(size, end) for size in sizes)  # tifffile allocates that much
    grid = np.equal(starts, 0).reshape(planes, -1, math.ceil(width / across), 1).any(0)
    return bool(grid.any()) and grid[np.arange(height)[:, None] // down, np.arange(width) // across]


def has_cropped_tiles(page: Any) -> bool:
    """Whether uncompressed tiles stop at the picture's right edge."""
    is_plain = page.compression == _UNCOMPRESSED and page.is_tiled
    return is_plain and any(s.size == s.cropped < s.needed for s in _segments(page))


def require_stored(page: Any) -> None:
    """What can be told without decoding. Some writers declare wrong sizes for whole segments."""
    if page.compression == _UNCOMPRESSED and not page.is_subsampled:
        segments, end = list(_segments(page)), page.parent.filehandle.size
        borders = sorted({*(segment.start for segment in segments), page.offset, end})
        for segment in segments:
            room = borders[bisect.bisect(borders, segment.start)] - segment.start
            _require(room >= segment.needed or room >= segment.size == segment.cropped)
    elif page.compression == JPEG:
        for content in (_content(page, segment) for segment in _segments(page) if segment.size):
            _require(_END_OF_IMAGE in content.partition(_SCAN)[2])


def require_decoded(page: Any) -> None:
    """Each segment must give tifffile all of its pixels."""
    import tifffile  # slow to import

    if page.is_contiguous or page.compression == JPEG:  # ``require_stored`` has seen to these
        return
    decompress = tifffile.TIFF.DECOMPRESSORS[page.compression]
    down, across = _segment_shape(page)
    longest = page.tiledepth * down * across * page.shaped[-1] * page.dtype.itemsize
    whole_tile = page.tilelength * _row_bytes(page, across)
    for segment in _segments(page):
        content: Any = _content(page, segment)
        if page.compression in (*_FAX, *tifffile.TIFF.IMAGE_COMPRESSIONS):  # they give no bytes
            _require(len(content) == segment.size)
            continue
        if page.fillorder == 2:
            content = np.packbits(
                np.unpackbits(np.frombuffer(content, np.uint8), bitorder="little")
            )
        if page.compression != _UNCOMPRESSED:
            content = decompress(content, out=longest)
        length = memoryview(content).nbytes
        _require(
            length >= max(whole_tile, segment.needed) or length in (segment.needed, segment.cropped)
        )
