"""MaxVol and RectMaxVol on a tall matrix.

A short one takes a launch for each stage. A long one takes a launch for each step, and a read for
a run of them.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._kernels.algebra import gemm
from ..._kernels.algebra.indices import take_filled_rows
from ..._kernels.factor.pivoting import rounding_level
from ..._kernels.select.rect_maxvol import Goal, RectSelection
from ..._kernels.select.swaps import squared_limit
from ..._kernels.select.tall_maxvol import TallSelection
from .algebra import multiply
from .factor import orthonormalize
from .launching import MAX_COLUMNS, TILE, Panels, blocks, launch, negligible, rank_class
from .layout import LARGEST_FIELD, Matrix, adjoint, is_addressable, scratch
from .self_check import Kernel, kernel, sample

_MAX_PARTS = 256
# One program takes a panel of up to so many tiles, since a launch costs as much as they do.
_TILES_OF_ONE_PROGRAM = 16
_STEPS_PER_READ = 8
# One program reads a column. A longer one goes to torch, whose reductions share it among many.
_LONGEST_COLUMN = 2**16
# While no squared coefficient passes this, the updates leave C A[rows] − A at rounding.
_SAFE_PEAK = 16


def _fits(a: Tensor) -> bool:
    _, m, k, _ = a.shape
    return k <= MAX_COLUMNS and 4 * (m + 64) * (k + 16) <= LARGEST_FIELD and is_addressable(a)


class _Steps:
    """The panel of a tall matrix, and what its programs remember from launch to launch."""

    def __init__(self, a: Matrix) -> None:
        like, batch = a.data, len(a.data)
        self._a, self._panels = a, Panels(like, batch, a.rows, a.columns)
        _, self.seats, down, across = self._panels.arguments
        is_short = down * across <= _TILES_OF_ONE_PROGRAM
        tiles = down if is_short else blocks(down, _MAX_PARTS)
        self._parts = parts = blocks(down, tiles)
        places = like.new_empty(batch, 2, parts, dtype=torch.int32)
        self.counters, self.peaks = places.new_empty(batch, parts, 3), like.new_empty(batch, parts)
        ballot = like.new_empty(batch, 2, parts, 2), places
        self._state = *self._panels.arguments, *ballot, self.counters, self.peaks, parts, tiles

    def run(self, name: str, least: int, *args: Any) -> None:
        """Until every item is done, which takes at ``least`` so many steps."""
        like, constants = self._a.data, {"PARTS": _MAX_PARTS, **self._panels.tile}

        def start(begins: bool, passes: int) -> None:
            given = *self._state, int(begins), passes, self._a, *args
            programs = len(like) * self._parts
            launch(f"tall.{name}", programs, like, *given, NEGLIGIBLE=negligible(like), **constants)

        if self._parts == 1:
            return start(True, LARGEST_FIELD)
        for step in range(LARGEST_FIELD):
            start(step == 0, 1)
            looks = step >= least and (step - least) % _STEPS_PER_READ == 0
            if looks and self.counters[..., 2].all():
                return None


def _try_scales(scales: Kernel, like: Tensor) -> Iterator[Tensor]:
    a = sample(like, 2, 1100, 4, 4) * 100
    a[0, :, 1], a[0, 1099, 2, 3], a[1, 0, 0, 0] = 0, torch.nan, -torch.inf
    yield scales(a, None).nan_to_num(-1)


@kernel(_try_scales)
def equilibrating_scales(a: Tensor, weights: Tensor | None) -> Any:
    if weights is not None or a.shape[1] > _LONGEST_COLUMN or not is_addressable(a):
        return NotImplemented
    scales, tiny = a.new_empty(len(a), 1, a.shape[2], 4), torch.finfo(a.dtype).tiny
    launch("scales.column_scales", len(a) * a.shape[2], a, Matrix(a), scales, TINY=tiny, ROWS=TILE)
    return scales


def _try_maxvol(maxvol: Kernel, like: Tensor) -> Iterator[Tensor]:
    """The two start from other pivots, and may end at other rows. So compare their promises."""
    for m in (300, 1100):  # one program, and several
        a = sample(like, 2, m, 5, 4)
        found = maxvol(a, 0.0, 20, None, False)
        yield like.new_full((), found is NotImplemented)  # as if it had seen growth
        if found is not NotImplemented:
            yield gemm.multiply(found.coefficients, take_filled_rows(a, found.rows))
            yield found.coefficients.square().sum(3).amax((1, 2))
            yield from (found.converged, found.bound)


@kernel(_try_maxvol)
def tall_maxvol(
    a: Tensor,
    eps: float,
    max_swaps: int,
    start: Tensor | None,
    literal: bool,
    scales: Tensor | None = None,
) -> Any:
    if start is not None or not _fits(a):
        return NotImplemented
    a = a if scales is None else a / scales
    (batch, _, k, _), steps = a.shape, _Steps(Matrix(a))
    rows = a.new_empty(batch, k, dtype=torch.int64)
    steps.run("append_rows", k + 1, rows, 0, rows, 0, k, (rounding_level(k, a) / 2) ** 2)
    coefficients, swaps = a.new_empty(a.shape), rows.new_empty(batch)
    converged, taken = a.new_empty(batch, dtype=torch.bool), rows.new_empty(steps.peaks.shape)
    bound = a.new_empty(batch)
    results = rows, taken, Matrix(coefficients), swaps, converged, bound
    limits = min(max_swaps, LARGEST_FIELD), squared_limit(1 + eps, a)
    steps.run("swap_rows", k + 1, *results, *limits)
    if not float(steps.peaks.amax()) <= _SAFE_PEAK:
        return NotImplemented  # torch's orthonormal basis withstands such growth
    return TallSelection(rows, coefficients, swaps, converged, bound)


def _fresh_basis(w: Matrix, rows: Tensor) -> tuple[Matrix, Matrix]:
    """W Tᴴ, whose selected rows have orthonormal columns, and the adjoint Q of those rows."""
    count, stack = rows.shape[1], scratch(w.data, w.columns, rows.shape[1] + w.columns)
    orthonormalize(adjoint(w), stack, columns=rows, damped=False)
    return multiply(w, adjoint(Matrix(stack.data[:, :, count:]))), Matrix(stack.data[:, :, :count])


def _try_growth(grow: Kernel, like: Tensor, rank: int) -> Iterator[Tensor]:
    k = rank // 2 + 1
    w, rows = sample(like, 2, 4 * k, k, 4), torch.arange(2 * k, device=like.device).repeat(2, 1)
    yield from grow(w, rows, Goal(0.0, 0, 2 * k + 3), False)


@kernel(_try_growth, lambda w, *_: (rank_class(w.shape[2]),))
def verified_rect_maxvol(w: Tensor, rows: Tensor, goal: Goal, interpolating: bool) -> Any:
    if not _fits(w):
        return NotImplemented
    (batch, m, _, _), limit = w.shape, squared_limit(goal.tau, w)
    steps = _Steps(Matrix(w) if interpolating else _fresh_basis(Matrix(w), rows)[0])
    found = rows.new_empty(batch, goal.max_rows)
    given = rows.contiguous(), rows.shape[1], found, goal.min_rows, goal.max_rows, limit
    steps.run("append_rows", 1, *given)
    counts, is_selected = steps.counters[:, 0, 1], steps.seats[:, :m] >= 0
    del steps
    found = found[:, : max(int(counts.amax()), 1)].contiguous()
    if 4 * m * found.shape[1] > LARGEST_FIELD:
        return NotImplemented
    # Only lengths that no update has touched may declare convergence.
    coefficients = multiply(*_fresh_basis(Matrix(w), found)).data
    lengths = torch.linalg.vector_norm(coefficients, dim=(2, 3)).masked_fill_(is_selected, 0)
    bound = lengths.amax(1)
    converged = bound <= limit**0.5
    if not (converged | (counts >= goal.max_rows)).all():
        return NotImplemented  # the updates had lost their digits, which the reference mends
    return RectSelection(found, coefficients, converged, bound)
