"""Passes over the rows of a tall matrix, which hold only a block of them at a time.

``weights`` ``(b, m)`` are at most 1 and multiply the rows. ``scales`` ``(b, 1, k, 4)`` are powers
of two, and divide the columns. The *size* of a row is its squared norm, or, ``by_largest``, the
largest squared modulus in it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra.gemm import multiply
from ..algebra.scaling import largest_component, power_of_two
from ..runtime.backends import replaceable
from ..runtime.operators import without_autograd


def _blocks(a: Tensor, width: int = 0) -> Iterator[slice]:
    """Small enough for a CPU's cache, or large enough to fill a GPU."""
    step = max(64, (2**16 if a.is_cpu else 2**22) // (len(a) * max(a.shape[2], width)))
    return (slice(start, start + step) for start in range(0, a.shape[1], step))


def weighted(a: Tensor, weights: Tensor | None, rows: slice = slice(None)) -> Tensor:
    return a[:, rows] if weights is None else a[:, rows] * weights[:, rows, None, None]


@replaceable
def equilibrating_scales(a: Tensor, weights: Tensor | None) -> Tensor:
    """The scales that bring each weighted column to size one; NaN for one that isn't finite."""
    largest = a.new_zeros(len(a), 1, a.shape[2], 1)
    for rows in _blocks(a):
        largest = largest.maximum(largest_component(weighted(a, weights, rows), (1, 3)))
    return torch.where(largest.isfinite(), power_of_two(largest), torch.nan).repeat(1, 1, 1, 4)


def _row_sizes(a: Tensor, by_largest: bool) -> Tensor:
    """``(b, m)``, and infinite for a row with NaN."""
    if by_largest:
        sizes = torch.linalg.vector_norm(a, dim=3).amax(2)
    else:
        sizes = torch.linalg.vector_norm(a, dim=(2, 3))
    return sizes.square_().nan_to_num_(torch.inf, torch.inf)


@replaceable
def scaled_row_norms(a: Tensor, weights: Tensor | None, scales: Tensor) -> Tensor:
    """For a batch of one: the squared norms ``(m,)``."""
    return torch.cat(
        [_row_sizes(weighted(a, weights, rows) / scales, False)[0] for rows in _blocks(a)]
    )


@replaceable
@without_autograd
def multiply_rows(
    a: Tensor,
    weights: Tensor | None,
    scales: Tensor,
    first: Tensor,
    second: Tensor | None,
    kept: int,
    by_largest: bool,
    rough: bool,
) -> tuple[Tensor, Tensor]:
    """For a batch of one: the sizes ``(m,)`` of (X first) second, and ``kept`` columns of it.

    A ``rough`` pass may run in float32, and keeps no column.
    """
    out, sizes = a.new_empty(1, a.shape[1], kept, 4), a.new_empty(a.shape[1])
    dtype = torch.float32 if rough else a.dtype
    factors = [factor.to(dtype) for factor in (first, second) if factor is not None]
    for rows in _blocks(a, factors[-1].shape[2]):
        block = (weighted(a, weights, rows) / scales).to(dtype)
        for factor in factors:
            block = multiply(block, factor)
        sizes[rows], out[:, rows] = _row_sizes(block, by_largest)[0], block[:, :, :kept]
    return sizes, out


class ScaledMatrix(NamedTuple):
    """One matrix X = diag(``weights``) A diag(``scales``)⁻¹, which is never formed."""

    a: Tensor
    weights: Tensor | None
    scales: Tensor

    def part(self, rows: Tensor) -> "ScaledMatrix":
        weights = None if self.weights is None else self.weights[:, rows]
        return ScaledMatrix(self.a.index_select(1, rows), weights, self.scales)

    def entries(self) -> Tensor:
        return weighted(self.a, self.weights) / self.scales

    def times(
        self,
        first: Tensor,
        second: Tensor | None = None,
        *,
        kept: int = 0,
        by_largest: bool = False,
        rough: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """As ``multiply_rows``."""
        first, second = first.to(self.a), None if second is None else second.to(self.a)
        return multiply_rows(*self, first, second, kept, by_largest, rough)
