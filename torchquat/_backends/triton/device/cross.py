"""Algorithm 1, a program for each matrix. An index of -1 is an empty slot."""

from typing import NamedTuple

import triton
import triton.language as tl

from ..layout import PackedMatrix
from . import entry
from .memory import Lookup, View, adjoint, either, view
from .panels import (
    Panel,
    cropped,
    drain,
    fill,
    last_rows,
    panel_of,
    seat_rows,
    set_diagonal,
)
from .passes import exchange, times_inverse, with_bit
from .pivots import end_list, pivot_rows
from .scores import Best


class _Division(NamedTuple):
    """The ``first`` and ``last`` pivots and the ``peak`` coefficient are squared moduli."""

    turn: tl.tensor
    taken: tl.tensor
    largest: Best
    first: tl.tensor
    last: tl.tensor
    peak: tl.tensor


@triton.jit
def _divide(panel: Panel, count: tl.tensor, NEGLIGIBLE: tl.constexpr) -> _Division:
    """Divide the panel by its ``count`` seated rows, with complete pivoting.

    A singular core stops it early, at a turn of at most ``count``.
    """
    zero = tl.full((), 0, panel.data.dtype.element_ty)
    turn, seat, taken, best = 0, -1, tl.full((), 0, tl.int64), Best(zero, 0 * count)
    first, last, peak, goes = zero, zero, zero, count > 0
    while goes:
        best, size = exchange(panel, turn, best.place, seat, taken, turn < count)
        goes = (turn < count) & (best.score > tl.full((), NEGLIGIBLE, zero.dtype))
        if goes:
            first, last = tl.maximum(first, best.score), best.score
            seat = tl.load(panel.seats + best.place // panel.width)
            taken = with_bit(taken, seat)
        turn, peak = turn + 1, tl.maximum(peak, size)
    return _Division(turn, taken, best, first, last, peak)


@triton.jit
def _phase(
    room: Panel,
    core_room: Panel,
    a: View,
    rows: Lookup,
    columns: Lookup,
    budget: tl.tensor,
    limit: tl.tensor,
    EPS: tl.constexpr,
    NEGLIGIBLE: tl.constexpr,
) -> tl.tensor:
    """Swap rows, from fresh coefficients, until they look dominant. Returns the swaps."""
    k, everything = rows.count, Lookup(rows.indices, 0 * rows.count)
    panel = cropped(room, a.rows, k)
    fill(panel, a, everything, columns)
    count, divided = seat_rows(panel, rows), panel
    # A product costs a third of what as many steps do, so a long panel is multiplied by B⁻¹.
    is_long = panel.height > core_room.height
    if is_long:
        divided = core_room
        fill(divided, a, rows, columns)
        set_diagonal(divided, 0 * k, k, 0, count, 1)
        t = tl.arange(0, 128)
        tl.store(divided.seats + t, tl.where(t < count, t, -1), t < divided.height)
        tl.debug_barrier()
    division = _divide(divided, count, NEGLIGIBLE)
    turn, largest, swaps = division.turn, division.largest, 0
    if is_long:
        turn, largest = 1, times_inverse(panel, divided, division.turn, k)
    # Swaps for less than the rounding of the coefficients would never end.
    noise = 1 + 4 * EPS * tl.sqrt(division.first) / tl.sqrt(division.last)
    limit = tl.where(division.turn > count, tl.maximum(noise * noise, limit), float("inf"))
    while (swaps < budget) & (largest.score > limit):
        seat = largest.place % panel.width
        tl.store(rows.indices + seat, largest.place // panel.width)
        largest, _ = exchange(panel, turn + swaps, largest.place, seat, division.taken, False)
        swaps += 1
    tl.debug_barrier()
    return swaps


@entry
def greedy_maxvol(
    work: tl.tensor,
    seats: tl.tensor,
    down: tl.int32,
    across: tl.int32,
    matrices: PackedMatrix,
    sketches: PackedMatrix,
    all_rows: tl.tensor,
    all_columns: tl.tensor,
    counts: tl.tensor,
    rank: tl.int32,
    phase_length: tl.int32,
    steps: tl.int32,
    completes: tl.int32,
    level: tl.float32,
    squared_limit: tl.float64,
    EPS: tl.constexpr,
    NEGLIGIBLE: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Start from the pivots of a sketch of Aᴴ, or without one from the given indices.

    ``phase_length`` and ``steps`` are those of a ``Schedule``. ``counts`` gets swaps and phases.
    """
    item = tl.program_id(0)
    room, a = panel_of(work, seats, down, across, item, ROWS, COLUMNS), view(matrices, item)
    core_room = last_rows(room, 2 * rank, rank)
    rows, columns = all_rows + item.to(tl.int64) * rank, all_columns + item.to(tl.int64) * rank
    sketch, everything, count = view(sketches, item), Lookup(rows, 0 * rank), rank
    for stage in range(tl.where(sketch.rows > 0, 2, 0)):
        source, found = either(stage == 0, sketch, a), tl.where(stage == 0, columns, rows)
        panel = cropped(room, source.rows, tl.where(stage == 0, sketch.columns, rank))
        fill(panel, source, everything, Lookup(columns, stage * rank))
        count = pivot_rows(panel, found, count, tl.where(stage == 0, level, 0), NEGLIGIBLE)
        tl.debug_barrier()
        end_list(found, count, rank, False)
    end_list(columns, count, rank, False)
    limit = tl.full((), squared_limit, work.dtype.element_ty)
    phase, dominant_sides, swaps = 0, 0, 0
    while (dominant_sides < 2) & (phase * phase_length < steps):
        budget, on_rows = tl.minimum(phase_length, steps - phase * phase_length), phase % 2 == 0
        chosen = Lookup(tl.where(on_rows, rows, columns), rank)
        fixed = Lookup(tl.where(on_rows, columns, rows), rank)
        source = either(on_rows, a, adjoint(a))
        made = _phase(room, core_room, source, chosen, fixed, budget, limit, EPS, NEGLIGIBLE)
        dominant_sides = tl.where(made == 0, dominant_sides + 1, (made < budget).to(tl.int32))
        swaps += made
        phase += 1
    for side in range(2 * completes):
        end_list(tl.where(side == 0, rows, columns), count, rank, True)
    tl.store(counts + 2 * item, swaps)
    tl.store(counts + 2 * item + 1, phase)


@entry
def coefficients(
    work: tl.tensor,
    seats: tl.tensor,
    down: tl.int32,
    across: tl.int32,
    matrices: PackedMatrix,
    all_rows: tl.tensor,
    all_columns: tl.tensor,
    out: PackedMatrix,
    errors: tl.tensor,
    rank: tl.int32,
    EPS: tl.constexpr,
    NEGLIGIBLE: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """A[:, columns] B⁻¹ with B⁻¹ below it, and their rounding for each unit of ‖B⁻¹‖."""
    item = tl.program_id(0)
    room, a = panel_of(work, seats, down, across, item, ROWS, COLUMNS), view(matrices, item)
    rows, columns = all_rows + item.to(tl.int64) * rank, all_columns + item.to(tl.int64) * rank
    panel = cropped(room, a.rows, rank, rank)
    fill(panel, a, Lookup(rows, 0 * rank), Lookup(columns, rank))
    count = seat_rows(panel, Lookup(rows, rank))
    set_diagonal(panel, 0 * rank, a.rows, 0, count, 1)
    division = _divide(panel, count, NEGLIGIBLE)
    drain(panel, division.turn, view(out, item, True), division.taken)
    growth = tl.maximum(division.peak / tl.maximum(division.largest.score, 1), 1)
    error = 4 * EPS * tl.sqrt(division.first * count * growth)
    tl.store(errors + item, tl.where((division.turn > count) | (count == 0), error, float("inf")))
