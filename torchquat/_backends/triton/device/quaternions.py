"""Blocks of quaternions in registers. They broadcast as their components do."""

from typing import NamedTuple

import triton
import triton.language as tl


class Block(NamedTuple):
    w: tl.tensor
    x: tl.tensor
    y: tl.tensor
    z: tl.tensor


@triton.jit
def real(w: tl.tensor) -> Block:
    zero = tl.full(w.shape, 0, w.dtype)
    return Block(w, zero, zero, zero)


@triton.jit
def hamilton(p: Block, q: Block) -> Block:
    return Block(
        p.w * q.w - p.x * q.x - p.y * q.y - p.z * q.z,
        p.w * q.x + p.x * q.w + p.y * q.z - p.z * q.y,
        p.w * q.y - p.x * q.z + p.y * q.w + p.z * q.x,
        p.w * q.z + p.x * q.y - p.y * q.x + p.z * q.w,
    )


@triton.jit
def add_product(total: Block, p: Block, q: Block) -> Block:
    """In an order that makes each term one fused multiply-add."""
    return Block(
        total.w + p.w * q.w - p.x * q.x - p.y * q.y - p.z * q.z,
        total.x + p.w * q.x + p.x * q.w + p.y * q.z - p.z * q.y,
        total.y + p.w * q.y - p.x * q.z + p.y * q.w + p.z * q.x,
        total.z + p.w * q.z + p.x * q.y - p.y * q.x + p.z * q.w,
    )


@triton.jit
def add_product_with_conjugate(total: Block, p: Block, q: Block) -> Block:
    return Block(
        total.w + p.w * q.w + p.x * q.x + p.y * q.y + p.z * q.z,
        total.x - p.w * q.x + p.x * q.w - p.y * q.z + p.z * q.y,
        total.y - p.w * q.y + p.x * q.z + p.y * q.w - p.z * q.x,
        total.z - p.w * q.z - p.x * q.y + p.y * q.x + p.z * q.w,
    )


@triton.jit
def scaled(q: Block, factor: tl.tensor) -> Block:
    return Block(q.w * factor, q.x * factor, q.y * factor, q.z * factor)


@triton.jit
def scaled_conjugate(q: Block, factor: tl.tensor) -> Block:
    return Block(q.w * factor, q.x * -factor, q.y * -factor, q.z * -factor)


@triton.jit
def squares(q: Block) -> tl.tensor:
    return q.w * q.w + q.x * q.x + q.y * q.y + q.z * q.z


@triton.jit
def replaced(q: Block, mask: tl.tensor, value: tl.tensor) -> Block:
    """``q`` with a real ``value`` where ``mask`` holds."""
    return Block(
        tl.where(mask, value, q.w),
        tl.where(mask, 0, q.x),
        tl.where(mask, 0, q.y),
        tl.where(mask, 0, q.z),
    )


@triton.jit
def where(mask: tl.tensor, p: Block, q: Block) -> Block:
    return Block(
        tl.where(mask, p.w, q.w),
        tl.where(mask, p.x, q.x),
        tl.where(mask, p.y, q.y),
        tl.where(mask, p.z, q.z),
    )


@triton.jit
def summed(q: Block) -> Block:
    """Over each row."""
    return Block(
        tl.sum(q.w, 1, keep_dims=True),
        tl.sum(q.x, 1, keep_dims=True),
        tl.sum(q.y, 1, keep_dims=True),
        tl.sum(q.z, 1, keep_dims=True),
    )


@triton.jit
def largest_component(q: Block) -> tl.tensor:
    return tl.maximum(tl.maximum(tl.abs(q.w), tl.abs(q.x)), tl.maximum(tl.abs(q.y), tl.abs(q.z)))


@triton.jit
def phase(q: Block, TINY: tl.constexpr) -> Block:
    """q / |q| at any scale, and 1 for zero. ``TINY`` is the least normal number."""
    size = largest_component(q)
    q = replaced(scaled(q, 1 / tl.maximum(size, tl.full((), TINY, size.dtype))), size == 0, 1)
    return scaled(q, 1 / tl.sqrt(squares(q)))
