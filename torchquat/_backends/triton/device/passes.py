"""MaxVol's two steps, each a pass over the rows from ``start`` to ``stop``.

Both keep A = C A[rows] + E, for coefficients C and a residual E. A ``pivot`` of -1, with zeros for
its rows, changes nothing and only looks for the next.
"""

import triton
import triton.language as tl

from ..layout import Matrix
from .memory import load, overwrite
from .quaternions import Block, hamilton, minus, replaced, scaled_conjugate, squares, summed
from .scores import argmax, no_best, running_best


@triton.jit
def is_among(i: tl.tensor, chosen: tl.tensor) -> tl.tensor:
    """For a column of row numbers, whether each is in the row ``chosen``."""
    return tl.max((i == chosen).to(tl.int32), 1, keep_dims=True) > 0


@triton.jit
def take_row(
    residual: Matrix,
    coefficients: Matrix,
    item: tl.tensor,
    start: tl.tensor,
    stop: tl.tensor,
    pivot: tl.tensor,
    slot: tl.tensor,
    direction: Block,
    weights: Block,
    allowed: tl.tensor,
    anywhere: tl.tensor,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> tl.tuple:
    """Gram–Schmidt: give an empty ``slot`` to the row whose E is ``direction``, and C ``weights``.

    Returns the longest row of E, which is among ``allowed`` unless ``anywhere``; the row with the
    largest coefficient; and ‖E‖². ``coefficients`` may be absent.
    """
    j = tl.arange(0, WIDTH)[None, :]
    DTYPE: tl.constexpr = direction.w.dtype
    size = tl.sum(squares(direction))
    dual = scaled_conjugate(direction, 1 / tl.where(pivot >= 0, size, float("inf")))
    weights = replaced(weights, j == slot, -1)
    longest, largest = no_best(ROWS, DTYPE), no_best(ROWS, DTYPE)
    energy = tl.full((ROWS, 1), 0, DTYPE)
    for top in range(start, stop, ROWS):
        i = top + tl.arange(0, ROWS)[:, None]
        rest = load(residual, item, i, j)
        share = summed(hamilton(rest, dual), 1)
        # The pivot's own rounding goes, or it could be picked again.
        rest = replaced(minus(rest, hamilton(share, direction)), i == pivot, 0)
        overwrite(residual, item, i, j, rest)
        lengths = tl.sum(squares(rest), 1, keep_dims=True)
        energy += lengths
        longest = running_best(longest, tl.where(anywhere | is_among(i, allowed), lengths, 0), i)
        if coefficients.data is not None:
            tile = minus(load(coefficients, item, i, j), hamilton(share, weights))
            tile = replaced(tile, i == pivot, (j == slot).to(DTYPE))
            overwrite(coefficients, item, i, j, tile)
            largest = running_best(largest, tl.max(squares(tile), 1, keep_dims=True), i)
    tl.debug_barrier()
    return (
        argmax(longest.score, longest.place),
        argmax(largest.score, largest.place),
        tl.sum(energy),
    )


@triton.jit
def swap_row(
    coefficients: Matrix,
    item: tl.tensor,
    start: tl.tensor,
    stop: tl.tensor,
    pivot: tl.tensor,
    weights: Block,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> tl.tuple:
    """Give the row whose C is ``weights`` the slot q of the largest of them.

    C ← C − C[:, q] v with v = C[p, q]⁻¹ (C[p, :] − e_q). Returns q, and the row that has the
    largest coefficient now.
    """
    j = tl.arange(0, WIDTH)[None, :]
    DTYPE: tl.constexpr = weights.w.dtype
    head = argmax(squares(weights), j)
    slot = tl.where(pivot >= 0, head.place, -1)
    size = tl.where(pivot >= 0, head.score, float("inf"))
    inverse = scaled_conjugate(summed(replaced(weights, j != slot, 0), 1), 1 / size)
    # Column q becomes C[:, q] C[p, q]⁻¹. From zero, nothing cancels on the way.
    update = hamilton(inverse, replaced(weights, j == slot, -1))
    largest = no_best(ROWS, DTYPE)
    for top in range(start, stop, ROWS):
        i = top + tl.arange(0, ROWS)[:, None]
        tile = replaced(load(coefficients, item, i, j), j == slot, 0)
        tile = minus(tile, hamilton(load(coefficients, item, i, slot), update))
        tile = replaced(tile, i == pivot, (j == slot).to(DTYPE))
        overwrite(coefficients, item, i, j, tile)
        largest = running_best(largest, tl.max(squares(tile), 1, keep_dims=True), i)
    tl.debug_barrier()
    return slot, argmax(largest.score, largest.place)
