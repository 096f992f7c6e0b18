"""MaxVol and RectMaxVol on a tall matrix, whose rows ``parts`` programs share.

After a pass each program stores its best as a *candidate*. Before the next pass every program reads
all candidates and finds the same best one. So a launch makes one pass, and no program waits for
another. A single program makes all passes in one launch.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..layout import PackedMatrix
from . import entry
from .memory import Lookup, looked_up, view
from .panels import cropped, drain, fill, panel_of, part_of, seat_row, seat_rows
from .passes import exchange, project, with_bit
from .scores import Best, argmax


class Ballot(NamedTuple):
    """For each of two turns and each part: a candidate's score, a sum, and its place."""

    numbers: tl.tensor
    places: tl.tensor
    parts: tl.tensor


@triton.jit
def _ballot(numbers: tl.tensor, places: tl.tensor, item: tl.tensor, parts: tl.tensor) -> Ballot:
    return Ballot(numbers + 4 * item * parts, places + 2 * item * parts, parts)


@triton.jit
def _cast(ballot: Ballot, turn: tl.tensor, best: Best, total: tl.tensor) -> None:
    at = turn % 2 * ballot.parts + tl.program_id(0) % ballot.parts
    tl.store(ballot.numbers + 2 * at, best.score)
    tl.store(ballot.numbers + 2 * at + 1, total)
    tl.store(ballot.places + at, best.place)
    tl.debug_barrier()


@triton.jit
def _count(ballot: Ballot, turn: tl.tensor, PARTS: tl.constexpr) -> tl.tuple:
    """The best candidate, and the sum over the parts."""
    each = tl.arange(0, PARTS)
    at, exists = turn % 2 * ballot.parts + each, each < ballot.parts
    scores = tl.load(ballot.numbers + 2 * at, exists, float("-inf"))
    best = argmax(scores, tl.load(ballot.places + at, exists, 0))
    return best, tl.sum(tl.load(ballot.numbers + 2 * at + 1, exists, 0))


