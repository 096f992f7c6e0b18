"""Cropping, flipping and resizing along one axis, as short weighted sums of lines of pixels.

The filter is that of ``interpolate(mode="bilinear", antialias=True)`` on the cropped image: a
triangle as wide as two pixels of the coarser grid, whose weights within the crop sum to one.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .pixels import as_signed


def triangle_filter(
    start: Tensor, length: Tensor, flip: Tensor | None, side: int, count: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The indices and weights ``(b, count, taps)`` of the lines that make each of ``count`` lines.

    Image i is cropped to ``length[i]`` of its ``side`` lines, from ``start[i]`` on. The number of
    taps suffices for any crop, so no shape depends on a value.
    """
    taps = min(side, -(-2 * max(side, count) // count))
    start, length = start[:, None, None], length[:, None, None]
    places = torch.arange(count, device=start.device)[:, None]
    if flip is not None:
        places = torch.where(flip[:, None, None], count - 1 - places, places)
    # In units of 1 / (2 count) of a line every distance is an integer, so none is rounded.
    centres, radius = (2 * places + 1) * length - count, 2 * length.clamp_min(count)
    first = ((centres - radius) // (2 * count) + 1).clamp_min_(0)
    lines = first + torch.arange(taps, device=start.device)
    weights = (radius - (2 * count * lines - centres).abs_()).clamp_min_(0)
    weights = weights.masked_fill_(lines >= length, 0).to(dtype)
    return lines.clamp_max_(length - 1).add_(start), weights.div_(weights.sum(2, keepdim=True))


def resample_columns(c: Tensor, lines: Tensor, weights: Tensor) -> Tensor:
    """Pixels ``(b, m, k, C)`` as ``(b, count, k, C)``, in the dtype of the weights."""
    batch, side = c.shape[:2]
    lines = lines + torch.arange(0, batch * side, side, device=c.device)[:, None, None]
    # This gathers and sums in one pass. As a matrix, the filter would be nearly all zeros.
    sums = F.embedding_bag(
        lines.flatten(0, 1),
        c.to(weights.dtype).reshape(batch * side, -1),
        per_sample_weights=weights.flatten(0, 1),
        mode="sum",
    )
    return sums.view(*lines.shape[:2], *c.shape[2:])


def _transposed(matrices: Tensor) -> Tensor:
    """``matrices.mT``. A CPU shuffles channels four times as fast as it copies such a view."""
    if not matrices.is_cpu:
        return matrices.mT.contiguous()
    batch, m, n = matrices.shape
    channels = as_signed(matrices).reshape(batch, 1, 1, m * n).permute(0, 3, 1, 2)
    return torch.channel_shuffle(channels, m).view(batch, n, m).view(matrices.dtype)


def resample_rows(r: Tensor, lines: Tensor, weights: Tensor) -> Tensor:
    """Pixels ``(b, k, n, C)`` as ``(b, k, count, C)``, in the dtype of the weights."""
    columns = _transposed(r.flatten(2)).unflatten(1, r.shape[2:])
    return resample_columns(columns, lines, weights).permute(0, 3, 1, 2)
