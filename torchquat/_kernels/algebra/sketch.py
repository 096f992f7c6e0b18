"""Fixed pseudo-random numbers, and sketches made with them.

The numbers are a hash of their position, computed on the device. They need no generator and no
copy from the host, and are the same on every device and for every item of a batch.
"""

import torch
from torch import Tensor

from .indices import largest

_CHUNK = 4096
_RUN = 128  # terms, whose sum is rounded too little to pass for rank


def uniform(rows: int, columns: int, like: Tensor, stream: int = 0) -> Tensor:
    """A real matrix with entries spread evenly over (0, 1)."""
    first = 1 + stream * 0x632BE5AB % 2**31
    x = torch.arange(first, first + rows * columns, device=like.device)
    for multiplier in (0x21F0AAAD, 0x735A2D97, 0x45D9F3B):
        x.mul_(multiplier).bitwise_and_(0xFFFFFFFF)
        x.bitwise_xor_(x >> 15)
    return (x >> 9).to(like.dtype).add_(0.5).div_(2**23).view(rows, columns)


def _centred(rows: int, columns: int, like: Tensor, stream: int) -> Tensor:
    """Zero mean and unit variance."""
    return uniform(rows, columns, like, stream).sub_(0.5).mul_(12**0.5)


def _mixed(weights: Tensor, rows: Tensor) -> Tensor:
    """``weights`` times each item of ``rows``. BLAS may add a long sum one by one, so split it."""
    runs = rows.shape[1] // _RUN if rows.shape[1] > 4 * _RUN else 0
    end = runs * _RUN
    mixed = torch.bmm(weights[:, end:].expand(len(rows), -1, -1), rows[:, end:])
    if runs:
        left = weights[:, :end].unflatten(1, (runs, _RUN)).transpose(0, 1)
        mixed += (left @ rows[:, :end].unflatten(1, (runs, _RUN))).sum(1)
    return mixed


def sketch_rows(a: Tensor, count: int, stream: int = 0) -> Tensor:
    """``count`` real random combinations of the rows of ``(b, m, n, 4)``.

    Column norms are kept in expectation. Real weights cost a quarter of quaternion ones.
    """
    batch, m, n, _ = a.shape
    weights = _centred(count, min(m, _CHUNK), a, stream).mul_(count**-0.5)
    first, *rest = a.flatten(2).split(_CHUNK, 1)
    mixed = _mixed(weights, first)
    if rest:
        # Later chunks reuse the weights, each row of them under a new random factor.
        factors = _centred(len(rest), count, a, stream + 1)
        parts = [_mixed(weights[:, : chunk.shape[1]], chunk) for chunk in rest]
        mixed += (torch.stack(parts, 1) * factors[..., None]).sum(1)
    return mixed.view(batch, count, n, 4)


def sketch_columns(a: Tensor, count: int, stream: int = 0) -> Tensor:
    """``count`` real random combinations of the columns of ``(b, m, n, 4)``."""
    weights = _centred(a.shape[2], count, a, stream).mul_(count**-0.5)
    return (a.mT @ weights).mT.contiguous()


def draw(
    rows: int, columns: int, like: Tensor, generator: torch.Generator | None, stream: int = 0
) -> Tensor:
    """Uniform numbers from ``generator``, or the fixed ones where there is none."""
    if generator is None:
        return uniform(rows, columns, like, stream)
    if not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator or None, not {generator!r}")
    numbers = torch.rand(
        rows, columns, generator=generator, dtype=torch.float32, device=generator.device
    )
    return numbers.to(like.device, like.dtype).clamp_min_(2**-25)


def sample(
    weights: Tensor, count: int, generator: torch.Generator | None, stream: int = 0
) -> Tensor:
    """``count`` indices for each row of ``(b, n)``, drawn by weight without replacement.

    Without a generator all rows share their random numbers, so that a batch changes no result.
    """
    batch, n = weights.shape
    numbers = draw(1 if generator is None else batch, n, weights, generator, stream)
    return largest(weights / -numbers.log(), count)  # the first of n exponential clocks to ring
