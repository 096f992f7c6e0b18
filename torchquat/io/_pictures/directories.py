"""The directories of tags in a TIFF file, or in an EXIF block, which is a small one.

tifffile reads them, because Pillow gives up on a directory at its first bad tag.
"""

import contextlib
import io
import re
import struct
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from .._notices import notify
from .samples import Picture

_ORIENTATION, _EXIF, _GPS = 274, 34665, 34853
# For these, tifffile would load every page at once.
_NO_DIALECTS: dict[str, Any] = {"is_lsm": False, "is_ndpi": False, "is_scanimage": False}


def first_directory(file: BinaryIO) -> Any:
    """The first ``tifffile.TiffPage``."""
    import tifffile  # slow to import

    return tifffile.TiffFile(file, name="picture.tif", offset=0, **_NO_DIALECTS).pages.first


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


def orientation_in_xmp(xmp: object) -> int:
    found = re.search(r'tiff:Orientation(?:="|>)(\d)', str(xmp))
    return int(found[1]) if found else 0


def described(picture: Picture, name: str) -> Picture:
    """With the orientation and the colour space that its EXIF or XMP declares."""
    info, orientation, is_sound = picture.info, 0, False
    if (block := info.get("exif")) and isinstance(block, bytes):
        with contextlib.suppress(Exception):  # the padding completes a directory that is cut short
            page = first_directory(io.BytesIO(re.sub(rb"^(Exif\0\0)+", b"", block) + bytes(2**13)))
            orientation = int(np.ravel(page.tags.valueof(_ORIENTATION, 0))[0])
            is_sound, info["is_adobe_rgb"] = not damaged_tags(page), is_adobe_rgb(page)
        if not is_sound:
            notify(f"{name}: its EXIF block is damaged; what can't be read of it is ignored")
    return replace(picture, orientation=orientation or orientation_in_xmp(info.get("xmp")))
