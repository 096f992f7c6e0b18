"""MaxVol, RectMaxVol and the two-sided search."""

from typing import Any

import torch
from torch import Tensor

from ..._kernels.factor.division import LUDivisor
from ..._kernels.select.coefficients import Precision
from ..._kernels.select.rect_maxvol import Goal, RectSelection
from ..._kernels.select.tall_maxvol import TallSelection
from .library import call, kernel
from .memory import empty, flags, integers


@kernel
def tall_maxvol(
    a: Tensor, eps: float, max_swaps: int, start: Tensor | None, literal: bool
) -> TallSelection:
    batch, _, k, _ = a.shape
    found = TallSelection(integers(a, batch, k), empty(a, *a.shape), integers(a, batch), flags(a))
    preferred = integers(a, batch, 0) if start is None else start
    call("tall_maxvol", a, preferred, float(eps), max_swaps, literal, *found)
    return found


@kernel
def rectangular_maxvol(w: Tensor, rows: Tensor, goal: Goal, interpolating: bool) -> RectSelection:
    batch, m, _, _ = w.shape
    slots, counts, converged = integers(w, batch, goal.max_rows), integers(w, batch), flags(w)
    call(
        "grow_rows",
        w,
        rows,
        interpolating,
        float(goal.tau),
        goal.min_rows,
        slots,
        counts,
        converged,
    )
    count = max(counts.tolist())
    found, coefficients = slots[:, :count].clone(), empty(w, batch, m, count, 4)
    call("rect_coefficients", w, found, coefficients)
    return RectSelection(found, coefficients, converged)


def index_pair(a: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    return integers(a, *a.shape[:-3], rank), integers(a, *a.shape[:-3], rank)


@kernel
def pivot_start(a: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    found = index_pair(a, rank)
    call("pivot_indices", a, *found)
    return found


@kernel
def alternate(
    a: Tensor,
    rows: Tensor,
    columns: Tensor,
    eps: float,
    max_phases: int,
    precision: Precision,
    literal: bool,
) -> Any:
    if precision.divisor is not LUDivisor:
        return NotImplemented
    found = rows.clone(), columns.clone(), integers(a, len(a))
    phases = integers(a, len(a))
    call(
        "alternate", a, precision.in_float64, float(eps), max_phases, bool(literal), *found, phases
    )
    return *found, max(phases.tolist())


@kernel
def take_turns(
    a: Tensor, rows: Tensor, columns: Tensor, eps: float, steps: int
) -> tuple[Tensor, Tensor]:
    found = rows.clone(), columns.clone()
    call("take_turns", a, float(eps), steps, *found)
    return found


@kernel
def side_coefficients(
    a: Tensor, rows: Tensor, columns: Tensor, side: int, precision: Precision
) -> Any:
    if precision.divisor is not LUDivisor:
        return NotImplemented
    rounding_error = a.new_empty(
        len(a), 1, dtype=torch.float64 if precision.in_float64 else a.dtype
    )
    panel = empty(rounding_error, len(a), rows.shape[1], 4, a.shape[1 + side])
    call(
        "side_coefficients",
        a,
        precision.in_float64,
        rows,
        columns,
        side,
        panel.movedim(3, 1),
        rounding_error,
    )
    return panel, rounding_error