@entry
def append_rows(
    work: tl.tensor,
    seats: tl.tensor,
    down: tl.int32,
    across: tl.int32,
    numbers: tl.tensor,
    places: tl.tensor,
    counters: tl.tensor,
    bounds: tl.tensor,
    parts: tl.int32,
    tiles: tl.int32,
    begins: tl.int32,
    passes: tl.int32,
    matrices: PackedMatrix,
    given: tl.tensor,
    given_count: tl.int32,
    all_rows: tl.tensor,
    min_rows: tl.int32,
    max_rows: tl.int32,
    threshold: tl.float64,
    NEGLIGIBLE: tl.constexpr,
    PARTS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Append the longest row to the ``given`` ones, again and again.

    With none given this is Gram–Schmidt, until the residual is ``threshold`` times ‖A‖². Otherwise
    it is Algorithm 2 on a W whose given rows have orthonormal columns, until no squared length is
    above ``threshold``. Each step keeps those columns orthonormal, so a row's length is that of
    its coefficients. A program's ``counters`` are its turn, its rows, and whether it is done.
    """
    DTYPE: tl.constexpr = work.dtype.element_ty
    program = tl.program_id(0)
    item, part, grows = program // parts, program % parts, given_count > 0
    a, ballot = view(matrices, item), _ballot(numbers, places, item, parts)
    panel = cropped(panel_of(work, seats, down, across, item, ROWS, COLUMNS), a.rows, a.columns)
    panel, rows = part_of(panel, part, tiles), all_rows + item.to(tl.int64) * max_rows
    turn, count, is_done = 0, 0, tl.full((), 0, tl.int1)
    bound = tl.full((), threshold, DTYPE)
    if begins:
        start = Lookup(given + item.to(tl.int64) * given_count, given_count)
        fill(panel, a, Lookup(given, 0 * parts), Lookup(given, 0 * parts))
        count = seat_rows(panel, start)
        for first in range(0, tl.where(part == 0, max_rows, 0), 1024):
            t = first + tl.arange(0, 1024)
            tl.store(rows + t, tl.where(grows, looked_up(start, t), -1), t < max_rows)
        tl.debug_barrier()
    else:
        turn, count = tl.load(counters + 3 * program), tl.load(counters + 3 * program + 1)
        bound = tl.load(bounds + program)
    stop = turn + passes
    while (turn < stop) & ~is_done:
        pivot, factor = panel.start, tl.full((), 0, DTYPE)
        if turn > 0:
            best, energy = _count(ballot, turn, PARTS)
            if (turn == 1) & ~grows:
                bound = tl.maximum(
                    energy * tl.full((), threshold, DTYPE), tl.full((), NEGLIGIBLE, DTYPE)
                )
            is_due = tl.where(grows, (best.score > bound) | (count < min_rows), energy > bound)
            is_done = ~is_due | (count >= max_rows) | (best.score < 0)
            if ~is_done:
                root = tl.sqrt(1 + best.score)
                factor = 1 / tl.where(grows, root * (root + 1), best.score)
                pivot = best.place
                tl.store(rows + count, pivot, part == 0)
                seat_row(panel, pivot, count)
                count += 1
        if ~is_done:
            longest, total = project(panel, turn, pivot, factor, count)
            turn += 1
            _cast(ballot, turn, longest, total)
    tl.debug_barrier()
    tl.store(counters + 3 * program, turn)
    tl.store(counters + 3 * program + 1, count)
    tl.store(counters + 3 * program + 2, is_done)
    tl.store(bounds + program, bound)


@entry
def swap_rows(
    work: tl.tensor,
    seats: tl.tensor,
    down: tl.int32,
    across: tl.int32,
    numbers: tl.tensor,
    places: tl.tensor,
    counters: tl.tensor,
    peaks: tl.tensor,
    parts: tl.int32,
    tiles: tl.int32,
    begins: tl.int32,
    passes: tl.int32,
    matrices: PackedMatrix,
    all_rows: tl.tensor,
    all_taken: tl.tensor,
    out: PackedMatrix,
    swaps: tl.tensor,
    converged: tl.tensor,
    bounds: tl.tensor,
    max_swaps: tl.int32,
    squared_limit: tl.float64,
    NEGLIGIBLE: tl.constexpr,
    PARTS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Divide A by the rows that ``append_rows`` has seated, swap, and store the coefficients.

    ``peaks`` gets the largest squared coefficient on the way, or infinity for a singular core.
    """
    DTYPE: tl.constexpr = work.dtype.element_ty
    program = tl.program_id(0)
    item, part = program // parts, program % parts
    a, ballot = view(matrices, item), _ballot(numbers, places, item, parts)
    panel = cropped(panel_of(work, seats, down, across, item, ROWS, COLUMNS), a.rows, a.columns)
    panel, rows = part_of(panel, part, tiles), all_rows + item.to(tl.int64) * a.columns
    count, turn, is_done = tl.load(counters + 3 * program + 1), 0, tl.full((), 0, tl.int1)
    taken, peak = tl.full((), 0, tl.int64), tl.full((), 0, DTYPE)
    if begins:
        fill(panel, a, Lookup(rows, 0 * parts), Lookup(rows, 0 * parts))
    else:
        turn, is_done = tl.load(counters + 3 * program), tl.load(counters + 3 * program + 2) != 0
        taken, peak = tl.load(all_taken + program), tl.load(peaks + program)
    stop = turn + passes
    while (turn < stop) & ~is_done:
        place, seat = panel.start * panel.width, -1
        if turn > 0:
            best, _ = _count(ballot, turn, PARTS)
            place = best.place
            if turn <= count:
                seat = tl.load(panel.seats + place // panel.width)
                taken = with_bit(taken, seat)
                peak = tl.where(best.score > tl.full((), NEGLIGIBLE, DTYPE), peak, float("inf"))
            else:
                is_dominant = best.score <= tl.full((), squared_limit, DTYPE)
                is_done = is_dominant | (turn - count > max_swaps) | (peak == float("inf"))
                seat = place % panel.width
                tl.store(rows + seat, place // panel.width, ~is_done & (part == 0))
                tl.store(swaps + item, turn - count - 1, is_done & (part == 0))
                tl.store(converged + item, is_dominant, is_done & (part == 0))
                tl.store(bounds + item, tl.sqrt(tl.maximum(best.score, 1)), is_done & (part == 0))
        if is_done:
            drain(panel, turn, view(out, item, True), taken)
        else:
            largest, size = exchange(panel, turn, place, seat, taken, turn < count)
            peak = tl.maximum(peak, size)
            turn += 1
            _cast(ballot, turn, largest, size)
    tl.debug_barrier()
    tl.store(counters + 3 * program, turn)
    tl.store(counters + 3 * program + 2, is_done)
    tl.store(all_taken + program, taken)
    tl.store(peaks + program, peak)
