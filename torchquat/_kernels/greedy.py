"""The paper's Algorithm 1: MaxVol on rows and columns in turn.

Side 0 is the rows and side 1 the columns, whose swaps are row swaps of Aᴴ.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from . import panels
from .algebra import adjoint
from .elimination import eliminate_, invert_by_elimination
from .indices import take_columns, take_rows, take_slots, without_repeats
from .maxvol import column_panel, default_max_swaps, row_panel
from .pivoting import ONE_BY_ONE, pivot_all_rows_, pivot_columns
from .scaling import largest_component
from .swaps import (
    Inverter,
    Swaps,
    core_inverse,
    fresh_coefficients,
    invert_through_phi,
    replay_,
    squared_limit,
    swap_in_order_,
    swap_until_dominant_,
    worst_row,
)

# With a fixed number of swaps, rows and columns take turns of this many.
_TURN = 4
# Fresh coefficients that contradict the updated ones this often are rounding themselves.
_CHECKS = 5


def pivot_start(a: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Columns by QR pivots, then rows by pivots within those columns."""
    columns = pivot_columns(a, rank)
    if rank <= ONE_BY_ONE:
        chosen = take_columns(a, columns.clamp_min(0)).mul_((columns >= 0)[:, None, :, None])
        rows = pivot_all_rows_(chosen)
    else:  # elimination leaves half as many swaps again, but it is blocked and far cheaper
        rows, _ = eliminate_(column_panel(a, columns))
    empty = (rows < 0) | (columns < 0)
    return rows.masked_fill(empty, -1), columns.masked_fill(empty, -1)


