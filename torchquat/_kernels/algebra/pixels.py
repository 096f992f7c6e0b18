"""Integer pixels and floats in [0, 1]."""

import torch
from torch import Tensor

_PIXEL_TYPES = (torch.uint8, torch.uint16)


def to_unit_range(image: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
    """Integer pixels as ``dtype`` in [0, 1]; a floating image as it is."""
    if image.is_floating_point():
        return image
    if image.dtype not in _PIXEL_TYPES:
        raise TypeError(
            f"an image must be floating point, uint8 or uint16, not {image.dtype}; "
            "convert it to floats in [0, 1]"
        )
    return image.to(dtype).div_(torch.iinfo(image.dtype).max)


def to_pixels(image: Tensor, dtype: torch.dtype = torch.uint8) -> Tensor:
    """A floating image, clamped to [0, 1] and rounded to integer pixels."""
    image = image.to(torch.promote_types(image.dtype, torch.float32))
    return image.clamp(0, 1).mul_(torch.iinfo(dtype).max).round_().to(dtype)


def as_signed(tensor: Tensor) -> Tensor:
    """uint16 as the int16 of the same bits, which every device can index. Others stay."""
    return tensor.view(torch.int16) if tensor.dtype == torch.uint16 else tensor


def white_level(dtype: torch.dtype) -> int:
    return 1 if dtype.is_floating_point else torch.iinfo(dtype).max


def has_levels_of(images: Tensor, dtype: torch.dtype) -> bool:
    """Whether floats ``(..., C, H, W)`` are integer pixels in [0, 1], but for their rounding.

    That is relative to each image's largest value, so a faint image isn't taken for a black one.
    """
    error = (to_unit_range(to_pixels(images, dtype)) - images).abs_().amax((-3, -2, -1))
    return bool((error <= 2**-22 * images.amax((-3, -2, -1)).to(error.dtype)).all())
