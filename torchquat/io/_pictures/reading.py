"""Reading picture files: telling the format, and naming the cause where one can't be read."""

import io
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from PIL import EpsImagePlugin, Image, ImageFile
from torch import Tensor

from ..._kernels.algebra.pixels import to_unit_range
from .._atomic import FilePath
from .._notices import FormatError
from .colour import shown
from .formats import containers, fits, jpeg, netpbm, pillow, png, tiff
from .samples import Picture

# No other kind of file has these, unlike .fit or .pcd.
PICTURE_EXTENSIONS = {
    ".avif", ".bmp", ".gif", ".heic", ".heif", ".hif", ".ico", ".j2k", ".jfif", ".jp2", ".jpe",
    ".jpeg", ".jpg", ".jxl", ".mpo", ".pbm", ".pfm", ".pgm", ".png", ".pnm", ".ppm", ".psd", ".qoi",
    ".tga", ".tif", ".tiff", ".webp",
}  # fmt: skip

# Raw files of Canon, Olympus, Panasonic, Fujifilm, Sigma, Minolta and Phase One. Others are TIFFs.
_RAW = (
    rb"II\*\0....CR\x02|....ftypcrx |II....HEAPCCDR|IIR[OS]|MMOR|IIU\0|FUJIFILMCCD|FOVb|\0MRM"
    rb"|II\*\0....IIII"
)
# How the decoders say that they lack a feature.
_LACKS = re.compile("[Uu]nsupported|not (yet )?(supported|available)|requires the|find loader")
_READERS: dict[bytes, Callable[[BinaryIO, str], Picture]] = {
    re.escape(png.SIGNATURE): png.read,
    rb"\xff\xd8\xff": jpeg.read,
    rb"\xff\x4f\xff\x51|\0\0\0\x0cjP  ": containers.read_jpeg2000,
    tiff.SIGNATURE: tiff.read,
    rb"RIFF....WEBP": containers.read_webp,
    rb"....ftyp(....){0,8}avi[fs]": containers.read_avif,
    rb"....ftyp(hei[cxms]|hev[cxms]|mif1|msf1)": containers.read_heif,
    rb"\0\0\x01\0[^\0]\0": containers.read_icon,
    rb"P[56fF]\s": netpbm.read,
    fits.SIGNATURE: fits.read,
}


def _why_unidentified(head: bytes) -> str:
    if not head:
        return "the file is empty"
    if head.startswith((b"\xff\x0a", b"\0\0\0\x0cJXL ")):
        return "JPEG XL needs a Pillow plug-in (pillow-jxl-plugin); convert the picture to PNG"
    if head[4:12] in (b"ftypavif", b"ftypavis") and "AVIF" not in Image.OPEN:
        return "AVIF needs a Pillow that was built with libavif, as its wheels are"
    return "not an image, or not of a kind that Pillow can read"


def _decode(file: BinaryIO, name: str) -> Picture:
    head = file.read(48)
    file.seek(0)
    if re.match(_RAW, head, re.DOTALL):
        raise FormatError(f"{name}: {tiff.RAW_FILE}")
    readers = (read for start, read in _READERS.items() if re.match(start, head, re.DOTALL))
    try:
        return next(readers, pillow.read)(file, name)
    except (FormatError, MemoryError, Warning):
        raise
    except Image.DecompressionBombError as error:  # some formats apply Pillow's limit as they open
        cause = f"the picture is above the limit of PIL.Image.MAX_IMAGE_PIXELS ({error})"
    except Image.UnidentifiedImageError:
        cause = _why_unidentified(head)
    except NotImplementedError as error:
        cause = str(error)
    except Exception as error:  # the decoders raise almost any type on bad data
        detail = " ".join(str(error).split())[:200]
        verdict = "of a kind that isn't read" if _LACKS.search(detail) else "truncated or damaged"
        cause = f"the picture is {verdict} ({detail})"
    raise FormatError(f"{name}: {cause}")


def may_be_picture(path: Path) -> bool:
    """By its extension; and where that is a rare one, by its header too."""
    suffix = path.suffix.lower()
    if suffix in PICTURE_EXTENSIONS or suffix not in Image.registered_extensions():
        return suffix in PICTURE_EXTENSIONS
    try:
        with open(path, "rb") as file:
            if re.match(fits.SIGNATURE, file.read(48)):
                return fits.has_picture(file)
            picture = pillow.open_picture(file, str(path))
    except (FormatError, PermissionError):
        return True  # reading it will name the cause
    except Exception:
        return False
    is_data = isinstance(picture, ImageFile.StubImageFile)  # such as HDF5, which Pillow only names
    lacks_ghostscript = picture.format == "EPS" and not EpsImagePlugin.has_ghostscript()
    return not (is_data or lacks_ghostscript or picture.format in ("MPEG", "FLI"))


def read_picture(path: FilePath) -> Picture:
    """Upright, but with the file's own channels, colours and metadata."""
    picture = _decode(io.BytesIO(data := Path(path).read_bytes()), os.fspath(path))
    if re.match(tiff.SIGNATURE, data):
        picture.info["exif"] = data  # a TIFF is its own EXIF block
    return picture


def read_pixels(path: FilePath) -> Tensor:
    """Like ``read_image``, but uint8 or uint16 where the file has such samples."""
    with open(path, "rb") as file:
        source, name = file if file.seekable() else io.BytesIO(file.read()), os.fspath(path)
        return shown(_decode(source, name), name)


def read_image(path: FilePath) -> Tensor:
    """Read a picture file as a float32 tensor ``(3, H, W)`` with values in [0, 1].

    The picture is upright and in sRGB, as a viewer would show it. The format is recognized from the
    content of the file. You get a ``Notice`` warning in these cases, among others:

    - The picture has transparency. It is placed over white.
    - Its values have no standard range, as with signed integers. They are scaled to [0, 1].
    - Its metadata is damaged. That metadata is ignored.
    - The file has several frames. The first is read.

    A file that has pixels missing, or more than 120 million pixels, raises ``FormatError``.

    >>> tq.io.write_image("gray.png", torch.full((3, 2, 4), 0.2))
    >>> tq.io.read_image("gray.png")[:, 0, 0]
    tensor([0.2000, 0.2000, 0.2000])
    """
    return to_unit_range(read_pixels(path))
