"""The paper's Algorithm 1: MaxVol on rows and columns in turn."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra.indices import take_block, take_filled_columns
from ..algebra.scaling import largest_component
from ..factor.division import Divisor, QRDivisor
from ..factor.pivoting import pivot_all_rows, pivot_columns
from ..runtime.backends import replaceable
from .coefficients import (
    Precision,
    increasing_precisions,
    is_dominant,
    side_coefficients,
    swap_limit,
)
from .swaps import swap_until_dominant_
from .tall_maxvol import default_max_swaps

DEFAULT_SWEEPS = 50


@replaceable
def pivot_start(a: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Columns by QR pivots, then rows by pivots within those columns."""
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


@replaceable
def alternate(
    a: Tensor,
    rows: Tensor,
    columns: Tensor,
    eps: float,
    max_phases: int,
    precision: Precision,
    literal: bool,
) -> tuple[Tensor, Tensor, Tensor, int]:
    """Swap until both sides look dominant: the rows, columns, swaps, and the phases taken.

    Unless ``literal``, a back end may swap in another order than the largest coefficient first.
    """
    indices, most = [rows, columns], default_max_swaps(rows.shape[1])
    swaps, budget = rows.new_zeros(len(a)), rows.new_full((len(a),), most)
    for phase in range(max_phases):
        side = phase % 2
        coefficients, rounding_error = side_coefficients(a, indices[0], indices[1], side, precision)
        indices[side], made, moved = swap_until_dominant_(
            coefficients, indices[side], swap_limit(rounding_error, eps), budget, most
        )
        swaps += made
        if phase > 0 and not moved:
            return indices[0], indices[1], swaps, phase + 1
    return indices[0], indices[1], swaps, max_phases


def two_sided_maxvol(
    a: Tensor,
    start: tuple[Tensor, Tensor],
    eps: float,
    max_sweeps: int,
    divisor: type[Divisor],
    literal: bool,
) -> CrossSelection:
    """Where the rounding of one precision leaves the bound unmet, a finer one goes on."""
    (rows, columns), swaps, phases_left = start, start[0].new_zeros(len(a)), 2 * max_sweeps
    precisions = increasing_precisions(a, divisor)
    for precision in (*precisions, precisions[-1]):
        rows, columns, made, phases = alternate(
            a, rows, columns, eps, phases_left, precision, literal
        )
        swaps, phases_left = swaps + made, phases_left - phases
        converged = is_dominant(a, rows, columns, eps)
        if phases_left == 0 or converged.all():
            break
    return CrossSelection(rows, columns, swaps, converged)


def turn_length(steps: int) -> int:
    """With a fixed number of swap ``steps``, rows and columns take turns of this many."""
    return max(1, min(4, (steps + 1) // 2))


@replaceable
def take_turns(
    a: Tensor, rows: Tensor, columns: Tensor, eps: float, steps: int
) -> tuple[Tensor, Tensor]:
    """``steps`` swap steps in all, with no read of the host. A dominant item sits them out."""
    indices, budget = [rows, columns], rows.new_full((len(a),), steps)
    turn = turn_length(steps)
    for phase, spent in enumerate(range(0, steps, turn)):
        side, count = phase % 2, min(turn, steps - spent)
        coefficients, rounding_error = side_coefficients(
            a, indices[0], indices[1], side, Precision(QRDivisor)
        )
        indices[side], _, _ = swap_until_dominant_(
            coefficients,
            indices[side],
            swap_limit(rounding_error, eps),
            budget,
            count,
            fixed_steps=True,
        )
    return indices[0], indices[1]
