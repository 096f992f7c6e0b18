"""The paper's Algorithm 1, Quaternion Greedy MaxVol. Comments give its line numbers.

The core B = A[I, J] is kept as its ``rows`` I and ``columns`` J. A swap of columns is a swap of
rows of Aᴴ, so one inner loop serves both sides.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra import panels
from ..algebra.indices import take_block, take_filled_columns
from ..algebra.scaling import largest_component
from ..factor.division import Divisor, LUDivisor, QRDivisor
from ..factor.pivoting import pivot_all_rows, pivot_columns
from ..runtime.backends import replaceable
from .coefficients import (
    Precision,
    increasing_precisions,
    is_dominant,
    side_coefficients,
    swap_limit,
)
from .schedule import Schedule
from .source import Source, fill_empty_slots
from .swaps import swap_in_, worst_row


@replaceable
def greedy_maxvol(
    a: Tensor, rows: Tensor, columns: Tensor, eps: float, schedule: Schedule, precision: Precision
) -> tuple[Tensor, Tensor, Tensor, int]:
    """Improve a start: the rows, the columns, each item's swaps, and the phases taken."""
    indices, swaps, phases = [rows, columns], rows.new_zeros(len(a)), 0
    for steps in schedule.phases():  # line 3; a sweep is two phases
        side, phases = phases % 2, phases + 1
        c, error = side_coefficients(a, indices[0], indices[1], side, precision)  # lines 6 and 16
        indices[side], made, changed = swap_until_dominant_(
            c, indices[side], swap_limit(error, eps), steps, fixed_steps=schedule.fixed_steps
        )
        swaps += made
        if phases > 1 and not changed:  # line 25; the phase before left the other side dominant
            break
    return indices[0], indices[1], swaps, phases


def swap_until_dominant_(
    c: Tensor,
    rows: Tensor,
    limit: float | Tensor,
    steps: int,
    *,
    spent: Tensor | None = None,
    fixed_steps: bool = False,
) -> tuple[Tensor, Tensor, bool]:
    """Lines 5 to 14, and 15 to 24: swap until no squared modulus in the panel C is above ``limit``.

    Each item makes at most ``steps`` swaps, less those that it has ``spent``. Returns the rows,
    each item's swaps, and whether there may have been any.
    """
    budget = rows.new_full((len(c), 1), steps) if spent is None else steps - spent[:, None]
    left, changed = budget.clone(), False
    size, p = worst_row(c)  # line 7
    active = (size > limit) & (left > 0)  # line 8
    for _ in range(steps):
        q = swap_in_(c, panels.rows_of(c, p), active)  # line 12, applied to C instead of B⁻¹
        rows = rows.scatter(1, q, torch.where(active, p, rows.gather(1, q)))  # line 11
        swapped = active.long()
        left -= swapped
        size, p = worst_row(c)
        active = (size > limit) & (left > 0)
        # One read tells both whether this step swapped and whether another is due.
        state = 2 if fixed_steps else int((swapped + active).amax())
        changed |= state > 0
        if state < 2:
            break
    return rows, (budget - left)[:, 0], changed


@replaceable
def pivot_start(a: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Line 1: columns by QR pivots, then rows by pivots within those columns."""
    columns = pivot_columns(a, rank)
    rows = pivot_all_rows(take_filled_columns(a, columns))
    return rows, columns.masked_fill(rows < 0, -1)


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


def verified_greedy_maxvol(
    a: Tensor, start: tuple[Tensor, Tensor], eps: float, schedule: Schedule, divisor: type[Divisor]
) -> CrossSelection:
    """Check the bound at the end. Where rounding has left it unmet, go on in a higher precision."""
    (rows, columns), swaps = start, start[0].new_zeros(len(a))
    precisions = increasing_precisions(a, divisor)
    for precision in (*precisions, precisions[-1]):
        rows, columns, made, phases = greedy_maxvol(a, rows, columns, eps, schedule, precision)
        swaps, schedule = swaps + made, schedule.after(phases)
        converged = is_dominant(a, rows, columns, eps)
        if schedule.steps == 0 or converged.all():
            break
    return CrossSelection(rows, columns, swaps, converged)


@replaceable
def select_by_maxvol(
    entries: Tensor, scale: Tensor | None, rank: int, eps: float, schedule: Schedule
) -> tuple[Tensor, Tensor]:
    """The whole algorithm on a ``Source``, for a CUR, which needs no check of the bound."""
    a = Source(entries, scale).matrices()
    precision = Precision(QRDivisor if schedule.fixed_steps else LUDivisor)
    rows, columns, _, _ = greedy_maxvol(a, *pivot_start(a, rank), eps, schedule, precision)
    return fill_empty_slots(a, rows, columns)