def usable_start(a: Tensor, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The given start where its core is invertible, and the pivots' start elsewhere."""
    rank = rows.shape[1]
    core = take_columns(take_rows(a, rows), columns)
    invertible = (pivot_columns(core, rank) >= 0).all(1, keepdim=True)
    invertible &= (largest_component(core) > torch.finfo(a.dtype).eps * largest_component(a))[
        :, 0, 0
    ]
    if invertible.all():
        return rows, columns
    pivot_rows, pivot_cols = pivot_start(a, rank)
    return torch.where(invertible, rows, pivot_rows), torch.where(invertible, columns, pivot_cols)


class Cross:
    """A core B = A[I, J] with the panels of A[:, J] B⁻¹ and (B⁻¹ A[I, :])ᴴ, kept up to date."""

    def __init__(self, a: Tensor, start: tuple[Tensor, Tensor], invert: Inverter) -> None:
        self.a, self.indices, self._invert = a, list(start), invert
        self.dtype = a.dtype
        self.refresh()

    def _data(self, side: int, others: Tensor) -> Tensor:
        """The panel whose rows ``side`` chooses among, at indices of the other side."""
        return (row_panel if side else column_panel)(self.a, others).to(self.dtype)

    def refresh(self) -> None:
        rows, columns = self.indices
        panel = self._data(0, columns)
        self._inverse = core_inverse(panel, rows, self._invert)
        self._panels = {0: fresh_coefficients(panel, rows, self._inverse)}

    def coefficients(self, side: int) -> Tensor:
        if side not in self._panels:  # made late, so that the first row swaps needn't update it
            rows, columns = self.indices
            self._panels[1] = fresh_coefficients(
                self._data(1, rows), columns, adjoint(self._inverse)
            )
        return self._panels[side]

    def is_dominant(self, limit: float) -> Tensor:
        return (
            torch.maximum(*(worst_row(self.coefficients(side))[0][:, 0] for side in (0, 1)))
            <= limit
        )

    def follow(self, side: int, done: Swaps) -> None:
        """Bring B⁻¹ and the other side's coefficients in step with swaps made on ``side``."""
        self.indices[side] = done.rows
        inverse = panels.to_panel(adjoint(self._inverse) if side else self._inverse)
        replay_(inverse, done.history)
        self._inverse = panels.from_panel(inverse)
        if side:
            self._inverse = adjoint(self._inverse)
        if 1 - side not in self._panels:
            return
        # For rows: K = B⁻¹ A[I, :] gains B⁻¹[:, S] (A[I_S, :] − A[I_S, J] K) at the slots S.
        slots = without_repeats(torch.cat([slot for slot, _ in done.history], 1))
        residual = self._data(1 - side, take_slots(done.rows, slots))
        other, crossing = self._panels[1 - side], self.indices[1 - side].clamp_min(0)
        panels.subtract_product_(residual, other, panels.rows_of(residual, crossing))
        spread = adjoint(panels.from_panel(panels.columns_of(inverse, slots.clamp_min(0))))
        panels.subtract_product_(other, residual, -spread)


class CrossSelection(NamedTuple):
    rows: Tensor
    columns: Tensor
    swaps: Tensor
    converged: Tensor


def _alternate(cross: Cross, limit: float, max_phases: int, literal: bool) -> tuple[Tensor, int]:
    """Swap until both sides look dominant. Returns each item's swaps, and the phases taken."""
    rows = cross.indices[0]
    max_swaps = default_max_swaps(rows.shape[1])
    swaps, budget = rows.new_zeros(len(rows)), rows.new_full(rows.shape[:1], max_swaps)
    for phase in range(max_phases):
        side = phase % 2
        coefficients, indices = cross.coefficients(side), cross.indices[side]
        done = swap_until_dominant_(coefficients, indices, limit, budget, max_swaps, literal)
        if done.history:
            cross.follow(side, done)
            swaps += done.counts
        elif phase > 0:
            return swaps, phase + 1
    return swaps, max_phases


def two_sided_maxvol(
    a: Tensor,
    start: tuple[Tensor, Tensor],
    eps: float,
    max_sweeps: int,
    invert: Inverter = invert_through_phi,
    literal: bool = False,
) -> CrossSelection:
    cross, limit = Cross(a, start, invert), squared_limit(1 + eps, a)
    swaps, phases_left = start[0].new_zeros(len(a)), 2 * max_sweeps
    for _ in range(_CHECKS):
        made, phases = _alternate(cross, limit, phases_left, literal)
        swaps, phases_left = swaps + made, phases_left - phases
        # Only coefficients that no update has touched may declare convergence.
        cross.refresh()
        converged = cross.is_dominant(limit)
        if phases_left == 0 or converged.all():
            break
        if cross.dtype != torch.float64:  # near the rank's floor, float32 can't tell 1 from 1.05
            cross.dtype = torch.float64
            cross.refresh()
    return CrossSelection(cross.indices[0], cross.indices[1], swaps, converged)


def two_sided_unchecked(
    a: Tensor, start: tuple[Tensor, Tensor], eps: float, max_sweeps: int
) -> tuple[Tensor, Tensor]:
    """The same without the last check, for callers that promise nothing of dominance."""
    cross = Cross(a, start, invert_through_phi)
    _alternate(cross, squared_limit(1 + eps, a), 2 * max_sweeps, literal=False)
    return cross.indices[0], cross.indices[1]


def two_sided_fixed_work(
    a: Tensor, start: tuple[Tensor, Tensor], eps: float, swaps: int
) -> tuple[Tensor, Tensor]:
    """``swaps`` rounds in all, with no read of the host."""
    if swaps == 0:
        return start
    cross = Cross(a, start, invert_by_elimination)
    limit, budget = squared_limit(1 + eps, a), start[0].new_full(a.shape[:1], swaps)
    turn = min(_TURN, (swaps + 1) // 2)
    for phase, spent in enumerate(range(0, swaps, turn)):
        side, steps = phase % 2, min(turn, swaps - spent)
        coefficients, indices = cross.coefficients(side), cross.indices[side]
        cross.follow(side, swap_in_order_(coefficients, indices, limit, budget, steps, blind=True))
    return cross.indices[0], cross.indices[1]
