"""The pixels that a picture is stored in, and how far a restored picture is from them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.algebra.matrices import row_strips
from .._kernels.algebra.pixels import to_pixels, to_unit_range, white_level


def require_unit_range(image: Tensor) -> None:
    if image.is_floating_point() and image.numel():
        least, most = image.aminmax()
        if not (least >= 0) & (most <= 1):
            raise ValueError(
                "image must be within [0, 1], without NaN; clamp it, or use torchquat.cur"
            )


def narrowest(image: Tensor) -> Tensor:
    """Floats in [0, 1] as the integer pixels that they were read from, if there are such."""
    if not image.is_floating_point():
        return image
    for dtype in (torch.uint8, torch.uint16):
        pixels = to_pixels(image, dtype)
        if ((to_unit_range(pixels) - image).abs_() <= 2**-23).all():
            return pixels
    return image.float()


def quaternions(pixels: Tensor) -> Tensor:
    """Pixels ``(..., 3)`` as float64 ``(..., 4)``."""
    result = pixels.new_zeros((*pixels.shape[:-1], 4), dtype=torch.float64)
    result[..., 1:] = pixels
    return result.div_(white_level(pixels.dtype))


def psnr_of(squared_error: float, samples: int) -> float:
    return 10 * math.log10(samples / squared_error) if squared_error else math.inf


class Distortion(NamedTuple):
    psnr: float
    relative_error: float


def distortion(original: Tensor, restored: Tensor) -> Distortion:
    """Of two pictures ``(3, H, W)``, in strips that bound the memory."""
    error = energy = 0.0
    for strip in row_strips(*original.shape[1:]):
        a, b = (to_unit_range(x[:, strip], torch.float64).double() for x in (original, restored))
        error, energy = error + float((a - b).square_().sum()), energy + float(a.square().sum())
    return Distortion(psnr_of(error, original.numel()), math.sqrt(error / energy) if error else 0.0)
