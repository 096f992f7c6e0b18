"""The pixels that images are stored in, their units, and how far a restored picture is off."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.algebra.matrices import row_strips
from .._kernels.algebra.pixels import has_levels_of, to_pixels, to_unit_range, white_level
from .._kernels.algebra.scaling import MATRIX, largest_component, power_of_two

_LEVELS = torch.uint8, torch.uint16
# How far rounding may take floats beyond [0, 1], as a share of their largest value.
_OVERSHOOT = 2**-17
# float32 would lose the smaller values of a float64 image that stays below this.
_TOO_FAINT = 2**-100


def in_own_units(images: Tensor) -> Tensor:
    """Which of the images ``(b, C, H, W)`` aren't pixels from black to white."""
    if images.dtype in _LEVELS:
        return images.new_zeros(len(images), dtype=torch.bool)
    if not images.is_floating_point():
        raise TypeError(
            f"image must be floating point, uint8 or uint16, not {images.dtype}; "
            "convert it with .float(), which keeps its units"
        )
    low, high = images.amin(MATRIX).double(), images.amax(MATRIX).double()
    if not (low.isfinite() & high.isfinite()).all():
        raise ValueError(
            "image must be without NaN and Inf; replace them with torch.nan_to_num, "
            "or fill them with torchquat.inpaint"
        )
    rounding = max(_OVERSHOOT, torch.finfo(images.dtype).eps)
    is_faint = (high > 0) & (high < _TOO_FAINT) & (images.dtype == torch.float64)
    return (low < -rounding * high) | (high > 1 + rounding) | is_faint


def stored_dtype(portions: Iterable[Tensor], has_own_units: bool) -> torch.dtype:
    """The narrowest type for all these images. Floats may have been read from integer pixels."""
    levels = list(_LEVELS)
    for images in portions:
        if not images.is_floating_point():
            return images.dtype
        if has_own_units:
            return torch.promote_types(images.dtype, torch.float32)
        while not has_levels_of(images, levels[0]):
            if not (levels := levels[1:]):
                return torch.float32
    return levels[0]


def clamp_(images: Tensor, is_own: Tensor | None, white: Tensor | float = 1) -> Tensor:
    """Images ``(..., C, H, W)`` from 0 to ``white``. Those in their own units just stay finite."""
    if is_own is None:
        return images.clamp_(0, float(white))
    is_own, most = is_own[..., None, None, None], torch.finfo(images.dtype).max
    limits = images.new_full(is_own.shape, most)
    return images.clamp_((-limits).where(is_own, 0), limits.where(is_own, white))


def as_stored(images: Tensor, dtype: torch.dtype, is_own: Tensor) -> Tensor:
    if not images.is_floating_point():
        return images
    if dtype.is_floating_point:
        return clamp_(images.to(dtype, copy=True), is_own)
    return to_pixels(images, dtype)


def units_of(pixels: Tensor) -> Tensor:
    """``(..., 1, 1, 1)``: for floats, a power of two that brings each image to about [−1, 1]."""
    if not pixels.is_floating_point():
        return pixels.new_ones(*pixels.shape[:-3], 1, 1, 1, dtype=torch.float32)
    return power_of_two(largest_component(pixels).mul_(1.999).nan_to_num_())


def quaternions(pixels: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """Pixels ``(..., C)`` as the last components of ``(..., 4)``, with white at 1."""
    result = pixels.new_zeros((*pixels.shape[:-1], 4), dtype=dtype)
    result[..., 4 - pixels.shape[-1] :] = pixels
    return result.div_(white_level(pixels.dtype))


def psnr_of(squared_error: float, samples: int) -> float:
    return 10 * math.log10(samples / squared_error) if squared_error else math.inf


class Distortion(NamedTuple):
    psnr: float
    relative_error: float


def distortion(original: Tensor, restored: Tensor, unit: float, peak: float) -> Distortion:
    """Of two pictures ``(C, H, W)``, in strips that bound the memory. ``peak`` counts ``unit``s."""
    error = energy = 0.0
    for strip in row_strips(*original.shape[1:]):
        a, b = (
            to_unit_range(x[:, strip], torch.float64).double() / unit for x in (original, restored)
        )
        error, energy = error + float((a - b).square_().sum()), energy + float(a.square().sum())
    psnr = psnr_of(error, original.numel()) + 20 * math.log10(peak)
    return Distortion(psnr, math.sqrt(error / energy) if error else 0.0)
