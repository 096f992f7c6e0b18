"""The passes over a panel from which all selections and factorizations are made."""

import triton
import triton.language as tl

from .panels import Panel, read, read_column, read_seats, write, zero_tile
from .quaternions import (
    add_product,
    add_product_with_conjugate,
    hamilton,
    real,
    replaced,
    scaled,
    scaled_conjugate,
    squares,
    summed,
    where,
)
from .scores import Best, argmax, no_best, running_best


@triton.jit
def project(
    panel: Panel,
    turn: tl.tensor,
    pivot: tl.tensor,
    factor: tl.tensor,
    seat: tl.tensor,
    counted: tl.tensor = None,
    scored: tl.tensor = None,
) -> tl.tuple:
    """x ← x − ``factor`` (x pᴴ) p for the ``pivot`` row p, but not in rows seated up to ``seat``.

    The product x pᴴ is over the first ``counted`` columns. Returns the longest of the changed rows
    in the first ``scored`` columns, and the sum of their squared lengths. By default both are all.
    """
    zero = zero_tile(panel)
    energy = tl.full(panel.i.shape, 0, zero.dtype)
    longest = no_best(energy)
    for top in range(panel.start, panel.stop, panel.i.shape[0]):
        i, products = top + panel.i, real(zero)
        for left in range(0, panel.width if counted is None else counted, panel.j.shape[1]):
            j = left + panel.j
            dual = read(panel, turn, pivot, j)
            if counted is not None:
                dual = replaced(dual, j >= counted, 0)
            products = add_product_with_conjugate(products, read(panel, turn, i, j), dual)
        seats = read_seats(panel, top)
        changes = ((seats < 0) | (seats > seat)) & (i < panel.rows)
        share, lengths = replaced(scaled(summed(products), -factor), ~changes, 0), zero
        for left in range(0, panel.width, panel.j.shape[1]):
            j = left + panel.j
            tile = add_product(read(panel, turn, i, j), share, read(panel, turn, pivot, j))
            write(panel, turn + 1, i, j, tile)
            lengths += squares(tile) if scored is None else tl.where(j < scored, squares(tile), 0)
        sums = tl.sum(lengths, 1, keep_dims=True)
        energy += tl.where(changes, sums, 0)
        longest = running_best(longest, tl.where(changes, sums, float("-inf")), i)
    tl.debug_barrier()
    return argmax(longest.score, longest.place), tl.sum(energy)


@triton.jit
def exchange(
    panel: Panel,
    turn: tl.tensor,
    place: tl.tensor,
    seat: tl.tensor,
    taken: tl.tensor,
    eliminates: tl.tensor,
) -> tl.tuple:
    """Make the pivot's row the unit row of its ``seat``, by operations on the columns.

    The pivot is at ``place`` = row × width + column; with a ``seat`` of -1 nothing changes. Its
    column first trades places with that of the seat. Done for each row of a core B, this turns
    X into the coefficients X B⁻¹. Done for another row after that, it is a swap of MaxVol.

    ``taken`` has a bit for each column that holds coefficients afterwards. Returns the next pivot,
    and the largest squared coefficient. While it ``eliminates``, the next pivot is the largest
    entry of the core in the other columns. After that it is the largest coefficient.
    """
    pivot, column, moves = place // panel.width, place % panel.width, seat >= 0
    head = read(panel, turn, pivot, column)
    inverse = scaled_conjugate(head, tl.where(moves, -1 / squares(head), 0))
    # The column that the pivot's displaces goes to ``free``.
    displaced, free = tl.maximum(seat, 0), tl.where(moves, column, -1)
    pivots_entry, peak = read(panel, turn, pivot, displaced), zero_tile(panel)
    largest = no_best(peak)
    for top in range(panel.start, panel.stop, panel.i.shape[0]):
        i = top + panel.i
        share = hamilton(read_column(panel, turn, top, column), inverse)
        share = replaced(share, (i == pivot) & moves, -1)
        moved = add_product(read_column(panel, turn, top, displaced), share, pivots_entry)
        competes = tl.where(eliminates, read_seats(panel, top) >= 0, i < panel.rows)
        for left in range(0, panel.width, panel.j.shape[1]):
            j = left + panel.j
            tile = add_product(read(panel, turn, i, j), share, read(panel, turn, pivot, j))
            tile = where(j == seat, scaled(share, -1), where(j == free, moved, tile))
            write(panel, turn + 1, i, j, tile)
            sizes, is_taken = squares(tile), taken >> j & 1 != 0
            peak = tl.maximum(peak, tl.where(is_taken & (i < panel.rows), sizes, 0))
            sizes = tl.where(competes & (is_taken != eliminates), sizes, 0)
            largest = running_best(largest, sizes, i * panel.width + j)
    tl.debug_barrier()
    return argmax(largest.score, largest.place), tl.max(peak)


@triton.jit
def times_inverse(panel: Panel, core: Panel, turn: tl.tensor, k: tl.tensor) -> Best:
    """Turn 1 becomes turn 0 times the B⁻¹ in the rows from k on of ``core``, in its ``turn``.

    Returns the largest coefficient.
    """
    zero = zero_tile(panel)
    largest = no_best(zero)
    for top in range(panel.start, panel.stop, panel.i.shape[0]):
        i, seats = top + panel.i, read_seats(panel, top)
        for left in range(0, panel.width, panel.j.shape[1]):
            j, tile = left + panel.j, real(zero)
            for t in range(k):
                tile = add_product(tile, read_column(panel, 0, top, t), read(core, turn, k + t, j))
            tile = replaced(tile, seats >= 0, (j == seats).to(zero.dtype))
            write(panel, 1, i, j, tile)
            largest = running_best(largest, squares(tile), i * panel.width + j)
    tl.debug_barrier()
    return argmax(largest.score, largest.place)


@triton.jit
def with_bit(bits: tl.tensor, seat: tl.tensor) -> tl.tensor:
    return bits | (seat >= 0).to(tl.int64) << tl.maximum(seat, 0)
