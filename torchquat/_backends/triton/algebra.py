"""Entrywise products, scales, and matrix products."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .launching import TILE, blocks, launch, rank_class
from .layout import Matrix, absent, adjoint, scratch
from .self_check import Kernel, kernel, sample

# One program reads an item. Beyond this many numbers torch's reductions are faster.
_LARGEST_ITEM = 2**21


def _try_products(product: Kernel, like: Tensor) -> Iterator[Tensor]:
    p, q = sample(like, 2, 1100, 4)
    yield product(p, q)
    yield product(p[0], q)


@kernel(_try_products)
def entrywise_product(p: Tensor, q: Tensor) -> Any:
    whole = torch.broadcast_tensors(p, q)
    out, count = p.new_empty(whole[0].shape), whole[0].numel() // 4
    if count == 0:
        return NotImplemented
    # A single quaternion needn't be repeated.
    left, right = (
        (x.contiguous(), 0) if x.numel() == 4 else (repeated.contiguous(), 1)
        for x, repeated in zip((p, q), whole, strict=True)
    )
    launch("products.entrywise", blocks(count, TILE), p, *left, *right, out, count, SIZE=TILE)
    return out


def _try_scales(scale: Kernel, like: Tensor) -> Iterator[Tensor]:
    items = sample(like, 4, 3, 40, 40) * 100
    items[1], items[2, 2, 39, 39], items[3, 0, 0, 0] = 0, torch.nan, -torch.inf
    yield scale(items).nan_to_num(-1)


@kernel(_try_scales)
def finite_scale(a: Tensor) -> Any:
    size = a.shape[1:].numel()
    is_dense = a.is_contiguous() or a.is_contiguous(memory_format=torch.channels_last)
    if not (a.numel() and size <= _LARGEST_ITEM and is_dense):
        return NotImplemented
    scales, tiny = a.new_empty(len(a), 1, 1, 1), torch.finfo(a.dtype).tiny
    launch("scales.finite_scales", len(a), a, a, scales, size, TINY=tiny, SIZE=4 * TILE)
    return scales


def _launch_for_tiles(name: str, operands: tuple[Matrix, ...], rows: int, width: int) -> None:
    """The last operand is the result, and a tile of it is so many real numbers wide."""
    out = operands[-1].data
    programs = len(out) * blocks(out.shape[1], rows) * blocks(out.shape[2:].numel(), width)
    launch(name, programs, out, *operands, ROWS=rows, WIDTH=width, num_warps=4)


def multiply(
    left: Matrix,
    right: Matrix,
    out: Matrix | None = None,
    *,
    onto: Matrix | None = None,
    plus: tuple[Matrix, Matrix] | None = None,
) -> Matrix:
    """``onto`` + L R + the product of ``plus``. A thin one gets small tiles, for more programs."""
    out = out or scratch(left.data, left.rows, right.columns)
    more_left, more_right = plus or (absent(left), absent(right))
    addend = onto or absent(left)
    operands: tuple[Matrix, ...] = left, right, more_left, more_right, addend, out
    if right.data.shape[3] < left.data.shape[3]:  # the kernel skips only the left's zero components
        operands = tuple(map(adjoint, (right, left, more_right, more_left, addend, out)))
    is_thin = rank_class(min(left.rows, left.columns, right.columns)) == 16
    _launch_for_tiles("products.multiply", operands, *((16, 64) if is_thin else (32, 128)))
    return out


def sketch_rows(a: Matrix, count: int) -> Matrix:
    """A multiple of the torch kernel's sketch; a copy, if A has no more than ``count`` rows."""
    out = Matrix(a.data.new_empty(len(a.data), min(count, a.rows), *a.data.shape[2:]))
    _launch_for_tiles("products.sketch_rows", (a, out), 16, 128)
    return out
