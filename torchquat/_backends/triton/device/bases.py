"""Orthonormal bases and QR, a program for each matrix."""

import triton
import triton.language as tl

from ..layout import PackedMatrix
from . import entry
from .memory import Lookup, adjoint, column_range, either, store, view
from .panels import (
    Panel,
    cropped,
    fill,
    panel_of,
    read,
    read_seats,
    seat_row,
    seat_rows,
    set_diagonal,
    write,
)
from .passes import project
from .quaternions import (
    add_product,
    hamilton,
    largest_component,
    phase,
    real,
    replaced,
    scaled,
    scaled_conjugate,
    squares,
)


@triton.jit
def _squared_length(panel: Panel, turn: tl.tensor, row: tl.tensor, columns: tl.tensor) -> tl.tensor:
    total = tl.full((256,), 0, panel.data.dtype.element_ty)
    for left in range(0, columns, 256):
        j = left + tl.arange(0, 256)
        total += tl.where(
            j < columns, squares(read(panel, turn, row, tl.minimum(j, columns - 1))), 0
        )
    return tl.sum(total)


@entry
def orthonormalize(
    work: tl.tensor,
    seats: tl.tensor,
    down: tl.int32,
    across: tl.int32,
    matrices: PackedMatrix,
    companions: PackedMatrix,
    stacks: PackedMatrix,
    all_rows: tl.tensor,
    row_count: tl.int32,
    all_columns: tl.tensor,
    column_count: tl.int32,
    is_deficient: tl.tensor,
    sides: tl.int32,
    is_damped: tl.int32,
    level: tl.float32,
    NEGLIGIBLE: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Gram–Schmidt with pivots, done twice, turns the stack [X, δI, Y] into [T X, δT, T Y].

    X is A[rows][:, columns], and Y those rows of the companion. With two ``sides``, X is A[rows]
    for one program and Aᴴ[columns] for the next, and their stacks lie side by side. Inner products
    count δT if it ``is_damped``, as ``factor.bases.damped_basis`` explains. Rows beyond the
    numerical rank become zero.
    """
    DTYPE: tl.constexpr = work.dtype.element_ty
    program = tl.program_id(0)
    item, is_first = program // sides, program % sides == 0
    rows = all_rows + item.to(tl.int64) * row_count
    columns = all_columns + item.to(tl.int64) * column_count
    vectors = Lookup(tl.where(is_first, rows, columns), row_count)
    entries, everything = Lookup(columns, (2 - sides) * column_count), Lookup(rows, 0 * sides)
    a = either(is_first, view(matrices, item), adjoint(view(matrices, item)))
    stack = view(stacks, item, True)
    k, n = stack.rows, tl.where(entries.count > 0, entries.count, a.columns)
    stack = column_range(
        stack, tl.where(is_first, 0, a.rows + k), tl.where(sides == 1, stack.columns, n + k)
    )
    panel = cropped(panel_of(work, seats, down, across, program, ROWS, COLUMNS), k, stack.columns)
    fill(panel, a, vectors, entries)
    if stack.columns > n + k:
        fill(panel, view(companions, item), vectors, everything, n + k)
    rank = seat_rows(panel, everything)
    longest, _ = project(panel, rank, rank, tl.full((), 0, DTYPE), rank, rank, n)
    floor = tl.maximum(longest.score * level * level, tl.full((), NEGLIGIBLE, DTYPE))
    damping, counted = tl.where(is_damped != 0, tl.sqrt(floor) / 4, 1), n + is_damped * k
    turn, sizes = rank + 1, tl.full(panel.i.shape, 1, DTYPE)
    set_diagonal(panel, turn, 0, n, k, damping)
    for sweep in range(2):
        seat = 0
        while tl.where(sweep == 0, (seat < k) & (longest.score > floor), seat < rank):
            pivot = longest.place
            if sweep == 0:
                seat_row(panel, pivot, seat)
            else:
                pivot = tl.sum(tl.where(read_seats(panel, 0) == seat, panel.i, 0))
            size = _squared_length(panel, turn, pivot, counted)
            sizes = tl.where(panel.i == pivot, size, sizes)
            if seat + 1 < k:
                longest, _ = project(panel, turn, pivot, 1 / size, seat, counted, n)
                turn += 1
            seat += 1
        rank = seat
    places = read_seats(panel, 0)
    # The spare rows are multiplied by zero, so that NaN stays.
    factors = tl.where(places >= 0, 1 / tl.sqrt(sizes), 0)
    places = tl.where(places >= 0, places, rank - 1 + tl.cumsum((places < 0).to(tl.int32), 0))
    small_values = tl.full((ROWS, COLUMNS), 0, DTYPE)  # ‖δ T‖² counts the singular values below δ
    for left in range(0, panel.width, COLUMNS):
        j = left + panel.j
        tile, in_t = scaled(read(panel, turn, panel.i, j), factors), (j >= n) & (j < n + k)
        small_values += tl.where(in_t, squares(tile), 0)
        store(stack, places, j, scaled(tile, tl.where(in_t, 1 / damping, 1)))
    has_small_values = (is_damped != 0) & (tl.sum(small_values) > 0.5)
    tl.store(is_deficient + item, (rank < k) | has_small_values, is_first)


@entry
def householder_qr(
    work: tl.tensor,
    seats: tl.tensor,
    down: tl.int32,
    across: tl.int32,
    adjoints: PackedMatrix,
    all_q: PackedMatrix,
    r_adjoints: PackedMatrix,
    TINY: tl.constexpr,
    LENGTH: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Reflections from the right turn the stack [Aᴴ; I] into [Rᴴ; Q].

    A has at most ``LENGTH`` rows. Each reflector v, with |v|² = 2, is kept in a spare row.
    """
    DTYPE: tl.constexpr = work.dtype.element_ty
    item = tl.program_id(0)
    a, q, r = view(adjoints, item), view(all_q, item, True), view(r_adjoints, item, True)
    n, m = a.rows, a.columns
    panel = cropped(panel_of(work, seats, down, across, item, ROWS, COLUMNS), n + m + 1, m)
    everything = Lookup(seats, 0 * n)
    fill(panel, a, everything, everything)
    set_diagonal(panel, seat_rows(panel, everything), n, 0, m, 1)
    t, steps = tl.arange(0, LENGTH), tl.minimum(m, n)
    for s in range(steps):
        x = replaced(read(panel, s, s, tl.minimum(t, m - 1)), (t < s) | (t >= m), 0)
        # x may be far smaller than its matrix, and v doesn't depend on its size.
        size = tl.max(largest_component(x))
        x = scaled(x, 1 / tl.maximum(size, tl.full((), TINY, DTYPE)))
        length = tl.where(size == 0, 1, tl.sqrt(tl.sum(squares(x))))
        v = add_product(x, phase(x, TINY), real(tl.where(t == s, length, 0)))
        v = scaled(v, tl.sqrt(2 / tl.sum(squares(v))))
        write(panel, s, n + m, t, v, t < m)
        tl.debug_barrier()
        project(panel, s, n + m, tl.full((), 1, DTYPE), s)
    for left in range(0, panel.width, COLUMNS):
        j = left + panel.j
        # A unit factor for each column makes R's diagonal real and positive.
        diagonal = read(panel, steps, tl.minimum(j, steps - 1), j)
        turned = scaled_conjugate(phase(replaced(diagonal, j >= steps, 1), TINY), 1)
        for top in range(0, panel.height, ROWS):
            i = top + panel.i
            tile = hamilton(read(panel, steps, i, j), turned)
            store(q, i - n, j, tile)
            store(r, i, j, replaced(tile, i <= j, tl.where(i == j, tile.w, 0)))
