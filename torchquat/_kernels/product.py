"""The Hamilton matrix product and its derivative."""

from typing import Any

import torch
from torch import Tensor

from .algebra import adjoint
from .constants import Constant
from .embedding import sum_over_units, to_real
from .operators import is_tracked, operator

# From this size in every dimension, eight real products and their sums beat sixteen.
_EIGHT_PRODUCTS_FROM = 256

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
    left = (_LEFT.like(a) @ a.reshape(-1, 4).T).view(8, *a.shape[:-1])
    right = (_RIGHT.like(b) @ b.reshape(-1, 4).T).view(8, *b.shape[:-1])
    products = left @ right
    return (products.view(8, -1).T @ _OUT.like(a)).view(*products.shape[1:], 4)


def _empty_product(a: Tensor, b: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(a.shape[:-3], b.shape[:-3])
    return a.new_empty((*batch, a.shape[-3], b.shape[-2], 4))


@operator(_empty_product)
def multiply(a: Tensor, b: Tensor) -> Tensor:
    """A B without a derivative. Both factors have the same number of axes."""
    m, k, n = a.shape[-3], a.shape[-2], b.shape[-2]
    if min(m, k, n) >= _EIGHT_PRODUCTS_FROM and a.numel() and b.numel():
        return _eight_products(a, b)
    if 2 * m < k and m < n:
        # A is short: its four real parts times B take less room than the embedding of B.
        parts = a.mT.flatten(-3, -2) @ b.flatten(-2)
        return sum_over_units(parts.view(*parts.shape[:-2], m, 4, n, 4))
    if b.ndim > 3 and b.shape[:-3].numel() == 1:
        b = b.reshape(b.shape[-3:])  # one GEMM for the whole batch
    flat = a.flatten(-2) @ to_real(b)
    return flat.view(*flat.shape[:-1], n, 4)


class _Product(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor, b: Tensor) -> Tensor:
        return multiply(a, b)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        a, b = ctx.saved_tensors
        grad_a = grad_b = None
        if ctx.needs_input_grad[0]:
            grad_a = matmul(grad, adjoint(b)).sum_to_size(a.shape)
        if ctx.needs_input_grad[1]:
            grad_b = adjoint_matmul(a, grad).sum_to_size(b.shape)
        return grad_a, grad_b


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """A B for ``(..., m, k, 4)`` and ``(..., k, n, 4)``, in full precision in both passes."""
    if a.ndim != b.ndim:
        a, b = a[(None,) * (b.ndim - a.ndim)], b[(None,) * (a.ndim - b.ndim)]
    if not is_tracked(a, b):
        return multiply(a, b)
    return _Product.apply(a, b.view_as(b) if a is b else b)  # the compiler wants distinct inputs


def adjoint_matmul(a: Tensor, b: Tensor) -> Tensor:
    """Aᴴ B, transposing whichever factor is narrower."""
    if a.shape[-2] <= 2 * b.shape[-2]:
        return matmul(adjoint(a), b)
    return adjoint(matmul(adjoint(b), a))


def chain(first: Tensor, *rest: Tensor) -> Tensor:
    """The product of several matrices, from left to right."""
    for factor in rest:
        first = matmul(first, factor)
    return first
