"""Entrywise products, matrix products and sketches."""

import triton
import triton.language as tl

from ..layout import PackedMatrix
from . import entry
from .memory import View, factor_of, load_components, places_of, store_components, view
from .quaternions import Block, hamilton


@triton.jit(do_not_specialize=["p_step", "q_step", "count"])
def entrywise(
    p: tl.tensor,
    p_step: tl.int32,
    q: tl.tensor,
    q_step: tl.int32,
    out: tl.tensor,
    count: tl.int64,
    SIZE: tl.constexpr,
) -> None:
    """A step of 0 repeats one quaternion, and a step of 1 goes through them."""
    i = tl.program_id(0).to(tl.int64) * SIZE + tl.arange(0, SIZE)
    product = hamilton(
        _interleaved(p, i * p_step * 4, i < count), _interleaved(q, i * q_step * 4, i < count)
    )
    both = tl.join(tl.join(product.w, product.y), tl.join(product.x, product.z))
    tl.store(
        out + 4 * i[:, None] + tl.arange(0, 4), tl.reshape(both, SIZE, 4), (i < count)[:, None]
    )


@triton.jit
def _interleaved(data: tl.tensor, offsets: tl.tensor, inside: tl.tensor) -> Block:
    """Each quaternion in one wide load."""
    values = tl.load(data + offsets[:, None] + tl.arange(0, 4), inside[:, None], 0)
    even, odd = tl.split(tl.reshape(values, offsets.shape[0], 2, 2))
    w, y = tl.split(even)
    x, z = tl.split(odd)
    return Block(w, x, y, z)


@triton.jit
def _own_tile(out: PackedMatrix, ROWS: tl.constexpr, WIDTH: tl.constexpr) -> tl.tuple:
    """This program's item, and the rows, columns and stored components of its real tile."""
    program = tl.program_id(0)
    first = view(out, 0 * program)
    stored = 4 - first.first_component
    down, across = tl.cdiv(first.rows, ROWS), tl.cdiv(first.columns * stored, WIDTH)
    i = program // across % down * ROWS + tl.arange(0, ROWS)[:, None]
    flat = program % across * WIDTH + tl.arange(0, WIDTH)[None, :]
    return program // (across * down), i, flat // stored, flat % stored + first.first_component


@triton.jit
def _add_product(
    total: tl.tensor, left: View, right: View, i: tl.tensor, j: tl.tensor, component: tl.tensor
) -> tl.tensor:
    """A real product for each component that L stores. Unit u times unit v is ± unit u xor v."""
    for u in range(left.first_component, 4):
        v = u ^ component
        sign = tl.where((u > 0) & (v > 0) & (v != u % 3 + 1), -1, 1)
        at_left, in_left = places_of(left, i, 0, u)
        at_right, in_right = places_of(right, 0, j, v)
        for start in range(0, left.columns, 16):
            p = start + tl.arange(0, 16)
            inside = p < left.columns
            a = tl.load(at_left + (p * left.column_stride)[None, :], in_left & inside[None, :], 0)
            b = tl.load(at_right + (p * right.row_stride)[:, None], in_right & inside[:, None], 0)
            a, b = a * factor_of(left, u), b * (sign * factor_of(right, v))
            total = tl.dot(a, b, total, input_precision="ieee", out_dtype=total.dtype)
    return total


@entry
def multiply(
    lefts: PackedMatrix,
    rights: PackedMatrix,
    more_lefts: PackedMatrix,
    more_rights: PackedMatrix,
    addends: PackedMatrix,
    out: PackedMatrix,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """The addend + L R + L′ R′."""
    item, i, j, component = _own_tile(out, ROWS, WIDTH)
    total = load_components(view(addends, item), i, j, component)
    total = _add_product(total, view(lefts, item), view(rights, item), i, j, component)
    if view(more_lefts, item).rows > 0:
        total = _add_product(
            total, view(more_lefts, item), view(more_rights, item), i, j, component
        )
    store_components(view(out, item, True), i, j, component, total)


@triton.jit
def centred_hash(position: tl.tensor, DTYPE: tl.constexpr) -> tl.tensor:
    """``algebra.sketch.uniform``, less one half."""
    x = (position + 1).to(tl.uint32) * 0x21F0AAAD
    x = (x ^ (x >> 15)) * 0x735A2D97
    x = (x ^ (x >> 15)) * 0x45D9F3B
    return (((x ^ (x >> 15)) >> 9).to(DTYPE) + 0.5) / 8388608 - 0.5


@entry
def sketch_rows(
    matrices: PackedMatrix, sketches: PackedMatrix, ROWS: tl.constexpr, WIDTH: tl.constexpr
) -> None:
    """Real random combinations of the rows of A; the rows themselves, if the sketch has as many."""
    item, i, j, component = _own_tile(sketches, ROWS, WIDTH)
    a, out = view(matrices, item), view(sketches, item, True)
    total = tl.full((ROWS, WIDTH), 0, matrices.data.dtype.element_ty)
    for start in range(0, a.rows, 16):
        p = start + tl.arange(0, 16)
        weights = centred_hash(i * a.rows + p[None, :], total.dtype)
        weights = tl.where(a.rows == out.rows, (i == p[None, :]).to(total.dtype), weights)
        rows = load_components(a, p[:, None], j, component)
        total += tl.dot(weights, rows, input_precision="ieee", out_dtype=total.dtype)
    store_components(out, i, j, component, total)
