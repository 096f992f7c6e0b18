"""Algorithm 1, a program for each matrix. An index of -1 is an empty slot."""

import triton
import triton.language as tl

from ..layout import PackedMatrix
from . import entry
from .memory import Lookup, adjoint, either, looked_up, view
from .panels import Panel, cropped, drain, fill, panel_of, seat_row, seat_rows, set_diagonal
from .passes import exchange, project, with_bit


@triton.jit
def _pivot_rows(
    panel: Panel,
    rows: tl.tensor,
    count: tl.tensor,
    level: tl.tensor,
    NEGLIGIBLE: tl.constexpr,
) -> tl.tensor:
    """Store up to ``count`` rows, each the farthest from those before. Returns how many.

    It stops at ``level`` times the length of the first.
    """
    DTYPE: tl.constexpr = panel.data.dtype.element_ty
    found = seat_rows(panel, Lookup(rows, 0 * count))
    longest, _ = project(panel, found, found, tl.full((), 0, DTYPE), found)
    floor = tl.maximum(longest.score * level * level, tl.full((), NEGLIGIBLE, DTYPE))
    while (found < count) & (longest.score > floor):
        tl.store(rows + found, longest.place)
        seat_row(panel, longest.place, found)
        longest, _ = project(panel, found + 1, longest.place, 1 / longest.score, found)
        found += 1
    return found


@triton.jit
def _divide_and_swap(
    panel: Panel,
    rows: Lookup,
    budget: tl.tensor,
    limit: tl.tensor,
    EPS: tl.constexpr,
    NEGLIGIBLE: tl.constexpr,
) -> tl.tuple:
    """Divide the panel by its ``rows``, with complete pivoting, and swap until they are dominant.

    Returns the turn, the swaps, the columns that hold coefficients, and a bound on the rounding of
    the coefficients for each unit of ‖B⁻¹‖. That is infinite if the core is singular.
    """
    DTYPE: tl.constexpr = panel.data.dtype.element_ty
    count, zero = seat_rows(panel, rows), tl.full((), 0, DTYPE)
    turn, place, seat, taken = 0, 0, -1, tl.full((), 0, tl.int64)
    first, last, peak, largest, goes = zero, zero, zero, zero, count > 0
    while goes:
        eliminates = turn < count
        best, size = exchange(panel, turn, place, seat, taken, eliminates)
        place, largest, peak = best.place, best.score, tl.maximum(peak, size)
        if eliminates:
            first, last = tl.maximum(first, largest), largest
            goes = largest > tl.full((), NEGLIGIBLE, DTYPE)
            seat = tl.load(panel.seats + place // panel.width)
            taken = with_bit(taken, seat)
        else:
            # Swaps for less than the rounding of the coefficients would never end.
            noise = 1 + 4 * EPS * tl.sqrt(first) / tl.sqrt(last)
            goes = (turn - count < budget) & (largest > tl.maximum(noise * noise, limit))
            seat = place % panel.width
            tl.store(rows.indices + seat, place // panel.width, goes)
        turn += 1
    tl.debug_barrier()
    growth = tl.maximum(peak / tl.maximum(largest, 1), 1)
    error = tl.where(turn > count, 4 * EPS * tl.sqrt(first * count * growth), float("inf"))
    return turn, tl.maximum(turn - count - 1, 0), taken, tl.where(count > 0, error, 0)


@triton.jit
def _end_list(indices: tl.tensor, count: tl.tensor, rank: tl.tensor, completes: tl.tensor) -> None:
    """Empty the slots from ``count`` on, or give them the smallest unused numbers."""
    t = tl.arange(0, 64)
    found = tl.load(indices + t, t < count, -1).to(tl.int32)
    for slot in range(count, tl.where(completes, rank, count)):
        is_used = tl.max((t[:, None] == found[None, :]).to(tl.int32), 1) > 0
        found = tl.where(t == slot, tl.min(tl.where(is_used, 64, t)), found)
    tl.debug_barrier()
    tl.store(indices + t, found, t < rank)
    tl.debug_barrier()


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
    rows, columns = all_rows + item.to(tl.int64) * rank, all_columns + item.to(tl.int64) * rank
    sketch, everything, count = view(sketches, item), Lookup(rows, 0 * rank), rank
    for stage in range(tl.where(sketch.rows > 0, 2, 0)):
        source, found = either(stage == 0, sketch, a), tl.where(stage == 0, columns, rows)
        panel = cropped(room, source.rows, tl.where(stage == 0, sketch.columns, rank))
        fill(panel, source, everything, Lookup(columns, stage * rank))
        count = _pivot_rows(panel, found, count, tl.where(stage == 0, level, 0), NEGLIGIBLE)
        _end_list(found, count, rank, False)
    _end_list(columns, count, rank, False)
    limit = tl.full((), squared_limit, work.dtype.element_ty)
    phase, dominant_sides, swaps = 0, 0, 0
    while (dominant_sides < 2) & (phase * phase_length < steps):
        budget, on_rows = tl.minimum(phase_length, steps - phase * phase_length), phase % 2 == 0
        source = either(on_rows, a, adjoint(a))
        panel = cropped(room, source.rows, rank)
        fill(panel, source, everything, Lookup(tl.where(on_rows, columns, rows), rank))
        chosen = Lookup(tl.where(on_rows, rows, columns), rank)
        _, made, _, _ = _divide_and_swap(panel, chosen, budget, limit, EPS, NEGLIGIBLE)
        dominant_sides = tl.where(made == 0, dominant_sides + 1, (made < budget).to(tl.int32))
        swaps += made
        phase += 1
    for side in range(2 * completes):
        _end_list(tl.where(side == 0, rows, columns), count, rank, True)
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
    panel = Panel(
        room.data,
        room.seats,
        room.height,
        room.width,
        room.start,
        room.stop,
        a.rows,
        room.i,
        room.j,
    )
    fill(panel, a, Lookup(rows, 0 * rank), Lookup(columns, rank))
    count = tl.sum((looked_up(Lookup(rows, rank), tl.arange(0, 64)) >= 0).to(tl.int32))
    set_diagonal(panel, 0 * rank, a.rows, 0, count, 1)
    limit = tl.full((), 1, work.dtype.element_ty)
    turn, _, taken, error = _divide_and_swap(panel, Lookup(rows, rank), 0, limit, EPS, NEGLIGIBLE)
    drain(panel, turn, view(out, item, True), taken)
    tl.store(errors + item, error)
