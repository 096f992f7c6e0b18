"""The paper's Algorithm 1: MaxVol on rows and columns in turn."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra.indices import take_block, take_filled_columns
from ..algebra.scaling import largest_component
from ..factor.division import Inversion, ThroughPhi
from ..factor.elimination import eliminate_
from ..factor.pivoting import ONE_BY_ONE, pivot_all_rows_, pivot_columns
from .cross import Cross
from .maxvol import column_panel, default_max_swaps
from .swaps import (
    swap_in_order_,
    swap_until_dominant_,
)

# With a fixed number of swaps, rows and columns take turns of this many.
_TURN = 4
# Fresh coefficients that contradict the updated ones this often are rounding themselves.
_CHECKS = 5


def pivot_start(a: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Columns by QR pivots, then rows by pivots within those columns."""
    columns = pivot_columns(a, rank)
    if rank <= ONE_BY_ONE:
        rows = pivot_all_rows_(take_filled_columns(a, columns))
    else:  # elimination leaves half as many swaps again, but it is blocked and far cheaper
        rows, _ = eliminate_(column_panel(a, columns))
    empty = (rows < 0) | (columns < 0)
    return rows.masked_fill(empty, -1), columns.masked_fill(empty, -1)


def usable_start(a: Tensor, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The given start where its core is invertible, and the pivots' start elsewhere."""
    rank = rows.shape[1]
    core = take_block(a, rows, columns)
    invertible = (pivot_columns(core, rank) >= 0).all(1, keepdim=True)
    invertible &= (largest_component(core) > torch.finfo(a.dtype).eps * largest_component(a))[
        :, 0, 0
    ]
    if invertible.all():
        return rows, columns
    pivot_rows, pivot_cols = pivot_start(a, rank)
    return torch.where(invertible, rows, pivot_rows), torch.where(invertible, columns, pivot_cols)


class CrossSelection(NamedTuple):
    rows: Tensor
    columns: Tensor
    swaps: Tensor
    converged: Tensor


def _alternate(cross: Cross, max_phases: int, literal: bool) -> tuple[Tensor, Tensor, Tensor, int]:
    """Swap until both sides look dominant: the rows, columns, swaps, and the phases taken."""
    found = [indices.clone() for indices in cross.indices]
    max_swaps = default_max_swaps(found[0].shape[1])
    items = torch.arange(len(cross.a), device=cross.a.device)
    swaps = torch.zeros_like(items)
    for phase in range(max_phases):
        side, budget = phase % 2, torch.full_like(items, max_swaps)
        coefficients, indices = cross.coefficients(side), cross.indices[side]
        done = swap_until_dominant_(coefficients, indices, cross.limit, budget, max_swaps, literal)
        if not done.history:
            if phase > 0:
                return found[0], found[1], swaps, phase + 1
            continue
        found[side].index_copy_(0, items, done.rows)
        swaps.index_add_(0, items, done.counts)
        # An item that sat out a phase is finished. Only a CPU gains by leaving it behind.
        if (
            phase > 0
            and items.is_cpu
            and 3 * len(busy := done.counts.nonzero()[:, 0]) <= 2 * len(items)
        ):
            cross, done, items = cross.of_items(busy), done.of_items(busy), items[busy]
        cross.follow(side, done)
    return found[0], found[1], swaps, max_phases


def two_sided_maxvol(
    a: Tensor,
    start: tuple[Tensor, Tensor],
    eps: float,
    max_sweeps: int,
    inversion: Inversion = ThroughPhi,
    literal: bool = False,
) -> CrossSelection:
    cross = Cross(a, start, eps, inversion)
    swaps, phases_left = start[0].new_zeros(len(a)), 2 * max_sweeps
    for _ in range(_CHECKS):
        rows, columns, made, phases = _alternate(cross, phases_left, literal)
        swaps, phases_left = swaps + made, phases_left - phases
        # Only coefficients that no update has touched may declare convergence.
        cross = Cross(a, (rows, columns), eps, inversion, cross.dtype)
        converged = cross.is_dominant()
        if phases_left == 0 or converged.all():
            break
        if cross.dtype != torch.float64:
            cross = Cross(a, (rows, columns), eps, inversion, torch.float64)
    return CrossSelection(rows, columns, swaps, converged)


def two_sided_unchecked(
    a: Tensor, start: tuple[Tensor, Tensor], eps: float, max_sweeps: int
) -> tuple[Tensor, Tensor]:
    """The same without the last check, for callers that promise nothing of dominance."""
    return _alternate(Cross(a, start, eps), 2 * max_sweeps, literal=False)[:2]


def two_sided_fixed_work(
    a: Tensor, start: tuple[Tensor, Tensor], eps: float, swaps: int
) -> tuple[Tensor, Tensor]:
    """``swaps`` rounds in all, with no read of the host."""
    if swaps == 0:
        return start
    cross = Cross(a, start, eps)
    budget = start[0].new_full(a.shape[:1], swaps)
    turn = min(_TURN, (swaps + 1) // 2)
    for phase, spent in enumerate(range(0, swaps, turn)):
        side, steps = phase % 2, min(turn, swaps - spent)
        coefficients, indices = cross.coefficients(side), cross.indices[side]
        cross.follow(
            side, swap_in_order_(coefficients, indices, cross.limit, budget, steps, blind=True)
        )
    return cross.indices[0], cross.indices[1]
