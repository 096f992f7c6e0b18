"""Quaternion matrix products as real and complex GEMMs, without derivatives.

The factors of a product have the same number of axes, and their batches broadcast.
"""

import torch
from torch import Tensor

from ..runtime.backends import replaceable
from ..runtime.constants import Constant
from .embedding import sum_over_units, to_complex_constant
from .matrices import adjoint
from .scaling import SHORT_SUM

# From this size in every dimension, eight real products and their sums beat sixteen.
EIGHT_PRODUCTS_FROM = 160

# Howell and Lafon's scheme: product t multiplies the sums LEFT_SUMS[t] and RIGHT_SUMS[t] of the
# factors' components, and SHARES[t] is its share in each component of the result.
LEFT_SUMS = Constant(
    [[1, 1, 0, 0], [0, 0, -1, 1], [1, -1, 0, 0], [0, 0, 1, 1],
     [0, 1, 0, 1], [0, 1, 0, -1], [1, 0, 1, 0], [1, 0, -1, 0]]
)  # fmt: skip
RIGHT_SUMS = Constant(
    [[1, 1, 0, 0], [0, 0, 1, -1], [0, 0, 1, 1], [1, -1, 0, 0],
     [0, 1, 1, 0], [0, 1, -1, 0], [1, 0, 0, -1], [1, 0, 0, 1]]
)  # fmt: skip
SHARES = Constant(
    [[0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1],
     [-.5, -.5, .5, .5], [-.5, -.5, -.5, -.5], [.5, -.5, .5, -.5], [.5, -.5, -.5, .5]]
)  # fmt: skip


def _eight_products(a: Tensor, b: Tensor) -> Tensor:
    left, right = (
        torch.mm(sums.like(x), x.reshape(-1, 4).T).view(8, *x.shape[:-1])
        for sums, x in ((LEFT_SUMS, a), (RIGHT_SUMS, b))
    )
    products = left @ right
    return torch.mm(products.view(8, -1).T, SHARES.like(a)).view(*products.shape[1:], 4)


def _is_large(a: Tensor, b: Tensor) -> bool:
    return (
        min(*a.shape[-3:-1], *b.shape[-3:-1]) >= EIGHT_PRODUCTS_FROM and a.numel() * b.numel() > 0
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


def long_product(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b`` for batches of real matrices. BLAS may add a million terms one by one."""
    if a.shape[2] <= SHORT_SUM:
        return torch.bmm(a, b)
    parts = zip(a.split(SHORT_SUM, 2), b.split(SHORT_SUM, 1), strict=True)
    return torch.stack([torch.bmm(*pair) for pair in parts]).sum(0)


@replaceable
def gemm(a: Tensor, b: Tensor, form: str) -> Tensor:
    """A B, A Bᴴ or Aᴴ B, for the ``form`` "AB", "ABh" or "AhB". The larger factor isn't copied."""
    if form == "ABh":
        if _is_large(a, b):
            return _eight_products(a, adjoint(b))
        return _times_embedding(a, to_complex_constant(b).mH)
    if form == "AhB":
        if not _is_large(a, b) and a.shape[-3] >= 2 * min(a.shape[-2], b.shape[-2]):
            return sum_over_units(_from_real_parts(a.flatten(-2).mT, b), conjugate_units=True)
        a = adjoint(a)
    if _is_large(a, b):
        return _eight_products(a, b)
    if 8 * a.shape[-3] <= min(b.shape[-3:-1]):
        return sum_over_units(_from_real_parts(a.mT.flatten(-3, -2), b))
    return _times_embedding(a, to_complex_constant(b))


def multiply(a: Tensor, b: Tensor) -> Tensor:
    return gemm(a, b, "AB")


def multiply_ABh(a: Tensor, b: Tensor) -> Tensor:
    return gemm(a, b, "ABh")


def multiply_AhB(a: Tensor, b: Tensor) -> Tensor:
    return gemm(a, b, "AhB")
