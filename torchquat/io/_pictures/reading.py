"""Reading picture files: telling the format, and naming the cause where one can't be read."""

import re
from collections.abc import Callable
from typing import BinaryIO

from PIL import Image

from .._notices import FormatError, without_logs
from .formats import fits, heif, netpbm, pillow, png, tiff
from .samples import MAX_PIXELS, Picture

# Raw files of Canon, Olympus, Panasonic, Fujifilm, Sigma, Minolta and Phase One. Others are TIFFs.
_RAW = (
    rb"II\*\0....CR\x02|....ftypcrx |II....HEAPCCDR|IIR[OS]|MMOR|IIU\0|FUJIFILMCCD|FOVb|\0MRM"
    rb"|II\*\0....IIII"
)
# How the decoders say that they lack a feature.
_LACKS = "[Uu]nsupported|not (yet )?(supported|available)|requires the|cannot handle|find loader"
_READERS: dict[bytes, Callable[[BinaryIO, str], Picture]] = {
    rb"\x89PNG\r\n\x1a\n": png.read,
    tiff.SIGNATURE: tiff.read,
    rb"....ftyp(?!(....){0,8}avi[fs])(hei[cxms]|hev[cxms]|mif1|msf1)": heif.read,
    rb"\xff\xd8\xff": pillow.read_jpeg,
    rb"P[56F]\s": netpbm.read,
    fits.SIGNATURE: fits.read,
}


def _why_unidentified(head: bytes) -> str:
    if head.startswith((b"\xff\x0a", b"\0\0\0\x0cJXL ")):
        return "JPEG XL needs a Pillow plug-in (pillow-jxl-plugin); convert the picture to PNG"
    return "not an image, or not of a kind that Pillow can read" if head else "the file is empty"


@without_logs()
def decode(file: BinaryIO, name: str) -> Picture:
    file.seek(0)
    head = file.read(48)
    file.seek(0)
    if re.match(_RAW, head, re.DOTALL):
        raise FormatError(f"{name}: {tiff.RAW_FILE}")
    readers = (read for start, read in _READERS.items() if re.match(start, head, re.DOTALL))
    try:
        return next(readers, pillow.read)(file, name)
    except (FormatError, MemoryError, Warning):
        raise
    except Image.DecompressionBombError:
        limit = min(MAX_PIXELS, 2 * (Image.MAX_IMAGE_PIXELS or MAX_PIXELS))
        cause = f"the picture is above the limit of {limit:,} pixels"
    except Image.UnidentifiedImageError:
        cause = _why_unidentified(head)
    except (NotImplementedError, ModuleNotFoundError) as error:
        cause = str(error)
    except Exception as error:  # the decoders raise almost any type on bad data
        detail = " ".join(str(error).split())[:200]
        state = "of a kind that isn't read" if re.search(_LACKS, detail) else "truncated or damaged"
        cause = f"the picture is {state} ({detail})"
    raise FormatError(f"{name}: {cause}")
