"""Which page of a TIFF file is the picture, and a view of the file that shows only that."""

import contextlib
import io
from pathlib import Path
from typing import Any, BinaryIO

from ..._notices import FormatError, notify
from ..directories import Directory
from .limits import check_size
from .pillow import notify_of_frames

WIDTH, HEIGHT, BITS, COMPRESSION, PHOTOMETRIC = 256, 257, 258, 259, 262
SAMPLES, PLANAR, PREDICTOR, EXTRA_SAMPLES, SAMPLE_FORMAT = 277, 284, 317, 338, 339

RAW_EXTENSIONS = {
    ".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".dng", ".erf", ".fff", ".iiq", ".kdc", ".mef",
    ".mos", ".mrw", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".rwl", ".sr2", ".srf", ".srw",
    ".x3f",
}  # fmt: skip

_KIND, _OLD_KIND, _SUBDIRECTORIES, _DNG_VERSION = 254, 255, 330, 50706
_STRIPS, _STRIP_ROWS, _STRIP_BYTES = 273, 278, 279
_TILE_WIDTH, _TILE_HEIGHT, _TILES, _TILE_BYTES = 322, 323, 324, 325
_DEPTH, _TILE_DEPTH = 32997, 32998
# What the decoders need. Unnamed: fill order, fax options, palette, and the codecs' tables.
_NUMBERS = {
    WIDTH, HEIGHT, COMPRESSION, PHOTOMETRIC, SAMPLES, PLANAR, PREDICTOR, _STRIP_ROWS, _TILE_WIDTH,
    _TILE_HEIGHT, _DEPTH, _TILE_DEPTH, 266, 292, 293,
}  # fmt: skip
_ARRAYS = {
    BITS, EXTRA_SAMPLES, SAMPLE_FORMAT, _STRIPS, _STRIP_BYTES, _TILES, _TILE_BYTES, 320, 347,
    *range(512, 522), *range(529, 533), 50674,
}  # fmt: skip
_SENSOR_DATA = (32803, 34892)  # as photometric interpretations
_MOST_PAGES = 32  # that are looked at


def raw_file_error(name: str) -> FormatError:
    return FormatError(
        f"{name}: a camera's raw file, which holds sensor data and a preview; "
        "develop it to TIFF or JPEG first, for example with darktable or rawpy"
    )


def _pages(file: BinaryIO) -> list[Directory]:
    pages = [Directory(file)]
    for page in pages:
        for offset in (*page.integers(_SUBDIRECTORIES)[:_MOST_PAGES], page.next):
            if len(pages) < _MOST_PAGES and all(offset != seen.offset for seen in pages):
                with contextlib.suppress(ValueError):
                    pages.append(Directory(file, offset))
    return [page for page in pages if page is pages[0] or WIDTH in page]


def _is_secondary(page: Directory) -> bool:
    """A thumbnail or a mask."""
    return bool(page.integer(_KIND) & 0b101) or page.integer(_OLD_KIND) == 2


def _check_pixels(page: Directory, name: str) -> None:
    """Both libraries leave black a strip or tile that the file doesn't list."""
    if not page.is_whole or page.damaged & (_NUMBERS | _ARRAYS):
        raise ValueError("its directory can't be read")
    width, height, samples = page.integer(WIDTH), page.integer(HEIGHT), page.integer(SAMPLES, 1)
    depth, tile_depth = page.integer(_DEPTH, 1), page.integer(_TILE_DEPTH, 1)
    check_size(width, height, name, samples * depth)
    across = page.integer(_TILE_WIDTH) or width
    down = page.integer(_TILE_HEIGHT) or min(page.integer(_STRIP_ROWS), height) or height
    check_size(across, down, name, samples * tile_depth)
    count = -(-width // across) * -(-height // down) * -(-depth // tile_depth)
    count *= samples if page.integer(PLANAR) == 2 else 1
    starts = page.integers(_TILES) or page.integers(_STRIPS)
    sizes = page.integers(_TILE_BYTES) or page.integers(_STRIP_BYTES)
    if page.integer(COMPRESSION) == 6:  # the old JPEG scheme needs neither
        return
    has_sizes = len(sizes) >= count and 0 not in sizes[:count]
    # Old writers leave out sizes that follow from the rest.
    is_old = (count == 1 and not any(sizes)) or (not sizes and page.integer(COMPRESSION, 1) == 1)
    if len(starts) < count or 0 in starts[:count] or not (has_sizes or is_old):
        raise ValueError("pixels are missing")


def main_page(file: BinaryIO, name: str) -> Directory:
    pages = _pages(file)
    if Path(name).suffix.lower() in RAW_EXTENSIONS or any(
        _DNG_VERSION in page or page.integer(PHOTOMETRIC) in _SENSOR_DATA for page in pages
    ):
        raise raw_file_error(name)
    page, *others = [page for page in pages if not _is_secondary(page)] or pages[:1]
    _check_pixels(page, name)
    if _is_secondary(page):
        notify(f"{name}: its only picture is marked as a thumbnail")
    if others or page.integer(_DEPTH) > 1:
        notify_of_frames(name)
    if page.damaged:
        notify(f"{name}: damaged tags are ignored: {', '.join(map(str, sorted(page.damaged)[:9]))}")
    return page


class PixelsOnly(io.RawIOBase):
    """The file with one page and no metadata, on which the decoders would stumble or warn."""

    def __init__(self, file: BinaryIO, page: Directory) -> None:
        # Pillow misreads a single plane that is declared as planes.
        numbers = _NUMBERS if page.integer(SAMPLES, 1) > 1 else _NUMBERS - {PLANAR}
        self._file, self._patches = file, page.reduced_to(numbers, _ARRAYS)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def read(self, size: int = -1) -> bytes:
        """No more memory than the file has bytes, whatever size it declares."""
        start, end = self.tell(), self.seek(0, io.SEEK_END)
        self.seek(start)
        return super().read(max(0, end - start if size < 0 else min(size, end - start)))

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = self._file.readinto(view)  # type: ignore[attr-defined]
        for place, patch in self._patches.items():
            low, high = max(start, place), min(start + count, place + len(patch))
            if low < high:
                view[low - start : high - start] = patch[low - place : high - place]
        return count
