"""Selections that grow by blocks, for the search for a rank. There is one for each core."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.algebra.gemm import multiply, multiply_ABh
from .._kernels.algebra.indices import complete, extended, take_columns, take_rows
from .._kernels.algebra.matrices import adjoint, row_strips
from .._kernels.algebra.scaling import scale_of
from .._kernels.factor.bases import cholesky_basis
from .._kernels.factor.pivoting import pivot_rows_, row_norms
from .._kernels.select.source import Source
from .._kernels.skeleton.cores import cross_skeleton
from .._selection.registry import Chooser


class Residual(NamedTuple):
    """Some rows of A − C U R, as ``base`` − ``left`` ``right``."""

    base: Tensor
    left: Tensor
    right: Tensor

    def negated_strips(self) -> Iterator[tuple[slice, Tensor]]:
        """C U R − A, a few rows at a time, which bounds the memory."""
        for strip in row_strips(*self.base.shape[1:3]):
            yield strip, multiply(self.left[:, strip], self.right).sub_(self.base[:, strip])


def _unused(more: Tensor, used: Tensor, size: int) -> Tensor:
    """``more``, with others in the place of those in use, as far as there are any."""
    return extended(used, more, size)[:, used.shape[1] :]


class _Span:
    """Rows in the order of their importance, and a basis whose first k rows span the first k."""

    def __init__(self, a: Tensor, width: int) -> None:
        self.indices = a.new_empty(len(a), 0, dtype=torch.int64)
        self.basis = a.new_empty(len(a), 0, width, 4)

    def _outside(self, rows: Tensor) -> Tensor:
        if self.basis.numel() == 0:
            return rows.contiguous()
        return rows - multiply(multiply_ABh(rows, self.basis), self.basis)

    def extend(self, indices: Tensor, rows: Tensor) -> Tensor:
        """The basis's new rows, which are zero for those that add nothing."""
        order, directions = pivot_rows_(self._outside(rows), rows.shape[1])
        directions = self._outside(directions)
        directions *= (row_norms(directions) > 0.5)[..., None, None]  # the others were rounding
        directions = cholesky_basis(directions)[0]
        indices = indices.gather(1, complete(order, indices.shape[1]))
        self.indices = torch.cat((self.indices, indices), 1)
        self.basis = torch.cat((self.basis, directions), 1)
        return directions


class GrowingProjection:
    """A selection that grows by blocks, which the method picks on the residual.

    C U R = Pᴴ M Q, for the bases P of Cᴴ and Q of R, and M = P A Qᴴ. A block changes it by a
    product of thin matrices, so nothing is factored twice. The ranks on offer are the last block's.
    """

    resolution = 200  # ranks within one part in so many aren't told apart

    def __init__(self, a: Tensor, choose: Chooser) -> None:
        self._a, self._choose = a, choose
        self._p, self._q = _Span(a, a.shape[1]), _Span(a, a.shape[2])
        self._aq, self._earlier = a[:, :, :0], a  # the residual before the last block

    def _pick(self, count: int) -> tuple[Tensor, Tensor]:
        rows, cols, unexplained = self._q.indices, self._p.indices, self._a
        if cols.numel():  # what is left in the rows and columns in use must not be picked again
            unexplained = self._earlier / scale_of(self._earlier)
            items = torch.arange(len(rows), device=rows.device)[:, None]
            unexplained[items, rows] = unexplained[items, :, cols] = 0
        more_rows, more_cols = self._choose(Source(unexplained), count)
        m, n = self._a.shape[1:3]
        return _unused(more_rows, rows, m), _unused(more_cols, cols, n)

    def add(self, count: int) -> None:
        self._before = r, _ = self._q.indices.shape[1], self._p.indices.shape[1]
        rows, cols = self._pick(count)
        p = self._p.extend(cols, adjoint(take_columns(self._a, cols)))
        # The change is that of the new columns with the old rows, and of the new rows with all.
        self._by_columns = adjoint(p), multiply(multiply(p, self._aq), self._q.basis)
        if rows.numel():  # a method with more rows than columns runs out of them first
            q = self._q.extend(rows, take_rows(self._a, rows))
            self._aq = torch.cat((self._aq, multiply_ABh(self._a, q)), 2)
        self._by_rows = adjoint(self._p.basis), multiply(self._p.basis, self._aq[:, :, r:])

    def at(self, rank: int) -> tuple[Tensor, Tensor]:
        (r, k), rows, cols = self._before, self._q.indices, self._p.indices
        r += math.ceil((rank - k) * (rows.shape[1] - r) / (cols.shape[1] - k))
        return rows[:, :r], cols[:, :rank]

    def residual(self, rank: int, step: int) -> Residual:
        (r, k), count = self._before, self.at(rank)[0].shape[1]
        columns, middle = self._by_rows
        left = [multiply(columns[:, ::step, :rank], middle[:, :rank, : count - r])]
        right = [self._q.basis[:, r:count]]
        if k:
            left.append(self._by_columns[0][:, ::step, : rank - k])
            right.append(self._by_columns[1][:, : rank - k])
        return Residual(self._earlier[:, ::step], torch.cat(left, 2), torch.cat(right, 1))

    def keep(self, step: int) -> float:
        """Keep the last block whole. Returns how many dB too good every ``step``-th row looks."""
        residual = self.residual(self._p.indices.shape[1], 1)
        if self._earlier is self._a:
            self._earlier = torch.empty_like(self._a)
        for strip, difference in residual.negated_strips():
            torch.neg(difference, out=self._earlier[:, strip])
        errors = row_norms(self._earlier).double().square_()
        whole, sample = float(errors.mean()), float(errors[:, ::step].mean())
        return 10 * math.log10(whole / sample) if sample else 0


class GrowingCross:
    """It selects again for each rank: a subset of good indices can give a nearly singular core."""

    resolution = 25

    def __init__(self, a: Tensor, choose: Chooser) -> None:
        self._a, self.at = a, functools.cache(functools.partial(choose, Source(a)))

    def add(self, count: int) -> None:
        pass

    def residual(self, rank: int, step: int) -> Residual:
        rows, cols = self.at(rank)
        r, some, count = take_rows(self._a, rows), self._a[:, ::step], rows.shape[1]
        c = torch.cat((take_columns(r, cols), take_columns(some, cols)), 1)
        parts = cross_skeleton(c, r, torch.arange(count, device=rows.device).expand_as(rows))
        return Residual(some, parts.left[:, count:], parts.right)

    def keep(self, step: int) -> float:
        return 0
