"""Writing picture files."""

import struct
from pathlib import Path
from typing import Any, BinaryIO

import torch
from PIL import Image
from torch import Tensor

from ..._kernels.algebra.pixels import to_pixels, to_unit_range
from .._atomic import FilePath, atomic_write

_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True},
}
_LOSSLESS = {"PNG", "TIFF", "BMP", "DIB", "WEBP", "PPM", "TGA", "QOI", "ICO", "ICNS", "JPEG2000"}
_LOSSLESS |= {"PCX", "SGI", "IM", "DDS"}


def format_for(path: FilePath) -> str:
    """Pillow's name of the format that a path's extension asks for."""
    found = Image.registered_extensions().get(Path(path).suffix.lower())
    if found not in Image.SAVE:
        raise ValueError(f"{path}: no picture format can be written for this extension; use .png")
    return found


def check_fit(path: FilePath, height: int, width: int) -> None:
    """Refuse a size that Pillow would change to suit an icon."""
    kind = format_for(path)
    if (kind == "ICO" and max(height, width) > 256) or (
        kind == "ICNS" and {height, width} != {1024}
    ):
        sizes = "at most 256×256" if kind == "ICO" else "1024×1024"
        raise ValueError(f"{path}: {kind} holds {sizes} pixels, not {width}×{height}; use .png")


def _is_gray(pixels: Tensor) -> bool:
    return bool((pixels == pixels[:1]).all())


def keeps_exactly(kind: str, pixels: Tensor) -> bool:
    """Whether ``write_pixels`` loses nothing in this format."""
    if pixels.dtype == torch.uint8:
        return kind in _LOSSLESS
    return kind == "TIFF" or (kind == "PNG" and pixels.dtype == torch.uint16 and _is_gray(pixels))


def _write_deep_tiff(file: BinaryIO, pixels: Tensor) -> None:
    import tifffile  # slow to import

    samples = pixels[0] if _is_gray(pixels) else pixels.permute(1, 2, 0)
    space = "rgb" if samples.ndim == 3 else "minisblack"
    tifffile.imwrite(file, samples.numpy(), photometric=space, metadata=None)


def _picture(kind: str, pixels: Tensor) -> Image.Image:
    if pixels.dtype == torch.uint8:
        return Image.fromarray(pixels.permute(1, 2, 0).numpy())
    if kind == "PNG" and _is_gray(pixels):
        return Image.fromarray(to_pixels(to_unit_range(pixels[0]), torch.uint16).numpy())
    return _picture(kind, to_pixels(to_unit_range(pixels)))


def write_pixels(path: FilePath, pixels: Tensor) -> None:
    """Write uint8, uint16 or float32 ``(3, H, W)``, as deep as the format allows."""
    kind, pixels, (height, width) = format_for(path), pixels.cpu(), pixels.shape[1:]
    check_fit(path, height, width)
    options = {"sizes": [(width, height)]} if kind == "ICO" else _SAVE_OPTIONS.get(kind, {})
    with atomic_write(path) as file:
        if kind == "TIFF" and pixels.dtype != torch.uint8:
            _write_deep_tiff(file, pixels)
            return
        try:
            _picture(kind, pixels).save(file, kind, **options)
        except (struct.error, OverflowError, RuntimeError) as error:  # a side overflows the header
            raise ValueError(f"{path}: {kind} can't hold {width}×{height} pixels") from error


def write_image(path: FilePath, image: Tensor) -> None:
    """Write ``(3, H, W)``, uint8 or floats clamped to [0, 1], in the extension's format.

    The write is atomic, and replaces an existing file. A uint16 image keeps its 16 bits in TIFF,
    and if it is gray in PNG. A size that the format can't hold raises ``ValueError``.

    >>> tq.io.write_image("noise.png", torch.rand(3, 8, 8))
    """
    if not isinstance(image, Tensor) or image.ndim != 3 or image.shape[0] != 3:
        found = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
        raise ValueError(f"image must be a tensor (3, H, W), not {found}; see torchquat.to_rgb")
    image = image.detach().cpu()
    if image.is_floating_point() and image.isnan().any():
        raise ValueError("image has NaN in it")
    is_pixels = image.dtype in (torch.uint8, torch.uint16)
    write_pixels(path, image if is_pixels else to_pixels(to_unit_range(image)))
