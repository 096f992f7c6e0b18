"""Products of matrices, and their scales."""

from typing import Any

import torch
from torch import Tensor

from ..._kernels.algebra.gemm import EIGHT_PRODUCTS_FROM, LEFT_SUMS, RIGHT_SUMS, SHARES
from ..._kernels.algebra.matrices import adjoint
from ..._kernels.runtime.operators import without_autograd
from .library import as_batch, as_rows, call, kernel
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


@kernel
def gemm(a: Tensor, b: Tensor, form: str) -> Any:
    a_adjoint, b_adjoint = form == "AhB", form == "ABh"
    (*batch, m, p, _), (*other_batch, q, n, _) = a.shape, b.shape
    is_shared = batch != other_batch
    if is_shared:
        batch = list(torch.broadcast_shapes(batch, other_batch))
    if min(m, p, q, n) >= EIGHT_PRODUCTS_FROM and 0 not in batch:
        return _eight_products(
            adjoint(a) if a_adjoint else a, adjoint(b) if b_adjoint else b, batch
        )
    if max(m * p, q * n) > _SMALL_MATRIX:
        return NotImplemented
    out = empty(a, *batch, p if a_adjoint else m, q if b_adjoint else n, 4)
    if is_shared:
        a, b = a.expand(*batch, -1, -1, -1), b.expand(*batch, -1, -1, -1)
    call("gemm", as_batch(a), as_batch(b), form.encode(), as_batch(out))
    return out
