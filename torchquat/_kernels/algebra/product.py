"""Differentiable matrix products, in full precision in both passes.

The three *forms* AB, ABh and AhB stand for A B, A Bᴴ and Aᴴ B, here and in every back end. They are
each other's derivatives, so one function serves them all, to any order. One matrix may be kept as
``planes``: the result of AB, the A of ABh, or the B of AhB.
"""

from typing import Any

import torch
from torch import Tensor

from ..runtime.derivatives import with_derivatives
from ..runtime.operators import operator
from ..runtime.tracing import is_tracked
from . import gemm
from .image_products import planes_AB, planes_ABh, planes_AhB


def _empty_product(x: Tensor, y: Tensor, form: str, planes: int) -> Tensor:
    batch = torch.broadcast_shapes(x.shape[:-3], y.shape[:-3])
    if form == "AB":
        m, n = x.shape[-3], y.shape[-2]
        return x.new_empty((*batch, planes, m, n) if planes else (*batch, m, n, 4))
    if form == "ABh":
        return x.new_empty((*batch, x.shape[-2 if planes else -3], y.shape[-3], 4))
    return x.new_empty((*batch, x.shape[-2], y.shape[-1 if planes else -2], 4))


@operator(_empty_product)
def matrix_product(x: Tensor, y: Tensor, form: str, planes: int) -> Tensor:
    x, y = x.contiguous(), y.contiguous()  # or torch may multiply item by item
    if form == "AB":
        return planes_AB(x, y, planes) if planes else gemm.multiply(x, y)
    if form == "ABh":
        return (planes_ABh if planes else gemm.multiply_ABh)(x, y)
    return (planes_AhB if planes else gemm.multiply_AhB)(x, y)


class _Product:
    forward = staticmethod(matrix_product)

    @staticmethod
    def save(inputs: tuple[Any, ...], output: Tensor) -> tuple[Any, Any]:
        return inputs[:2], inputs[2:]

    @staticmethod
    def backward(needed: Any, saved: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, y, form, planes = saved
        for_x, for_y = {
            "AB": ((grad, y, "ABh"), (x, grad, "AhB")),
            "ABh": ((grad, y, "AB"), (grad, x, "AhB")),
            "AhB": ((y, grad, "ABh"), (x, grad, "AB")),
        }[form]
        grad_x = _apply(*for_x, planes).sum_to_size(x.shape) if needed[0] else None
        grad_y = _apply(*for_y, planes).sum_to_size(y.shape) if needed[1] else None
        return grad_x, grad_y, None, None

    @staticmethod
    def tangent(saved: Any, along_x: Tensor, along_y: Tensor, *_: None) -> Tensor:
        x, y, form, planes = saved
        return _apply(along_x, y, form, planes) + _apply(x, along_y, form, planes)


_tracked_product = with_derivatives(_Product)


def _apply(x: Tensor, y: Tensor, form: str, planes: int) -> Tensor:
    if x.ndim != y.ndim:
        x, y = x[(None,) * (y.ndim - x.ndim)], y[(None,) * (x.ndim - y.ndim)]
    if not is_tracked(x, y):
        return matrix_product(x, y, form, planes)
    # The compiler wants distinct inputs.
    return _tracked_product(x, y.view_as(y) if x is y else y, form, planes)


def matmul(a: Tensor, b: Tensor, *, planes: int = 0) -> Tensor:
    """A B, for ``(..., m, k, 4)`` and ``(..., k, n, 4)``; as that many ``planes`` if not 0."""
    return _apply(a, b, "AB", planes)


def matmul_ABh(a: Tensor, b: Tensor, *, planes: int = 0) -> Tensor:
    return _apply(a, b, "ABh", planes)


def matmul_AhB(a: Tensor, b: Tensor) -> Tensor:
    return _apply(a, b, "AhB", 0)


def chain(first: Tensor, *rest: Tensor) -> Tensor:
    """The product of several matrices, from left to right."""
    for factor in rest:
        first = matmul(first, factor)
    return first
