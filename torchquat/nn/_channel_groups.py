"""A feature map's channels, four at a time, as the planes that the kernels take."""

import torch
from torch import Tensor


def index_batch(pixels: Tensor) -> tuple[int, ...]:
    """The shape of the indices of ``(..., C, H, W)``, but for their last axis."""
    *batch, channels, _, _ = pixels.shape
    return tuple(batch) if channels <= 4 else (*batch, (channels + 3) // 4)


def _layout(channels: int) -> tuple[int, int, int, int]:
    """The planes of a group; the channels before the zeros, the zeros, and the channels after.

    The zeros make a remainder the last components. The kernels take three planes or four.
    """
    planes, rest = (3, channels) if channels < 4 else (4, channels % 4)
    return planes, channels - rest, -rest % planes, rest


def to_planes(pixels: Tensor) -> Tensor:
    """``(..., C, H, W)`` as a contiguous ``(b, 3 or 4, H, W)``."""
    *batch, channels, height, width = pixels.shape
    count, before, zeros, after = _layout(channels)
    if zeros:
        whole, rest = pixels.split((before, after), -3)
        pixels = torch.cat((whole, pixels.new_zeros((*batch, zeros, height, width)), rest), -3)
    if pixels.ndim != 4 or channels > 4:
        pixels = pixels.reshape(-1, count, height, width)
    return pixels.contiguous()


def from_planes(planes: Tensor, shape: torch.Size) -> Tensor:
    """The inverse of ``to_planes``, for pixels of that ``shape``."""
    *batch, channels, height, width = shape
    _, before, zeros, after = _layout(channels)
    pixels = planes.view(*batch, channels + zeros, height, width)
    if not zeros:
        return pixels
    whole, _, rest = pixels.split((before, zeros, after), -3)
    return torch.cat((whole, rest), -3)
