"""Entrywise products, matrix products and sketches."""

import triton
import triton.language as tl

from ..layout import Matrix
from .memory import load_components, store_components
from .quaternions import Block, hamilton


@triton.jit
def entrywise(
    p: tl.tensor,
    p_stride: tl.tensor,
    q: tl.tensor,
    q_stride: tl.tensor,
    out: tl.tensor,
    count: tl.tensor,
    SIZE: tl.constexpr,
) -> None:
    i = tl.program_id(0).to(tl.int64) * SIZE + tl.arange(0, SIZE)
    product = hamilton(
        _interleaved(p, i * p_stride, i < count), _interleaved(q, i * q_stride, i < count)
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
def _own_tile(out: Matrix, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> tl.tuple:
    """This program's item, and the rows, columns and components of its real tile."""
    down, across = (out.rows + ROWS - 1) // ROWS, (out.columns + COLUMNS - 1) // COLUMNS
    program, flat = tl.program_id(0), tl.arange(0, 4 * COLUMNS)[None, :]
    i = program // across % down * ROWS + tl.arange(0, ROWS)[:, None]
    return program // (across * down), i, program % across * COLUMNS + flat // 4, flat % 4


@triton.jit
def multiply(
    left: Matrix,
    right: Matrix,
    addend: Matrix,
    out: Matrix,
    sign: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """``addend`` + ``sign`` L R, as one real product. Unit u times unit v is ± unit u xor v."""
    item, i, j, component = _own_tile(out, ROWS, COLUMNS)
    flat = tl.arange(0, 16)
    u = flat[:, None] % 4
    v = u ^ component
    is_negative = (u > 0) & (v > 0) & (v != u % 3 + 1)
    total = tl.full((ROWS, 4 * COLUMNS), 0, out.data.dtype.element_ty)
    for start in range(0, left.columns, 4):
        p = start + flat // 4
        a = load_components(left, item, i, p[None, :], flat[None, :] % 4)
        b = load_components(right, item, p[:, None], j, v)
        total += tl.dot(
            a, tl.where(is_negative, -b, b), input_precision="ieee", out_dtype=total.dtype
        )
    total *= sign
    if addend.data is not None:
        total += load_components(addend, item, i, j, component)
        tl.debug_barrier()  # it may be the output
    store_components(out, item, i, j, component, total)


@triton.jit
def _centred_hash(position: tl.tensor, DTYPE: tl.constexpr) -> tl.tensor:
    """``algebra.sketch.uniform``, less one half."""
    x = (position + 1).to(tl.uint32) * 0x21F0AAAD
    x = (x ^ (x >> 15)) * 0x735A2D97
    x = (x ^ (x >> 15)) * 0x45D9F3B
    return (((x ^ (x >> 15)) >> 9).to(DTYPE) + 0.5) / 8388608 - 0.5


@triton.jit
def sketch_rows(a: Matrix, out: Matrix, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> None:
    """Real random combinations of the rows of A; the rows themselves, if ``out`` has as many."""
    item, i, j, component = _own_tile(out, ROWS, COLUMNS)
    total = tl.full((ROWS, 4 * COLUMNS), 0, out.data.dtype.element_ty)
    for start in range(0, a.rows, 16):
        p = start + tl.arange(0, 16)
        weights = _centred_hash(i * a.rows + p[None, :], total.dtype)
        weights = tl.where(a.rows == out.rows, (i == p[None, :]).to(total.dtype), weights)
        rows = load_components(a, item, p[:, None], j, component)
        total += tl.dot(weights, rows, input_precision="ieee", out_dtype=total.dtype)
    store_components(out, item, i, j, component, total)
