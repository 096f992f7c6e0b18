"""Algorithm 1, a program for each matrix. An index of -1 is an empty slot."""

import triton
import triton.language as tl

from ..layout import Matrix
from .memory import load, overwrite, store
from .passes import is_among, swap_row, take_row
from .quaternions import real, squares
from .scores import argmax, no_best, running_best


@triton.jit
def _pivot_rows(
    a: Matrix,
    columns: tl.tensor,
    count: tl.tensor,
    allowed: tl.tensor,
    anywhere: tl.tensor,
    residual: Matrix,
    coefficients: Matrix,
    LEVEL: tl.constexpr,
    NEGLIGIBLE: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> tl.tuple:
    """Up to ``count`` rows of A[:, columns], each the farthest from those before, above ``LEVEL``.

    Also returns the row with the largest coefficient, and the ratio of the first pivot to the last.
    """
    item, j = tl.program_id(0), tl.arange(0, WIDTH)[None, :]
    DTYPE: tl.constexpr = a.data.dtype.element_ty
    lanes = no_best(ROWS, DTYPE)
    for top in range(0, a.rows, ROWS):
        i = top + tl.arange(0, ROWS)[:, None]
        tile = load(a, item, i, columns)
        overwrite(residual, item, i, j, tile)
        if coefficients.data is not None:
            store(coefficients, item, i, j, real(tl.full((ROWS, WIDTH), 0, DTYPE)))
        lengths = tl.sum(squares(tile), 1, keep_dims=True)
        lanes = running_best(lanes, tl.where(anywhere | is_among(i, allowed), lengths, 0), i)
    tl.debug_barrier()
    longest = argmax(lanes.score, lanes.place)
    first, last, largest = longest.score, longest.score, longest
    floor = tl.maximum(first * (LEVEL * LEVEL), tl.full((), NEGLIGIBLE, DTYPE))
    rows, slot = tl.full((1, WIDTH), -1, tl.int32), 0
    while (slot < count) & (longest.score > floor):
        pivot, last = longest.place, longest.score
        rows = tl.where(j == slot, pivot, rows)
        direction = load(residual, item, pivot, j)
        weights = direction
        if coefficients.data is not None:
            weights = load(coefficients, item, pivot, j)
        longest, largest, _ = take_row(
            residual, coefficients, item, 0, a.rows, pivot, slot, direction, weights,
            allowed, anywhere, ROWS, WIDTH,
        )  # fmt: skip
        slot += 1
    return rows, largest, tl.sqrt(first) / tl.sqrt(last)


@triton.jit
def pivot_columns(
    sketch: Matrix,
    residual: Matrix,
    absent: Matrix,
    columns: tl.tensor,
    rank: tl.tensor,
    LEVEL: tl.constexpr,
    NEGLIGIBLE: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """From the adjoint of a sketch of the image, as many as its numerical rank allows."""
    j = tl.arange(0, WIDTH)[None, :]
    found, _, _ = _pivot_rows(
        sketch, j, rank, j, True, residual, absent, LEVEL, NEGLIGIBLE, ROWS, WIDTH
    )
    tl.store(columns + tl.program_id(0).to(tl.int64) * rank + j, found, j < rank)


@triton.jit
def _count(indices: tl.tensor) -> tl.tensor:
    return tl.sum((indices >= 0).to(tl.int32))


@triton.jit
def _phase(
    a: Matrix,
    rows: tl.tensor,
    columns: tl.tensor,
    is_first: tl.tensor,
    budget: tl.tensor,
    residual: Matrix,
    coefficients: Matrix,
    LIMIT: tl.constexpr,
    EPS: tl.constexpr,
    NEGLIGIBLE: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> tl.tuple:
    """Swap rows, from fresh coefficients, until they look dominant. Returns them, and the swaps."""
    item, j, count = tl.program_id(0), tl.arange(0, WIDTH)[None, :], _count(columns)
    found, largest, condition = _pivot_rows(
        a, columns, count, rows, is_first, residual, coefficients, 0.0, NEGLIGIBLE, ROWS, WIDTH
    )
    is_usable = (count > 0) & (_count(found) == count)
    rows = tl.where(is_first | is_usable, found, rows)
    # Swaps for less than the rounding of the coefficients would never end.
    noise_limit = 1 + 4 * EPS * condition
    limit = tl.maximum(noise_limit * noise_limit, LIMIT)
    swaps = 0
    while is_usable & (swaps < budget) & (largest.score > limit):
        pivot = largest.place
        weights = load(coefficients, item, pivot, j)
        slot, largest = swap_row(coefficients, item, 0, a.rows, pivot, weights, ROWS, WIDTH)
        rows = tl.where(j == slot, pivot, rows)
        swaps += 1
    return rows, swaps


@triton.jit
def _completed(indices: tl.tensor, rank: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    """With the smallest unused numbers in the empty slots, which come last."""
    numbers, j = tl.arange(0, WIDTH)[:, None], tl.arange(0, WIDTH)[None, :]
    for slot in range(_count(indices), rank):
        unused = tl.min(tl.where(is_among(numbers, indices), WIDTH, numbers))
        indices = tl.where(j == slot, unused, indices)
    return indices


@triton.jit(do_not_specialize=["phase_length", "steps"])
def greedy_maxvol(
    a: Matrix,
    a_adjoint: Matrix,
    residual: Matrix,
    coefficients: Matrix,
    all_rows: tl.tensor,
    all_columns: tl.tensor,
    rank: tl.tensor,
    phase_length: tl.tensor,
    steps: tl.tensor,
    LIMIT: tl.constexpr,
    EPS: tl.constexpr,
    NEGLIGIBLE: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """From the columns' pivots, by the ``phase_length`` and the ``steps`` of a ``Schedule``."""
    j = tl.arange(0, WIDTH)[None, :]
    places = tl.program_id(0).to(tl.int64) * rank + j
    columns = tl.load(all_columns + places, j < rank, -1).to(tl.int32)
    rows, phase, dominant_sides = columns, 0, 0
    while (phase == 0) | ((dominant_sides < 2) & (phase * phase_length < steps)):
        budget = tl.minimum(phase_length, steps - phase * phase_length)
        if phase % 2 == 0:
            rows, swaps = _phase(
                a, rows, columns, phase == 0, budget, residual, coefficients,
                LIMIT, EPS, NEGLIGIBLE, ROWS, WIDTH,
            )  # fmt: skip
            columns = tl.where(rows >= 0, columns, -1)
        else:
            columns, swaps = _phase(
                a_adjoint, columns, rows, False, budget, residual, coefficients,
                LIMIT, EPS, NEGLIGIBLE, ROWS, WIDTH,
            )  # fmt: skip
        dominant_sides = tl.where(swaps == 0, dominant_sides + 1, (swaps < budget).to(tl.int32))
        phase += 1
    tl.debug_barrier()
    tl.store(all_rows + places, _completed(rows, rank, WIDTH), j < rank)
    tl.store(all_columns + places, _completed(columns, rank, WIDTH), j < rank)
