"""The directories of tags in a TIFF file, or in an EXIF block, which is a small one.

tifffile reads them, because Pillow gives up on a directory at its first bad tag.
"""

import contextlib
import contextvars
import io
import logging
import re
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

ORIENTATION, _EXIF, _GPS = 274, 34665, 34853
# For these, tifffile would load every page at once.
_NO_DIALECTS: dict[str, Any] = {"is_lsm": False, "is_ndpi": False, "is_scanimage": False}
# tifffile logs the flaws that we report ourselves. Its log stays as it is for other callers.
_IS_READING = contextvars.ContextVar("is_reading", default=False)
logging.getLogger("tifffile").addFilter(lambda record: not _IS_READING.get())


@contextlib.contextmanager
def first_directory(file: BinaryIO) -> Iterator[Any]:
    """The first ``tifffile.TiffPage``."""
    import tifffile  # slow to import

    token = _IS_READING.set(True)
    try:
        yield tifffile.TiffFile(file, name="picture.tif", offset=0, **_NO_DIALECTS).pages.first
    finally:
        _IS_READING.reset(token)


def damaged_tags(page: Any) -> set[int]:
    """Those that tifffile has dropped, but for pointers, which cameras often leave at zero."""
    file, layout = page.parent.filehandle, page.parent.tiff
    file.seek(page.offset)
    (count,) = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
    code_and_count = f"{layout.byteorder}H2x{layout.offsetformat[1]}{layout.offsetsize}x"
    entries = set(struct.iter_unpack(code_and_count, file.read(count * layout.tagsize)))
    return {code for code, _ in entries - {(_EXIF, 1), (_GPS, 1)} if code not in page.tags}


def is_adobe_rgb(page: Any) -> bool:
    """Cameras embed no profile, but set the colour space to 2, or the interoperability to R03."""
    with contextlib.suppress(Exception):  # most files have no such directories
        if (exif := page.tags.valueof(_EXIF)).get("ColorSpace") in (1, 2):
            return exif["ColorSpace"] == 2
        page.parent.filehandle.seek(exif["InteroperabilityTag"])
        return type(page)(page.parent, index=1).tags.valueof(1) == "R03"
    return False


def inspect_exif(block: object) -> tuple[int, bool, bool]:
    """The orientation or 0, whether the block is sound, and whether it declares Adobe RGB."""
    if not block or not isinstance(block, bytes):
        return 0, True, False
    block = re.sub(rb"^(Exif\0\0)+", b"", block)
    for padding in (b"", bytes(2**16)):  # which completes a directory that is cut short
        with contextlib.suppress(Exception), first_directory(io.BytesIO(block + padding)) as page:
            turn = page.tags.valueof(ORIENTATION, 0)
            is_sound = not (padding or damaged_tags(page) or isinstance(turn, tuple))
            return int(turn[0] if isinstance(turn, tuple) else turn), is_sound, is_adobe_rgb(page)
    return 0, False, False
