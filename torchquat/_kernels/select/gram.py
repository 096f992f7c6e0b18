"""Greedy selection on real Gram matrices, and one round of exchanges.

Read as real vectors, the rows of A have the Gram matrix G = Re(A Aᴴ). Let M be that of what the
picked rows leave unexplained. Picking row j then lowers the squared error by ‖M[:, j]‖² / M[j, j].
The columns are picked in the same way, on their own.

A wide matrix is first *folded* into a few real columns, and a long one is searched in groups. So
the work is linear in the number of entries.
"""

import torch
from torch import Tensor

from ..algebra.indices import complete, take_rows
from ..algebra.matrices import adjoint
from ..algebra.scaling import divide_or_zero
from ..algebra.sketch import uniform
from ..runtime.backends import replaceable
from .safeguard import or_pivots
from .source import Source

# Up to so many columns, folding would save little.
NARROW = 128
# The weight of a fold's random part. Without it, colours of equal brightness would look alike.
DETAIL = 0.25
# A row of which less than so many roundings of its squared length are left counts as explained.
EXPLAINED = 256


class _SweptGram:
    """G under the sweep operator, which takes a row in or out by an update of rank one.

    Among the free rows it is M. The rest holds what is needed to take a row out again.
    """

    def __init__(self, gram: Tensor, excluded: Tensor) -> None:
        self._matrix, limits = gram, torch.finfo(gram.dtype)
        self._diagonal = self._matrix.diagonal(0, 1, 2)
        self._floors = (self._diagonal * (EXPLAINED * limits.eps)).clamp_min_(limits.tiny**0.5)
        self._names = torch.arange(gram.shape[1], device=gram.device)
        self._is_free = self._names != excluded

    def _sweep(self, row: Tensor, sign: int) -> None:
        hit = self._names == row
        u = self._matrix.gather(1, row.clamp_min(0)[..., None].expand(-1, 1, len(self._names)))[
            :, 0
        ]
        factor = torch.where(row >= 0, 1 / u.gather(1, row.clamp_min(0)), 0.0)
        u = u.masked_fill(hit, sign)
        self._matrix.masked_fill_(hit[:, :, None] | hit[:, None], 0)
        self._matrix.addcmul_(u[:, :, None], (u * factor)[:, None], value=-1)
        self._is_free = self._is_free ^ hit

    def take_best(self) -> Tensor:
        """``(b, 1)``, and empty where every row is explained."""
        energy = self._matrix.masked_fill(~self._is_free[:, None], 0).square_().sum(2)
        is_open = self._is_free & (self._diagonal > self._floors)
        gain, row = torch.where(is_open, energy / self._diagonal, 0.0).max(1, keepdim=True)
        row = row.where(gain > 0, -1)
        self._sweep(row, -1)
        return row

    def exchange(self, row: Tensor) -> Tensor:
        self._sweep(row, 1)
        return self.take_best()


def _best_rows(a: Tensor, count: int) -> Tensor:
    # A product's rounding depends on the size of the batch, and in float32 would change the picks.
    x = a.flatten(2).double()
    # Squaring would lose faint detail beside the mean brightness, so the longest row goes first.
    square, first = x.square().sum(2).max(1, keepdim=True)
    longest = take_rows(a, first).flatten(2).double()
    x = torch.addcmul(x, divide_or_zero(x @ longest.mT, square[..., None]), longest, value=-1)
    gram = _SweptGram((x @ x.mT).to(a.dtype), first)
    greedy = [gram.take_best() for _ in range(count - 1)]
    return complete(torch.cat((first, *map(gram.exchange, greedy)), 1), a.shape[1])


def fold_width(count: int) -> int:
    return max(NARROW, 8 * count)


def group_size(count: int) -> int:
    return max(512, 4 * count)


def _folded(a: Tensor, width: int) -> Tensor:
    """``(b, m, width, 1)``. Each column sums a run of neighbouring ones, over all components.

    The weights are level, plus random signs whose mean over the run's vector parts is removed.
    """
    n = a.shape[2]
    ends = torch.arange(width + 1, device=a.device)[:, None] * n // width
    places = ends[:-1] + torch.arange(-(-n // width), device=a.device)
    is_inside, places = (places < ends[1:])[..., None], places.clamp_max(n - 1)
    signs = (uniform(n, 4, a) - 0.5).sign()[places] * is_inside * DETAIL
    counts = 3 * is_inside.sum(1, keepdim=True).to(a.dtype)
    level = counts.rsqrt() - signs[..., 1:].sum((1, 2), keepdim=True) / counts
    return a[:, :, places].mul_((signs + level) * is_inside).sum((3, 4))[..., None]


def _rows_by_gram(a: Tensor, count: int) -> Tensor:
    """Each group is spread over the whole matrix, and competes with the best rows so far."""
    batch, m, n, _ = a.shape
    a = a if n <= NARROW else _folded(a, min(n, fold_width(count)))
    groups = -(-m // group_size(count))
    best = a.new_empty(batch, 0, dtype=torch.int64)
    for start in range(groups):
        group = torch.arange(start, m, groups, device=a.device).expand(batch, -1)
        pool = torch.cat((best, group), 1)
        best = pool.gather(1, _best_rows(take_rows(a, pool), count))
    return best


@replaceable
def select_by_gram(entries: Tensor, scale: Tensor | None, rank: int) -> tuple[Tensor, Tensor]:
    a = Source(entries, scale).matrices()
    # G takes a row and its quaternion multiple for independent, and may waste picks on them.
    return or_pivots(a, _rows_by_gram(a, rank), _rows_by_gram(adjoint(a), rank))
