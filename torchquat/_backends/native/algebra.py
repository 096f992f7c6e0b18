"""Products of matrices, and their scales."""

from typing import Any

import torch
from torch import Tensor

from ..._kernels.algebra.gemm import EIGHT_PRODUCTS_FROM, LEFT_SUMS, RIGHT_SUMS, SHARES
from ..._kernels.algebra.matrices import adjoint
from ..._kernels.runtime.operators import flatten_batch, without_autograd
from .library import as_batch, as_rows, call, is_bundled, kernel
from .memory import dense, empty

# Above this many quaternions in a factor, BLAS is faster.
_SMALL_MATRIX = 2**16


@kernel
def finite_scale(a: Tensor) -> Tensor:
    out = a.new_empty(a.shape[0], 1, 1, 1)
    call("finite_scales", dense(a, a.shape).flatten(1), out)
    return out


@without_autograd
def _eight_products(a: Tensor, b: Tensor, batch: list[int]) -> Tensor:
    """Four at a time in the same buffers, since fresh memory costs more than a second pass."""
    shape = (*batch, a.shape[-3], b.shape[-2])
    left, right = (empty(x, 4, *x.shape[:-1]) for x in (a, b))
    products, result = empty(a, 4, *shape), empty(a, *shape, 4)
    a, b = dense(a, a.shape), dense(b, b.shape)
    for half in (0, 1):
        for x, sums, planes in ((a, LEFT_SUMS, left), (b, RIGHT_SUMS, right)):
            table = sums.like(a).chunk(2)[half]
            call("split_into_sums", as_rows(x, 4), table, planes.view(4, -1))
        torch.matmul(left, right, out=products)
        shares = SHARES.like(a).chunk(2)[half]
        call("join_sums", products.view(4, -1), shares, half, as_rows(result, 4))
    return result


def _small_product(a: Tensor, b: Tensor, form: str) -> Any:
    (*batch, m, p, _), (*other_batch, q, n, _) = a.shape, b.shape
    if max(m * p, q * n) > _SMALL_MATRIX or min(m, p, q, n) >= EIGHT_PRODUCTS_FROM:
        return NotImplemented
    if batch != other_batch:
        batch = list(torch.broadcast_shapes(batch, other_batch))
        a, b = a.expand(*batch, -1, -1, -1), b.expand(*batch, -1, -1, -1)
    out = empty(a, *batch, p if form == "AhB" else m, q if form == "ABh" else n, 4)
    if batch and is_bundled(a, b, largest=6):
        a, b = _as_factors(a, b, form)
        call("multiply_bundled", *(flatten_batch(x.contiguous()) for x in (a, b, out)))
    else:
        call("gemm", as_batch(a), as_batch(b), form.encode(), as_batch(out))
    return out


def _as_factors(a: Tensor, b: Tensor, form: str) -> tuple[Tensor, Tensor]:
    return adjoint(a) if form == "AhB" else a, adjoint(b) if form == "ABh" else b


@kernel
def gemm(a: Tensor, b: Tensor, form: str) -> Any:
    if min(*a.shape[-3:-1], *b.shape[-3:-1]) < EIGHT_PRODUCTS_FROM:
        return _small_product(a, b, form)
    batch = list(torch.broadcast_shapes(a.shape[:-3], b.shape[:-3]))
    return NotImplemented if 0 in batch else _eight_products(*_as_factors(a, b, form), batch)


@kernel
def matrix_product(x: Tensor, y: Tensor, form: str, planes: int) -> Any:
    """It would get to ``gemm`` anyway, after guards that cost more than a small product."""
    return NotImplemented if planes else _small_product(x, y, form)
