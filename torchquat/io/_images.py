"""Picture files to and from tensors."""

import io
import os

import numpy as np
import torch
from torch import Tensor

from .._kernels.algebra.pixels import has_levels_of, to_pixels, to_unit_range
from ._atomic import FilePath
from ._pictures.colour import shown
from ._pictures.reading import decode
from ._pictures.samples import USUAL_BANDS, Picture, white_of
from ._pictures.writing import write_picture


def read_image(path: FilePath) -> Tensor:
    """Read a picture file as a float32 tensor ``(3, H, W)`` with values in [0, 1].

    The picture is upright and in sRGB, as a viewer would show it. The format is recognized from the
    content of the file. You get a ``Notice`` warning in these cases, among others:

    - The picture has transparency. It is placed over white.
    - Its values have no standard range, as with signed integers. They are scaled to [0, 1].
    - Its metadata is damaged. That metadata is ignored.
    - The file has several frames. The first is read.

    A file that is cut short, or has more than 120 million pixels, raises ``FormatError``.

    >>> tq.io.write_image("gray.png", torch.full((3, 2, 4), 0.2))
    >>> tq.io.read_image("gray.png")[:, 0, 0]
    tensor([0.2000, 0.2000, 0.2000])
    """
    with open(path, "rb") as file:
        source, name = file if file.seekable() else io.BytesIO(file.read()), os.fspath(path)
        pixels = shown(decode(source, name).upright(), name)
    return torch.from_numpy(np.divide(pixels, np.float32(white_of(pixels)), order="C"))


def _as_levels(image: Tensor) -> Tensor:
    """Floats as integer pixels. A filter's overshoot is small or rare, unlike other units."""
    clamped = to_unit_range(image).clamp(0, 1)
    excess = (image - clamped).abs_()
    if not excess.max() <= 1 or (excess > 0.5).sum() > excess.numel() / 100:
        raise ValueError(
            f"image must be within [0, 1], without NaN, but has values from {image.min():.6g} "
            f"to {image.max():.6g}; scale it, or clamp it"
        )
    return to_pixels(clamped, torch.uint8 if has_levels_of(clamped, torch.uint8) else torch.uint16)


def write_image(path: FilePath, image: Tensor) -> None:
    """Write an image to a picture file, in the format that the file's extension names.

    The file is written completely or not at all, and it replaces an existing file. If the format
    can't hold the size of the image, the function raises ``ValueError``.

    Args:
        path: The file to write.
        image: A tensor ``(C, H, W)`` of uint8, uint16 or floats in [0, 1]. One to four channels are
            gray, gray with alpha, RGB and RGBA. Floats that aren't 8-bit levels get 16 bits where
            the format has them. An overshoot is clamped, but floats far outside [0, 1] raise
            ``ValueError``.

    >>> tq.io.write_image("noise.png", torch.rand(3, 8, 8))
    """
    is_tensor = isinstance(image, Tensor)
    if not (is_tensor and image.ndim == 3 and len(image) <= 4 and image.numel()):
        raise ValueError(
            "image must be a tensor (C, H, W) with C from 1 to 4, not "
            f"{tuple(image.shape) if is_tensor else type(image).__name__}; see torchquat.to_rgb"
        )
    image = image.detach().cpu()
    if image.dtype not in (torch.uint8, torch.uint16):
        image = _as_levels(image)
    elif image.dtype == torch.uint16 and len(image) == 3 and (image == image[:1]).all():
        image = image[:1]  # more programs read 16 bits of gray than of colour
    write_picture(path, Picture(image.permute(1, 2, 0).numpy(), USUAL_BANDS[len(image)]))
