"""The method "gram", as in ``select.gram``.

A *side* is the rows of one matrix, or those of its adjoint; side s belongs to item s // 2. Each
has a real matrix, which is its fold or its own numbers. It also has ``rank`` picks, ``length``
shares and diagonal entries, and two halves for its Gram matrix, which is padded to whole squares.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..layout import PackedMatrix
from . import entry
from .memory import Lookup, View, adjoint, either, load, load_components, store_components, view
from .panels import cropped, panel_of, read_seats, seat_row, seat_rows, write
from .pivots import end_list, pivot_rows
from .products import centred_hash
from .quaternions import scaled
from .scores import Best, argmax, no_best, running_best


@triton.jit
def _side(matrices: PackedMatrix, side: tl.tensor) -> View:
    a = view(matrices, side // 2)
    return either(side % 2 == 0, a, adjoint(a))


@triton.jit
def _real_matrix(
    folds: PackedMatrix, a: View, side: tl.tensor, width: tl.tensor, NARROW: tl.constexpr
) -> View:
    """That of the side A, in the corner of its item of ``folds``."""
    x = view(folds, side)
    columns = tl.where(
        a.columns <= NARROW, a.columns * (4 - a.first_component), tl.minimum(a.columns, width)
    )
    return View(
        x.origin, a.rows, columns, x.row_stride, x.column_stride,
        x.component_stride, x.first_component, x.real_factor, x.vector_factor,
    )  # fmt: skip


@triton.jit
def _sign(j: tl.tensor, component: tl.tensor, DTYPE: tl.constexpr) -> tl.tensor:
    return tl.where(centred_hash(4 * j + component, DTYPE) > 0, 1, -1).to(DTYPE)


@triton.jit
def _fold(a: View, x: View, NARROW: tl.constexpr, DETAIL: tl.constexpr) -> None:
    """Fill the real X. For a narrow A, each run is one number."""
    DTYPE: tl.constexpr = a.real_factor.dtype
    is_narrow, count = a.columns <= NARROW, 4 - a.first_component
    for left in range(0, x.columns, 32):
        t = left + tl.arange(0, 32)[None, :]
        begin = tl.where(is_narrow, t // count, t * a.columns // x.columns)
        length = tl.where(is_narrow, 1, (t + 1) * a.columns // x.columns - begin)
        longest, signs = tl.max(length), tl.full(t.shape, 0, DTYPE)
        for step in range(3 * longest):
            signs += tl.where(step // 3 < length, _sign(begin + step // 3, 1 + step % 3, DTYPE), 0)
        numbers = (3 * length).to(DTYPE)
        level = 1 / tl.sqrt(numbers) - DETAIL * signs / numbers
        for top in range(0, a.rows, 64):
            i = top + tl.arange(0, 64)[:, None]
            total = tl.full((64, 32), 0, DTYPE)
            for step in range(count * longest):
                j, component = begin + step // count, a.first_component + step % count
                weight = level + DETAIL * _sign(j, component, DTYPE)
                weight = tl.where(is_narrow, (t % count == step).to(DTYPE), weight)
                total += load_components(a, i, j, component) * tl.where(
                    j < begin + length, weight, 0
                )
            store_components(x, i, t, 3, total)
    tl.debug_barrier()


@triton.jit
def _list_of(picks: tl.tensor, side: tl.tensor, batch: tl.tensor, rank: tl.tensor) -> tl.tensor:
    """All lists of rows come first, and then those of columns."""
    return picks + (side % 2 * batch + side // 2).to(tl.int64) * rank


@triton.jit
def _gram_of(grams: tl.tensor, a: View, side: tl.tensor, SQUARE: tl.constexpr) -> tl.tuple:
    """Where the first half starts, and its padded size."""
    size, other = tl.cdiv(a.rows, SQUARE) * SQUARE, tl.cdiv(a.columns, SQUARE) * SQUARE
    item = (side // 2).to(tl.int64)
    return grams + 2 * (item * (size * size + other * other) + side % 2 * other * other), size


@triton.jit
def _inner_products(a: View, i: tl.tensor, others: tl.tensor) -> tl.tensor:
    """Of rows ``i`` and ``others`` of a real matrix."""
    total = tl.full((i.shape[0], 64), 0, a.real_factor.dtype)
    for left in range(0, a.columns, 64):
        j = left + tl.arange(0, 64)[None, :]
        total += load_components(a, i, j, 3) * load_components(a, others, j, 3)
    return tl.sum(total, 1, keep_dims=True)


@entry
def fold(
    matrices: PackedMatrix,
    folds: PackedMatrix,
    width: tl.int32,
    picks: tl.tensor,
    shares: tl.tensor,
    batch: tl.int32,
    rank: tl.int32,
    length: tl.int32,
    NARROW: tl.constexpr,
    DETAIL: tl.constexpr,
    NEGLIGIBLE: tl.constexpr,
) -> None:
    """Fold each side, pick its longest row, and store how much of that each row holds."""
    side = tl.program_id(0).to(tl.int64)
    whole, lane = _side(matrices, side), tl.arange(0, 64)[:, None]
    a = _real_matrix(folds, whole, side, width, NARROW)
    _fold(whole, a, NARROW, DETAIL)
    best = no_best(tl.full(lane.shape, 0, a.real_factor.dtype))
    for top in range(0, a.rows, 64):
        best = running_best(best, _inner_products(a, top + lane, top + lane), top + lane)
    longest = argmax(best.score, best.place)
    tl.store(_list_of(picks, side, batch, rank), longest.place)
    is_zero = longest.score < tl.full((), NEGLIGIBLE, longest.score.dtype)
    for top in range(0, a.rows, 64):
        i = top + lane
        share = tl.where(is_zero, 0, _inner_products(a, i, longest.place) / longest.score)
        tl.store(shares + side * length + i, share)


@entry
def gram_tiles(
    matrices: PackedMatrix,
    folds: PackedMatrix,
    width: tl.int32,
    picks: tl.tensor,
    shares: tl.tensor,
    grams: tl.tensor,
    diagonals: tl.tensor,
    batch: tl.int32,
    rank: tl.int32,
    length: tl.int32,
    NARROW: tl.constexpr,
    SQUARE: tl.constexpr,
) -> None:
    """The Gram matrix of what the longest row leaves of the others, a program for each square."""
    program, across = tl.program_id(0), length // SQUARE
    side = (program // (across * across)).to(tl.int64)
    top, left = program // across % across * SQUARE, program % across * SQUARE
    whole = _side(matrices, side)
    a = _real_matrix(folds, whole, side, width, NARROW)
    gram, size = _gram_of(grams, whole, side, SQUARE)
    if (top < size) & (left < size):
        i, j = top + tl.arange(0, SQUARE)[:, None], left + tl.arange(0, SQUARE)[None, :]
        longest, line = tl.load(_list_of(picks, side, batch, rank)).to(tl.int32), side * length
        of_i, of_j = tl.load(shares + line + i), tl.load(shares + line + j)
        total = tl.full((SQUARE, SQUARE), 0, of_i.dtype)
        for start in range(0, a.columns, 16):
            p = start + tl.arange(0, 16)
            x = load_components(a, i, p[None, :], 3)
            x -= of_i * load_components(a, longest, p[None, :], 3)
            y = load_components(a, j, p[:, None], 3)
            y -= of_j * load_components(a, longest, p[:, None], 3)
            total = tl.dot(x, y, total, input_precision="ieee", out_dtype=total.dtype)
        tl.store(gram + (i * size + j), total)
        tl.store(diagonals + line + i + 0 * j, total, i == j)


class _Exchange(NamedTuple):
    """One row is swept in and then another out, either of which may be -1.

    The matrix loses the rows and columns of both, and then ``first`` u uᵀ + ``second`` v vᵀ.
    """

    taken: tl.tensor
    freed: tl.tensor
    of_taken: tl.tensor
    of_freed: tl.tensor
    along: tl.tensor
    first: tl.tensor
    second: tl.tensor


@triton.jit
def _exchange(old: tl.tensor, size: tl.tensor, taken: tl.tensor, freed: tl.tensor) -> _Exchange:
    of_taken, of_freed = old + tl.maximum(taken, 0) * size, old + tl.maximum(freed, 0) * size
    first = tl.where(taken >= 0, 1 / tl.load(of_taken + tl.maximum(taken, 0)), 0)
    shared = tl.where(freed == taken, -1, tl.load(of_taken + tl.maximum(freed, 0)))
    pivot = tl.load(of_freed + freed, (freed >= 0) & (freed != taken), 0) - first * shared * shared
    second = tl.where(freed >= 0, 1 / pivot, 0)
    return _Exchange(taken, freed, of_taken, of_freed, first * shared, first, second)


@triton.jit
def _entries(step: _Exchange, j: tl.tensor) -> tl.tuple:
    """At ``j``: 1 where the old matrix stays, u, and v."""
    is_taken, is_freed = j == step.taken, j == step.freed
    u = tl.where(is_taken, -1, tl.load(step.of_taken + j))
    v = tl.where(is_taken | (step.freed == step.taken), 0, tl.load(step.of_freed + j))
    stays = tl.where(is_taken | is_freed, 0, 1).to(u.dtype)
    return stays, tl.where(is_freed, 0, u), tl.where(is_freed, 1, v - step.along * u)


@triton.jit
def _sweep(
    old: tl.tensor,
    new: tl.tensor,
    size: tl.tensor,
    seats: tl.tensor,
    diagonal: tl.tensor,
    step: _Exchange,
    EXPLAINED: tl.constexpr,
    FLOOR: tl.constexpr,
    SQUARE: tl.constexpr,
) -> Best:
    """Write the new matrix, and return the free row with the largest gain."""
    ROWS: tl.constexpr = SQUARE // 2
    zero = tl.full((ROWS, 1), 0, old.dtype.element_ty)
    best = no_best(zero)
    for top in range(0, size, ROWS):
        i = top + tl.arange(0, ROWS)[:, None]
        stays_i, u_i, v_i = _entries(step, i)
        first, second = u_i * step.first, v_i * step.second
        energy = tl.full((ROWS, SQUARE), 0, zero.dtype)
        for left in range(0, size, SQUARE):
            j = left + tl.arange(0, SQUARE)[None, :]
            stays_j, u_j, v_j = _entries(step, j)
            tile = tl.load(old + (i * size + j)) * stays_i * stays_j - first * u_j - second * v_j
            tl.store(new + (i * size + j), tile)
            energy += tl.where(tl.load(seats + j) < 0, tile * tile, 0)
        square = tl.load(old + i * (size + 1)) * stays_i - first * u_i - second * v_i
        floor = tl.maximum(tl.load(diagonal + i) * EXPLAINED, tl.full((), FLOOR, zero.dtype))
        is_open = (tl.load(seats + i) < 0) & (square > floor)
        gains = tl.where(is_open, tl.sum(energy, 1, keep_dims=True) / square, 0)
        best = running_best(best, gains, i)
    tl.debug_barrier()
    return argmax(best.score, best.place)


@entry
def pick_rows(
    work: tl.tensor,
    seats: tl.tensor,
    down: tl.int32,
    across: tl.int32,
    matrices: PackedMatrix,
    row_sketches: PackedMatrix,
    column_sketches: PackedMatrix,
    all_picks: tl.tensor,
    grams: tl.tensor,
    diagonals: tl.tensor,
    batch: tl.int32,
    rank: tl.int32,
    length: tl.int32,
    EXPLAINED: tl.constexpr,
    FLOOR: tl.constexpr,
    PREFERENCE: tl.constexpr,
    NEGLIGIBLE: tl.constexpr,
    SQUARE: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """The greedy picks and their exchanges, a program for each side.

    Pivots on a sketch then replace the picks that depend on the others over the quaternions. They
    see each pick ``PREFERENCE`` times as long as it is, and so keep the rest.
    """
    side = tl.program_id(0)
    room = panel_of(work, seats, down, across, side, ROWS, COLUMNS)
    picks = _list_of(all_picks, side, batch, rank)
    gram, size = _gram_of(grams, _side(matrices, side), side, SQUARE)
    diagonal, taken = diagonals + side.to(tl.int64) * length, 0 * rank - 1
    seat_rows(room, Lookup(picks, 1 + 0 * rank))
    for step in range(2 * (rank - 1)):
        slot = 1 + step % (rank - 1)
        freed = tl.load(picks + slot, step >= rank - 1, -1).to(tl.int32)
        seat_row(room, freed, -1)
        old, new = gram + step % 2 * size * size, gram + (1 - step % 2) * size * size
        exchange = _exchange(old, size, taken, freed)
        best = _sweep(old, new, size, room.seats, diagonal, exchange, EXPLAINED, FLOOR, SQUARE)
        taken = tl.where(best.score > 0, best.place, -1)
        tl.store(picks + slot, taken)
        seat_row(room, taken, slot)
    sketch = either(side % 2 == 0, view(row_sketches, side // 2), view(column_sketches, side // 2))
    panel = cropped(room, sketch.rows, sketch.columns)
    for top in range(0, panel.height, ROWS):
        i, weights = top + panel.i, tl.where(read_seats(panel, top) >= 0, PREFERENCE, 1)
        for left in range(0, panel.width, COLUMNS):
            j = left + panel.j
            write(panel, 0 * top, i, j, scaled(load(sketch, i, j), weights))
    tl.debug_barrier()
    count = pivot_rows(panel, picks, rank, 0, NEGLIGIBLE)
    tl.debug_barrier()
    end_list(picks, count, rank, True)
