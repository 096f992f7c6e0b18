"""Entrywise functions and products."""

from typing import Any

import torch
from torch import Tensor

from ..algebra import gemm
from ..algebra.matrices import adjoint
from ..runtime.operators import flatten_batch, without_autograd
from .library import call, kernel
from .memory import dense, empty

# Above this many quaternions in a factor, BLAS is faster.
_SMALL_MATRIX = 2**16


def _binary(name: str, p: Tensor, q: Tensor) -> Tensor:
    shape = p.shape if p.shape == q.shape else torch.broadcast_shapes(p.shape, q.shape)
    out = empty(p, *shape)
    # A single quaternion needn't be repeated.
    p, q = (dense(x, x.shape if x.numel() == 4 else shape) for x in (p, q))
    call(name, p.view(-1, 4), q.view(-1, 4), out.view(-1, 4))
    return out


@kernel
def entrywise_product(p: Tensor, q: Tensor) -> Tensor:
    return _binary("entrywise_product", p, q)


@kernel
def quotient(p: Tensor, q: Tensor) -> Tensor:
    return _binary("entrywise_quotient", p, q)


@kernel
def modulus(q: Tensor) -> Tensor:
    out = empty(q, *q.shape[:-1])
    call("entrywise_modulus", dense(q, q.shape).view(-1, 4), out.view(-1, 1))
    return out


@kernel
def exp(q: Tensor) -> Tensor:
    out = empty(q, *q.shape)
    call("entrywise_exp", dense(q, q.shape).view(-1, 4), out.view(-1, 4))
    return out


@kernel
def finite_scale(a: Tensor) -> Tensor:
    out = a.new_empty(a.shape[0], 1, 1, 1)
    call("finite_scales", dense(a, a.shape).flatten(1), out)
    return out


@without_autograd
def _eight_products(a: Tensor, b: Tensor, batch: torch.Size) -> Tensor:
    """Four at a time in the same buffers, since fresh memory costs more than a second pass."""

    def column(x: Tensor) -> Tensor:
        return x.view(1, -1, 1, 4)

    def column_of_planes(planes: Tensor) -> Tensor:
        return planes.view(4, -1).T[None, :, None]

    shape = (*batch, a.shape[-3], b.shape[-2])
    left, right = (empty(x, 4, *x.shape[:-1]) for x in (a, b))
    products, result = empty(a, 4, *shape), empty(a, *shape, 4)
    a, b = dense(a, a.shape), dense(b, b.shape)
    for half in (0, 1):
        for x, sums, planes in ((a, gemm.LEFT_SUMS, left), (b, gemm.RIGHT_SUMS, right)):
            table = sums.like(a).chunk(2)[half].T.contiguous()
            call("mix_components", column(x), table, False, column_of_planes(planes))
        torch.matmul(left, right, out=products)
        shares = gemm.SHARES.like(a).chunk(2)[half]
        call("mix_components", column_of_planes(products), shares, half, column(result))
    return result


@kernel
def matrix_product(a: Tensor, b: Tensor, form: str) -> Any:
    a_adjoint, b_adjoint = form == "AhB", form == "ABh"
    batch = a.shape[:-3]
    if batch != b.shape[:-3]:
        batch = torch.broadcast_shapes(batch, b.shape[:-3])
    if gemm.is_large(a, b):
        return _eight_products(
            adjoint(a) if a_adjoint else a, adjoint(b) if b_adjoint else b, batch
        )
    if max(a.shape[-3] * a.shape[-2], b.shape[-3] * b.shape[-2]) > _SMALL_MATRIX:
        return NotImplemented
    out = empty(a, *batch, a.shape[-2 if a_adjoint else -3], b.shape[-3 if b_adjoint else -2], 4)
    if batch:
        a, b = a.expand(*batch, -1, -1, -1), b.expand(*batch, -1, -1, -1)
    call(
        "matrix_product",
        flatten_batch(a),
        a_adjoint,
        flatten_batch(b),
        b_adjoint,
        flatten_batch(out),
    )
    return out
