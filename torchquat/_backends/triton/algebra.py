"""Entrywise products, and the matrix products of the other kernels."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .launching import TILE, blocks, launch
from .layout import ABSENT, Matrix, scratch
from .self_check import Kernel, kernel, sample

_ROWS, _COLUMNS = 32, 16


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
        (x.contiguous(), 0) if x.numel() == 4 else (repeated.contiguous(), 4)
        for x, repeated in zip((p, q), whole, strict=True)
    )
    launch("products.entrywise", blocks(count, TILE), p, *left, *right, out, count, SIZE=TILE)
    return out


def _launch_for_tiles(name: str, out: Matrix, *args: Any) -> Matrix:
    programs = len(out.data) * blocks(out.rows, _ROWS) * blocks(out.columns, _COLUMNS)
    launch(name, programs, out.data, *args, ROWS=_ROWS, COLUMNS=_COLUMNS, num_warps=4)
    return out


def multiply(
    left: Matrix,
    right: Matrix,
    out: Matrix | None = None,
    *,
    onto: Matrix = ABSENT,
    sign: int = 1,
) -> Matrix:
    """``onto`` + ``sign`` L R."""
    out = out or scratch(left.data, left.rows, right.columns)
    return _launch_for_tiles("products.multiply", out, left, right, onto, out, sign)


def sketch_rows(a: Matrix, count: int) -> Matrix:
    """A multiple of the torch kernel's sketch; a copy, if A has no more than ``count`` rows."""
    out = scratch(a.data, min(count, a.rows), a.columns)
    return _launch_for_tiles("products.sketch_rows", out, a, out)
