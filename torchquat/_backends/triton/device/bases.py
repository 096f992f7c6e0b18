"""Orthonormal bases, a program for each matrix: Gram–Schmidt with pivots, done twice.

The same column operations turn the stack [A; I; Y] into [A T; T; Y T]. Inner products count the
rows of T with the weight δ², as ``factor.bases.damped_basis`` explains, and those of Y not at all.
"""

import triton
import triton.language as tl

from ..layout import Matrix
from .memory import load, overwrite, store
from .quaternions import (
    Block,
    hamilton,
    minus,
    plus,
    real,
    replaced,
    scaled,
    scaled_conjugate,
    squares,
    summed,
)
from .scores import argmax


@triton.jit
def _stack_up(
    a: Matrix, companion: Matrix, stack: Matrix, ROWS: tl.constexpr, WIDTH: tl.constexpr
) -> tl.tensor:
    """Returns the squared lengths of A's columns."""
    item, j = tl.program_id(0), tl.arange(0, WIDTH)[None, :]
    DTYPE: tl.constexpr = a.data.dtype.element_ty
    lengths = tl.full((ROWS, WIDTH), 0, DTYPE)
    for top in range(0, stack.rows, ROWS):
        i = top + tl.arange(0, ROWS)[:, None]
        tile = load(a, item, i, j)
        lengths += squares(tile)
        tile = replaced(tile, i - a.rows == j, 1)
        if companion.data is not None:
            below = load(companion, item, i - a.rows - a.columns, j)
            tile = plus(replaced(tile, i >= a.rows + a.columns, 0), below)
        store(stack, item, i, j, tile)
    tl.debug_barrier()
    return tl.sum(lengths, 0, keep_dims=True)


@triton.jit
def _swap_columns(stack: Matrix, first: tl.tensor, second: tl.tensor, SIZE: tl.constexpr) -> None:
    item, is_first = tl.program_id(0), tl.arange(0, 2)[None, :] == 0
    for top in range(0, stack.rows, SIZE):
        i = top + tl.arange(0, SIZE)[:, None]
        both = load(stack, item, i, tl.where(is_first, first, second))
        overwrite(stack, item, i, tl.where(is_first, second, first), both)
    tl.debug_barrier()


@triton.jit
def _clean_and_compare(
    stack: Matrix,
    height: tl.tensor,
    damping: tl.tensor,
    column: tl.tensor,
    shares: Block,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> Block:
    """Take these ``shares`` of all columns from ``column``, x, and return xᴴ times each column."""
    item, j = tl.program_id(0), tl.arange(0, WIDTH)[None, :]
    overlaps = real(tl.full((ROWS, WIDTH), 0, damping.dtype))
    for top in range(0, stack.rows, ROWS):
        i = top + tl.arange(0, ROWS)[:, None]
        tile = load(stack, item, i, j)
        x = minus(load(stack, item, i, column), summed(hamilton(tile, shares), 1))
        overwrite(stack, item, i, column, x)
        weight = tl.where(i < height, 1, tl.where(i < height + stack.columns, damping, 0))
        products = hamilton(scaled_conjugate(x, weight), tile)
        overlaps = plus(overlaps, replaced(products, j == column, squares(x) * weight))
    tl.debug_barrier()
    return summed(overlaps, 0)


@triton.jit
def _remove_column(
    stack: Matrix,
    height: tl.tensor,
    column: tl.tensor,
    overlaps: Block,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> tl.tensor:
    """Normalize ``column`` and take it from the later ones. Returns their squared lengths."""
    item, j = tl.program_id(0), tl.arange(0, WIDTH)[None, :]
    size = tl.sum(tl.where(j == column, overlaps.w, 0))
    shares = replaced(scaled(overlaps, 1 / size), j < column, 0)
    shares = replaced(shares, j == column, -1 / tl.sqrt(size))
    lengths = tl.full((ROWS, WIDTH), 0, size.dtype)
    for top in range(0, stack.rows, ROWS):
        i = top + tl.arange(0, ROWS)[:, None]
        tile = replaced(load(stack, item, i, j), j == column, 0)
        tile = minus(tile, hamilton(load(stack, item, i, column), shares))
        overwrite(stack, item, i, j, tile)
        lengths += tl.where((i < height) & (j > column), squares(tile), 0)
    tl.debug_barrier()
    return tl.sum(lengths, 0, keep_dims=True)


@triton.jit
def orthonormalize(
    a: Matrix,
    companion: Matrix,
    stack: Matrix,
    is_deficient: tl.tensor,
    DAMPED: tl.constexpr,
    LEVEL: tl.constexpr,
    NEGLIGIBLE: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """Columns beyond the numerical rank become zero. The ``companion`` Y may be absent."""
    item, j = tl.program_id(0), tl.arange(0, WIDTH)[None, :]
    DTYPE: tl.constexpr = a.data.dtype.element_ty
    longest = argmax(_stack_up(a, companion, stack, ROWS, WIDTH), j)
    floor = tl.maximum(longest.score * (LEVEL * LEVEL), tl.full((), NEGLIGIBLE, DTYPE))
    damping = floor / 16 if DAMPED else floor * 0
    rank = 0
    while (rank < a.columns) & (longest.score > floor):
        if longest.place != rank:
            _swap_columns(stack, rank, longest.place, 128)
        shares = real(tl.full((1, WIDTH), 0, DTYPE))
        overlaps = _clean_and_compare(stack, a.rows, damping, rank, shares, ROWS, WIDTH)
        shares = replaced(scaled_conjugate(overlaps, 1), j >= rank, 0)
        overlaps = _clean_and_compare(stack, a.rows, damping, rank, shares, ROWS, WIDTH)
        longest = argmax(_remove_column(stack, a.rows, rank, overlaps, ROWS, WIDTH), j)
        rank += 1
    small_values = tl.full((ROWS, WIDTH), 0, DTYPE)  # ‖δ T‖² counts the singular values below δ
    for top in range(0, stack.rows, ROWS):
        i = top + tl.arange(0, ROWS)[:, None]
        tile = scaled(load(stack, item, i, j), (j < rank).to(DTYPE))  # a product, so that NaN stays
        overwrite(stack, item, i, j, tile)
        small_values += tl.where(
            (i >= a.rows) & (i < a.rows + a.columns), squares(tile) * damping, 0
        )
    tl.store(is_deficient + item, (rank < a.columns) | (tl.sum(small_values) > 0.5))
