"""Steps of MaxVol and RectMaxVol on a tall matrix, a launch each.

Each of an item's ``parts`` programs owns ``span`` rows, and stores its best as a candidate. In the
next launch every program reads them all and finds the same best one, so none waits for another.
"""

import triton
import triton.language as tl

from ..layout import Candidates, Matrix
from .memory import load, store
from .passes import swap_row, take_row
from .quaternions import hamilton, minus, plus, scaled, scaled_conjugate, squares, summed
from .scores import Best, argmax, no_best, running_best


@triton.jit
def _own_rows(a: Matrix, parts: tl.tensor, span: tl.tensor) -> tl.tuple:
    """This program's item, its part of that, and the range of its rows."""
    item, part = tl.program_id(0) // parts, tl.program_id(0) % parts
    return item, part, part * span, tl.minimum(part * span + span, a.rows)


@triton.jit
def _best_candidate(
    candidates: Candidates, item: tl.tensor, parts: tl.tensor, PARTS: tl.constexpr
) -> tl.tuple:
    """The best candidate, and the part that it is in."""
    each = tl.arange(0, PARTS)
    best = argmax(
        tl.load(candidates.scores + item * parts + each, each < parts, float("-inf")), each
    )
    return Best(best.score, tl.load(candidates.rows + item * parts + best.place)), best.place


@triton.jit
def _store_candidate(candidates: Candidates, best: Best) -> None:
    tl.store(candidates.scores + tl.program_id(0), best.score)
    tl.store(candidates.rows + tl.program_id(0), best.place)


@triton.jit
def _raise_peak(peaks: tl.tensor, largest: Best) -> None:
    peak = tl.load(peaks + tl.program_id(0))
    tl.debug_barrier()
    tl.store(peaks + tl.program_id(0), tl.maximum(peak, largest.score))


@triton.jit(do_not_specialize=["slot"])
def pivot_step(
    residual: Matrix,
    coefficients: Matrix,
    last: Candidates,
    last_entries: Matrix,
    following: Candidates,
    following_entries: Matrix,
    floors: tl.tensor,
    peaks: tl.tensor,
    rows: tl.tensor,
    slot: tl.tensor,
    parts: tl.tensor,
    span: tl.tensor,
    PARTS: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """Give ``slot`` to the longest residual, unless only rounding is left.

    A candidate's two ``entries`` are copies of its residual and its coefficients, since its owner
    overwrites both while the others read them.
    """
    item, part, start, stop = _own_rows(residual, parts, span)
    best, source = _best_candidate(last, item, parts, PARTS)
    each, j = tl.arange(0, PARTS), tl.arange(0, WIDTH)[None, :]
    energy = tl.sum(tl.load(last.energies + item * parts + each, each < parts, 0))
    goes = energy > tl.load(floors + item)
    pivot, source = tl.where(goes, best.place, -1), tl.where(goes, source, -1)
    direction = load(last_entries, item, 2 * source, j)
    weights = load(last_entries, item, 2 * source + 1, j)
    longest, largest, energy = take_row(
        residual, coefficients, item, start, stop, pivot, slot, direction, weights,
        j, True, ROWS, WIDTH,
    )  # fmt: skip
    _store_candidate(following, longest)
    tl.store(following.energies + tl.program_id(0), energy)
    store(following_entries, item, 2 * part, j, load(residual, item, longest.place, j))
    store(following_entries, item, 2 * part + 1, j, load(coefficients, item, longest.place, j))
    _raise_peak(peaks, largest)
    tl.store(rows + item * residual.columns + slot, pivot, goes & (part == 0))


@triton.jit
def swap_step(
    coefficients: Matrix,
    last: Candidates,
    last_entries: Matrix,
    following: Candidates,
    following_entries: Matrix,
    limit: tl.tensor,
    peaks: tl.tensor,
    rows: tl.tensor,
    swaps: tl.tensor,
    parts: tl.tensor,
    span: tl.tensor,
    PARTS: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """Swap in the largest coefficient, if its square is above the ``limit``."""
    item, part, start, stop = _own_rows(coefficients, parts, span)
    best, source = _best_candidate(last, item, parts, PARTS)
    goes, j = best.score > tl.load(limit), tl.arange(0, WIDTH)[None, :]
    pivot, source = tl.where(goes, best.place, -1), tl.where(goes, source, -1)
    weights = load(last_entries, item, 2 * source + 1, j)
    slot, largest = swap_row(coefficients, item, start, stop, pivot, weights, ROWS, WIDTH)
    _store_candidate(following, largest)
    store(following_entries, item, 2 * part + 1, j, load(coefficients, item, largest.place, j))
    records = goes & (part == 0)
    made = tl.load(swaps + item, records, 0)
    _raise_peak(peaks, largest)
    tl.store(swaps + item, made + 1, records)
    tl.store(rows + item * coefficients.columns + slot, pivot, records)


@triton.jit(do_not_specialize=["step", "min_rows", "max_rows"])
def append_step(
    w: Matrix,
    lengths: tl.tensor,
    last: Candidates,
    last_inverse: Matrix,
    following: Candidates,
    following_inverse: Matrix,
    limit: tl.tensor,
    reliable: tl.tensor,
    counts: tl.tensor,
    added: tl.tensor,
    step: tl.tensor,
    min_rows: tl.tensor,
    max_rows: tl.tensor,
    parts: tl.tensor,
    span: tl.tensor,
    PARTS: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """Append the longest row if it is due, as the torch kernel does."""
    item, part, start, stop = _own_rows(w, parts, span)
    best, _ = _best_candidate(last, item, parts, PARTS)
    count, floor = tl.load(counts + item) + step, tl.load(reliable + item)
    goes = ((best.score > tl.load(limit)) | (count < min_rows)) & (count < max_rows)
    goes &= ((best.score >= floor) | (floor <= 0)) & (best.score > float("-inf"))
    pivot, j = tl.where(goes, best.place, -1), tl.arange(0, WIDTH)[None, :]
    # u = w G⁻¹ / √d, and G⁻¹ ← G⁻¹ − uᴴ u. Rows of the Hermitian G⁻¹ give the entries of uᴴ.
    row = load(w, item, pivot, j)
    u = scaled(row, 0)
    for top in range(0, w.columns, ROWS):
        i = top + tl.arange(0, ROWS)[:, None]
        u = plus(u, summed(hamilton(load(w, item, pivot, i), load(last_inverse, item, i, j)), 0))
    d = 1 + tl.maximum(tl.sum(u.w * row.w + u.x * row.x + u.y * row.y + u.z * row.z), 0)
    if part == 0:
        for top in range(0, w.columns, ROWS):
            i = top + tl.arange(0, ROWS)[:, None]
            tile = load(last_inverse, item, i, j)
            column = summed(hamilton(tile, scaled_conjugate(row, 1 / d)), 1)
            store(following_inverse, item, i, j, minus(tile, hamilton(column, u)))
        tl.store(added + item, pivot)
    dual = scaled_conjugate(u, 1 / tl.sqrt(d))
    longest = no_best(ROWS, d.dtype)
    for top in range(start, stop, ROWS):
        i = top + tl.arange(0, ROWS)[:, None]
        places = lengths + item.to(tl.int64) * w.rows + i
        left = tl.load(places, i < stop, float("-inf"))
        left -= squares(summed(hamilton(load(w, item, i, j), dual), 1))
        left = tl.where(i == pivot, float("-inf"), left)
        tl.debug_barrier()
        tl.store(places, left, i < stop)
        longest = running_best(longest, left, i)
    _store_candidate(following, argmax(longest.score, longest.place))
