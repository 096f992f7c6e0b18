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
def plus(p: Block, q: Block) -> Block:
    return Block(p.w + q.w, p.x + q.x, p.y + q.y, p.z + q.z)


@triton.jit
def minus(p: Block, q: Block) -> Block:
    return Block(p.w - q.w, p.x - q.x, p.y - q.y, p.z - q.z)


@triton.jit
def scaled(q: Block, factor: tl.tensor) -> Block:
    return Block(q.w * factor, q.x * factor, q.y * factor, q.z * factor)


@triton.jit
def scaled_conjugate(q: Block, factor: tl.tensor) -> Block:
    return Block(q.w * factor, -q.x * factor, -q.y * factor, -q.z * factor)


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
def summed(q: Block, AXIS: tl.constexpr) -> Block:
    return Block(
        tl.sum(q.w, AXIS, keep_dims=True),
        tl.sum(q.x, AXIS, keep_dims=True),
        tl.sum(q.y, AXIS, keep_dims=True),
        tl.sum(q.z, AXIS, keep_dims=True),
    )
