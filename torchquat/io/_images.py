"""Reading and writing picture files."""

import os
import warnings
from pathlib import Path
from typing import BinaryIO

import torch
from PIL import Image
from torch import Tensor

from .._kernels.algebra.pixels import to_pixels, to_unit_range
from .._pictures import FormatError, notify, picture_to_pixels
from ._atomic import FilePath, atomic_write

MAX_PIXELS = 120_000_000

_HEIF_BRANDS = (b"heic", b"heix", b"hevc", b"heim", b"heis", b"mif1", b"msf1")
_SAVE_OPTIONS: dict[str, dict[str, int]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True},
}


def _why_unidentified(head: bytes) -> str:
    if not head:
        return "the file is empty"
    if head[4:8] == b"ftyp" and head[8:12] in _HEIF_BRANDS:
        return "HEIC/HEIF needs a Pillow plug-in (pillow-heif); convert the picture to JPEG or PNG"
    if head.startswith((b"\xff\x0a", b"\0\0\0\x0cJXL ")):
        return "JPEG XL needs a Pillow plug-in (pillow-jxl-plugin); convert the picture to PNG"
    return "not an image in a format that Pillow knows, or its header is damaged"


def _decode(file: BinaryIO, name: str) -> Tensor:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # we have our own limit
        with Image.open(file) as picture:
            if picture.width * picture.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            picture.verify()  # a PNG's checksums, which decoding skips
        file.seek(0)
        with Image.open(file) as picture:
            if getattr(picture, "is_animated", False):
                notify(f"{name}: only the first of its frames is read")
            return picture_to_pixels(picture, name)


def read_pixels(path: FilePath) -> Tensor:
    """Like ``read_image``, but uint8, or uint16 for gray of more than 8 bits."""
    name = os.fspath(path)
    with open(path, "rb") as file:
        try:
            return _decode(file, name)
        except (FormatError, MemoryError, Warning):
            raise
        except Image.DecompressionBombError:
            cause = f"the picture is above the limit of {MAX_PIXELS:,} pixels"
        except Image.UnidentifiedImageError:
            file.seek(0)
            cause = _why_unidentified(file.read(12))
        except Exception as error:  # Pillow's decoders raise almost any type on bad data
            cause = f"the picture is truncated or damaged ({error})"
    raise FormatError(f"{name}: {cause}")


def read_image(path: FilePath) -> Tensor:
    """A picture file as float32 ``(3, H, W)`` in [0, 1], upright and in sRGB, as a viewer shows it.

    The format is told from the content. Transparency goes over white, 16-bit colour is reduced to
    8 bits, and of several frames the first is read, each with a ``Notice``. A file that can't be
    read, or has over 120 million pixels, raises ``FormatError``.

    >>> tq.io.write_image("gray.png", torch.full((3, 2, 4), 0.2))
    >>> tq.io.read_image("gray.png")[:, 0, 0]
    tensor([0.2000, 0.2000, 0.2000])
    """
    return to_unit_range(read_pixels(path))


def format_for(path: FilePath) -> str:
    """Pillow's name of the format that a path's extension asks for."""
    found = Image.registered_extensions().get(Path(path).suffix.lower())
    if found not in Image.SAVE:
        raise ValueError(f"{path}: no picture format can be written for this extension; use .png")
    return found


def write_image(path: FilePath, image: Tensor) -> None:
    """Write ``(3, H, W)``, uint8 or floats clamped to [0, 1], in the extension's format.

    The write is atomic, and replaces an existing file. A gray uint16 image keeps its 16 bits in PNG
    and TIFF.

    >>> tq.io.write_image("noise.png", torch.rand(3, 8, 8))
    """
    kind = format_for(path)
    if not isinstance(image, Tensor) or image.ndim != 3 or image.shape[0] != 3:
        found = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
        raise ValueError(f"image must be a tensor (3, H, W), not {found}; see torchquat.to_rgb")
    image = image.detach().cpu()
    if image.is_floating_point() and image.isnan().any():
        raise ValueError("image has NaN in it")
    if image.dtype == torch.uint16 and kind in ("PNG", "TIFF") and (image == image[:1]).all():
        picture = Image.fromarray(image[0].numpy())
    else:
        pixels = image if image.dtype == torch.uint8 else to_pixels(to_unit_range(image))
        picture = Image.fromarray(pixels.permute(1, 2, 0).numpy())
    with atomic_write(path) as file:
        picture.save(file, kind, **_SAVE_OPTIONS.get(kind, {}))
