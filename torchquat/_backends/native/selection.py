"""The selectors."""

import struct
from typing import Any

import torch
from torch import Tensor

from ..._kernels.factor.division import LUDivisor
from ..._kernels.factor.pivoting import OVERSAMPLING
from ..._kernels.select.coefficients import Precision
from ..._kernels.select.exchange import DAMPING
from ..._kernels.select.gram import DETAIL, EXPLAINED, NARROW, fold_width, group_size
from ..._kernels.select.rect_maxvol import Goal, RectSelection
from ..._kernels.select.safeguard import PIVOT_SWAPS
from ..._kernels.select.schedule import DEFAULT_EPS, Schedule
from ..._kernels.select.tall_maxvol import TallSelection
from .library import LARGEST_COUNT, call, kernel
from .memory import empty, flags, integers

# A drawing isn't folded, and a line that is one pixel wide must compete with most others at once.
_GROUP_OF_A_DRAWING = 1024


@kernel
def tall_maxvol(
    a: Tensor,
    eps: float,
    max_swaps: int,
    start: Tensor | None,
    literal: bool,
    scales: Tensor | None = None,
) -> TallSelection:
    batch, _, k, _ = a.shape
    found = TallSelection(
        integers(a, batch, k), empty(a, *a.shape), integers(a, batch), flags(a), a.new_empty(batch)
    )
    preferred = integers(a, batch, 0) if start is None else start
    scales = a.new_empty(0) if scales is None else scales
    call("tall_maxvol", a, scales, preferred, float(eps), max_swaps, literal, *found)
    return found


@kernel
def verified_rect_maxvol(w: Tensor, rows: Tensor, goal: Goal, interpolating: bool) -> RectSelection:
    batch, m, _, _ = w.shape
    slots, counts, converged = integers(w, batch, goal.max_rows), integers(w, batch), flags(w)
    limits, bound = (float(goal.tau), goal.min_rows), w.new_empty(batch)
    call("grow_rows", w, rows, interpolating, *limits, slots, counts, converged, bound)
    count = max(counts.tolist())
    found, coefficients = slots[:, :count].clone(), empty(w, batch, m, count, 4)
    call("rect_coefficients", w, found, coefficients)
    return RectSelection(found, coefficients, converged, bound)


@kernel
def pivot_all_rows(a: Tensor, preferred: Tensor | None = None) -> Tensor:
    rows = integers(a, len(a), a.shape[2])
    call("pivot_all_rows", a, integers(a, len(a), 0) if preferred is None else preferred, rows)
    return rows


def _index_pair(a: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    return integers(a, len(a), rank), integers(a, len(a), rank)


def _swap_rule(eps: float, schedule: Schedule) -> bytes:
    """The struct ``SwapRule``."""
    steps = min(schedule.steps, LARGEST_COUNT)
    return struct.pack("d3q", eps, steps, schedule.phase_length, schedule.literal)


@kernel
def pivot_start(a: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    found = _index_pair(a, rank)
    call("pivot_indices", a, OVERSAMPLING, *found)
    return found


@kernel
def greedy_maxvol(
    a: Tensor, rows: Tensor, columns: Tensor, eps: float, schedule: Schedule, precision: Precision
) -> Any:
    if precision.divisor is not LUDivisor:
        return NotImplemented
    found, phases = (rows.clone(), columns.clone(), integers(a, len(a))), integers(a, len(a))
    call("greedy_maxvol", a, precision.in_float64, _swap_rule(eps, schedule), *found, phases)
    return *found, max(phases.tolist())


def _select(name: str, entries: Tensor, scale: Tensor | None, rank: int, *options: Any) -> Any:
    found = _index_pair(entries, rank)
    scale = entries.new_ones(len(entries)) if scale is None else scale
    call(name, entries, scale, *found, OVERSAMPLING, *options)
    return found


@kernel
def select_by_maxvol(
    entries: Tensor, scale: Tensor | None, rank: int, eps: float, schedule: Schedule
) -> tuple[Tensor, Tensor]:
    return _select("select_by_maxvol", entries, scale, rank, _swap_rule(eps, schedule))


@kernel
def select_by_residual(
    entries: Tensor, scale: Tensor | None, rank: int, rounds: int
) -> tuple[Tensor, Tensor]:
    options = rounds, DAMPING, _swap_rule(DEFAULT_EPS, PIVOT_SWAPS)
    return _select("select_by_residual", entries, scale, rank, *options)


@kernel
def select_by_gram(entries: Tensor, scale: Tensor | None, rank: int) -> tuple[Tensor, Tensor]:
    sizes = NARROW, fold_width(rank), group_size(rank), _GROUP_OF_A_DRAWING
    options = struct.pack("5qd", *sizes, EXPLAINED, DETAIL), _swap_rule(DEFAULT_EPS, PIVOT_SWAPS)
    return _select("select_by_gram", entries, scale, rank, *options)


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
