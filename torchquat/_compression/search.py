"""Finding rows and columns that reach a PSNR."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.algebra.gemm import multiply, multiply_ABh
from .._kernels.algebra.indices import complete, extended, take_columns, take_rows
from .._kernels.algebra.matrices import adjoint
from .._kernels.algebra.scaling import scale_of
from .._kernels.factor.bases import cholesky_basis
from .._kernels.factor.pivoting import pivot_rows_, row_norms
from .._kernels.select.source import Source
from .._kernels.skeleton.cores import cross_skeleton
from .._selection.inputs import Matrices
from .._selection.registry import Chooser
from .pixels import decibels, strips

_FIRST_BLOCK = 16
_SAMPLE = 64  # rows, on which ranks are compared
_CLOSE = 0.25  # dB above the target, from which a lower rank is worth another pass


def _unused(more: Tensor, used: Tensor, size: int) -> Tensor:
    """``more``, with others in the place of those in use, as far as there are any."""
    return extended(used, more, size)[:, used.shape[1] :]


class _Span:
    """Rows in the order of their importance, and a basis whose first k rows span the first k."""

    def __init__(self, a: Tensor, width: int) -> None:
        self.indices = a.new_empty(1, 0, dtype=torch.int64)
        self.basis = a.new_empty(1, 0, width, 4)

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


class _Residual(NamedTuple):
    """Some rows of A − C U R, as ``base`` − ``left`` ``right``."""

    base: Tensor
    left: Tensor
    right: Tensor


class _Projection:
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
            unexplained.index_fill_(1, rows[0], 0).index_fill_(2, cols[0], 0)
        more_rows, more_cols = self._choose(Source(unexplained), count)
        return _unused(more_rows, rows, self._a.shape[1]), _unused(
            more_cols, cols, self._a.shape[2]
        )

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

    def residual(self, rank: int, step: int) -> _Residual:
        (r, k), count = self._before, self.at(rank)[0].shape[1]
        columns, middle = self._by_rows
        left = [multiply(columns[:, ::step, :rank], middle[:, :rank, : count - r])]
        right = [self._q.basis[:, r:count]]
        if k:
            left.append(self._by_columns[0][:, ::step, : rank - k])
            right.append(self._by_columns[1][:, : rank - k])
        return _Residual(self._earlier[:, ::step], torch.cat(left, 2), torch.cat(right, 1))

    def keep(self, step: int) -> float:
        """Keep the last block whole. Gives the dB by which every ``step``-th row flatters it."""
        base, left, right = self.residual(self._p.indices.shape[1], 1)
        if self._earlier is self._a:
            self._earlier = torch.empty_like(self._a)
        for strip in strips(*base.shape[1:3]):
            torch.sub(base[:, strip], multiply(left[:, strip], right), out=self._earlier[:, strip])
        errors = row_norms(self._earlier).double().square_()
        whole, sample = float(errors.mean()), float(errors[:, ::step].mean())
        return 10 * math.log10(whole / sample) if sample else 0


class _Cross:
    """A new selection for each rank: a part of a good cross is a poor one, and so is a sum."""

    resolution = 25

    def __init__(self, a: Tensor, choose: Chooser) -> None:
        self._a, self.at = a, functools.cache(functools.partial(choose, Source(a)))

    def add(self, count: int) -> None:
        pass

    def residual(self, rank: int, step: int) -> _Residual:
        rows, cols = self.at(rank)
        r, some, count = take_rows(self._a, rows), self._a[:, ::step], rows.shape[1]
        c = torch.cat((take_columns(r, cols), take_columns(some, cols)), 1)
        parts = cross_skeleton(c, r, torch.arange(count, device=rows.device)[None])
        return _Residual(some, parts.left[:, count:], parts.right)

    def keep(self, step: int) -> float:
        return 0


class Search:
    """``white`` is that of the pixels' type, to which the picture is rounded; 0 for floats."""

    def __init__(self, matrices: Matrices, white: int, choose: Chooser, core: str) -> None:
        self._a, self._scale, self._white = matrices.values, float(matrices.scale), white
        self._selection = (_Cross if core == "cross" else _Projection)(self._a, choose)
        # Every so many rows are the sample, whose PSNR is thought to be ``bias`` too high.
        self._step, self._bias = max(1, matrices.m // _SAMPLE), 0.0

    def _psnr(self, rank: int, step: int = 1) -> float:
        """Of every ``step``-th row, as it would be restored."""
        base, left, right = self._selection.residual(rank, step)
        original, error, levels = self._a[:, ::step], 0.0, self._white or 1
        for strip in strips(*base.shape[1:3]):
            picture = multiply(left[:, strip], right).sub_(base[:, strip]).add_(original[:, strip])
            picture.mul_(self._scale * levels).clamp_(0, levels)[..., 0] = 0
            wanted = original[:, strip] * (self._scale * levels)
            if self._white:
                picture, wanted = picture.round_(), wanted.round_()
            error += float(picture.sub_(wanted).square_().sum())
        return decibels(error / levels**2, 3 * base.shape[1] * base.shape[2])

    def _estimate(self, rank: int) -> float:
        return self._psnr(rank, self._step) - self._bias

    def _least_rank(self, too_few: int, last: int, target: float) -> int | None:
        """Bisect on the sample, and confirm on all rows. None if even ``last`` is too few."""
        found = None
        while too_few < last and (found is None or self._estimate(last) >= target):
            low, rank = too_few, last
            while rank - low > max(1, last // self._selection.resolution):
                middle = (low + rank) // 2
                low, rank = (low, middle) if self._estimate(middle) >= target else (middle, rank)
            reached = self._psnr(rank)
            if target <= reached < target + _CLOSE:
                return rank
            self._bias = self._psnr(rank, self._step) - reached
            if not math.isfinite(self._bias):  # the sample is exact, and says nothing
                self._step, self._bias = 1, 0
            if reached >= target:
                found, last = rank, rank - max(1, rank // self._selection.resolution)
            else:
                too_few = rank
        return found

    def reach(
        self, target: float, least: int, most: int, progress: Callable[[int, float], None]
    ) -> tuple[Tensor, Tensor]:
        """Rows and columns, ``least`` to ``most`` of them. ``progress`` gets rank and PSNR."""
        rank, count, reached = 0, _FIRST_BLOCK, -math.inf
        while True:
            count, before = min(count, most - rank), reached
            self._selection.add(count)
            rank += count
            reached = self._estimate(rank)
            progress(rank, reached)
            too_few = max(rank - count, least - 1)
            found = self._least_rank(too_few, rank, target) if reached >= target else None
            if found or rank == most:
                return self._selection.at(found or rank)
            self._bias = self._selection.keep(self._step)
            # The gain for each column falls, so more are needed than the last block suggests.
            gain = (reached - before) / count
            needed = 1.4 * (target - reached) / gain if 0 < gain < math.inf else rank
            count = max(_FIRST_BLOCK, rank // 8, math.ceil(min(max(needed, 0), rank)))
