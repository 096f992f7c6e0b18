"""Quaternion matrix products as real and complex GEMMs, without derivatives.

The factors of a product have the same number of axes, and their batches broadcast.
"""

import torch
from torch import Tensor

from ..runtime import memory
from ..runtime.constants import Constant
from .basics import adjoint
from .embedding import sum_over_units, to_complex_constant

# From this size in every dimension, eight real products and their sums beat sixteen.
_EIGHT_PRODUCTS_FROM = 160

# Howell and Lafon's scheme: product t multiplies the sums _LEFT[t] and _RIGHT[t] of the factors'
# components, and _OUT[t] is its share in each component of the result.
_LEFT = Constant(
    [[1, 1, 0, 0], [0, 0, -1, 1], [1, -1, 0, 0], [0, 0, 1, 1],
     [0, 1, 0, 1], [0, 1, 0, -1], [1, 0, 1, 0], [1, 0, -1, 0]]
)  # fmt: skip
_RIGHT = Constant(
    [[1, 1, 0, 0], [0, 0, 1, -1], [0, 0, 1, 1], [1, -1, 0, 0],
     [0, 1, 1, 0], [0, 1, -1, 0], [1, 0, 0, -1], [1, 0, 0, 1]]
)  # fmt: skip
_OUT = Constant(
    [[0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1],
     [-.5, -.5, .5, .5], [-.5, -.5, -.5, -.5], [.5, -.5, .5, -.5], [.5, -.5, -.5, .5]]
)  # fmt: skip


def _eight_products(a: Tensor, b: Tensor) -> Tensor:
    """Four at a time in the same buffers, since fresh memory costs more than a second pass."""
    shape = (*map(max, a.shape[:-3], b.shape[:-3]), a.shape[-3], b.shape[-2])
    left, right = (memory.empty(x, 4, *x.shape[:-1]) for x in (a, b))
    products, result = memory.empty(a, 4, *shape), memory.empty(a, *shape, 4)
    a, b = a.reshape(-1, 4).T, b.reshape(-1, 4).T
    for half in (0, 1):
        to_left, to_right, shares = (
            table.like(a).chunk(2)[half] for table in (_LEFT, _RIGHT, _OUT)
        )
        torch.mm(to_left, a, out=left.view(4, -1))
        torch.mm(to_right, b, out=right.view(4, -1))
        torch.matmul(left, right, out=products)
        result.view(-1, 4).addmm_(products.view(4, -1).T, shares, beta=half)
    return result


def _is_large(a: Tensor, b: Tensor) -> bool:
    return (
        min(*a.shape[-3:-1], *b.shape[-3:-1]) >= _EIGHT_PRODUCTS_FROM and a.numel() * b.numel() > 0
    )


def _times_embedding(a: Tensor, phi: Tensor) -> Tensor:
    """A's components, read as complex numbers, are every second row of Φ(A): all that is needed."""
    if not a.is_contiguous() or a.storage_offset() % 2 or a.numel() == 0:
        a = a.clone(memory_format=torch.contiguous_format)
    if phi.ndim > 2 and phi.shape[:-2].numel() == 1:
        phi = phi.view(phi.shape[-2:])  # one GEMM for the whole batch
    rows = torch.view_as_complex(a.view(*a.shape[:-2], 2 * a.shape[-2], 2)) @ phi
    return torch.view_as_real(rows).view(*rows.shape[:-1], rows.shape[-1] // 2, 4)


def _from_real_parts(parts: Tensor, b: Tensor) -> Tensor:
    """(A₀ + i A₁ + j A₂ + k A₃) B from the real ``parts`` ``(..., 4m, k)``, with no copy of B."""
    products = parts @ b.flatten(-2)
    return products.view(*products.shape[:-2], parts.shape[-2] // 4, 4, b.shape[-2], 4)


def subtract_real_product_(target: Tensor, a: Tensor, b: Tensor) -> None:
    """``target -= a @ b`` for batches of real matrices."""
    if len(target) == 1 or target.is_contiguous():
        target.baddbmm_(a, b, alpha=-1)
    else:  # into a part of each matrix, torch would multiply item by item
        target -= torch.bmm(a, b)


def multiply(a: Tensor, b: Tensor) -> Tensor:
    """A B."""
    if _is_large(a, b):
        return _eight_products(a, b)
    if 8 * a.shape[-3] <= min(b.shape[-3:-1]):
        return sum_over_units(_from_real_parts(a.mT.flatten(-3, -2), b))
    return _times_embedding(a, to_complex_constant(b))


def multiply_by_adjoint(a: Tensor, b: Tensor) -> Tensor:
    """A Bᴴ."""
    if _is_large(a, b):
        return _eight_products(a, adjoint(b))
    return _times_embedding(a, to_complex_constant(b).mH)


def multiply_adjoint(a: Tensor, b: Tensor) -> Tensor:
    """Aᴴ B."""
    if _is_large(a, b) or a.shape[-3] < 2 * min(a.shape[-2], b.shape[-2]):
        return multiply(adjoint(a), b)
    return sum_over_units(_from_real_parts(a.flatten(-2).mT, b), conjugate_units=True)
