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
from .pivoting import pivot_columns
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


def pivot_start(a: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Columns by QR pivots, then the rows that elimination picks in those columns."""
    columns = pivot_columns(a, rank)
    rows, _ = eliminate_(column_panel(a, columns))
    return rows.masked_fill(columns < 0, -1), columns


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
        self.refresh()

    def _data(self, side: int, others: Tensor) -> Tensor:
        """The panel whose rows ``side`` chooses among, at indices of the other side."""
        return row_panel(self.a, others) if side else column_panel(self.a, others)

    def refresh(self) -> None:
        rows, columns = self.indices
        panel = self._data(0, columns)
        self._inverse = core_inverse(panel, rows, self._invert)
        self.coefficients = [
            fresh_coefficients(panel, rows, self._inverse),
            fresh_coefficients(self._data(1, rows), columns, adjoint(self._inverse)),
        ]

    def is_dominant(self, limit: float) -> Tensor:
        sizes = [worst_row(panel)[0][:, 0] for panel in self.coefficients]
        return torch.maximum(*sizes) <= limit

    def follow(self, side: int, done: Swaps) -> None:
        """Bring B⁻¹ and the other side's coefficients in step with swaps made on ``side``."""
        self.indices[side] = done.rows
        inverse = panels.to_panel(adjoint(self._inverse) if side else self._inverse)
        replay_(inverse, done.history)
        self._inverse = panels.from_panel(inverse)
        if side:
            self._inverse = adjoint(self._inverse)
        # For rows: K = B⁻¹ A[I, :] gains B⁻¹[:, S] (A[I_S, :] − A[I_S, J] K) at the slots S.
        slots = without_repeats(torch.cat([slot for slot, _ in done.history], 1))
        present = slots.clamp_min(0)
        residual = self._data(1 - side, take_slots(done.rows, slots))
        other = self.coefficients[1 - side]
        residual -= panels.times(
            other, panels.rows_of(residual, self.indices[1 - side].clamp_min(0))
        )
        spread = adjoint(panels.from_panel(panels.columns_of(inverse, present)))
        panels.subtract_product_(other, residual, -spread)


class CrossSelection(NamedTuple):
    rows: Tensor
    columns: Tensor
    swaps: Tensor
    converged: Tensor


def two_sided_maxvol(
    a: Tensor,
    start: tuple[Tensor, Tensor],
    eps: float,
    max_sweeps: int,
    invert: Inverter = invert_through_phi,
    literal: bool = False,
) -> CrossSelection:
    cross = Cross(a, start, invert)
    limit, max_swaps = squared_limit(1 + eps, a), default_max_swaps(start[0].shape[1])
    swaps = start[0].new_zeros(a.shape[0])
    budget = swaps + max_swaps
    fresh, settled = True, False
    for phase in range(2 * max_sweeps):
        side = phase % 2
        done = swap_until_dominant_(
            cross.coefficients[side], cross.indices[side], limit, budget, max_swaps, literal
        )
        if done.history:
            cross.follow(side, done)
            swaps += done.counts
            fresh = False
        elif settled:
            # Only coefficients that no update has touched may declare convergence.
            if fresh:
                break
            cross.refresh()
            fresh = True
            if cross.is_dominant(limit).all():
                break
        settled = True  # the side just visited has nothing left to swap
    if not fresh:
        cross.refresh()
    return CrossSelection(cross.indices[0], cross.indices[1], swaps, cross.is_dominant(limit))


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
        coefficients, indices = cross.coefficients[side], cross.indices[side]
        cross.follow(side, swap_in_order_(coefficients, indices, limit, budget, steps, blind=True))
    return cross.indices[0], cross.indices[1]
