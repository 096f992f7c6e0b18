"""The logarithm of the product of the singular values."""

from typing import Any

import torch
from torch import Tensor

from ..algebra.embedding import to_complex
from ..algebra.matrices import adjoint, diagonal
from ..algebra.scaling import MATRIX, finite_column_scales
from ..runtime.derivatives import with_derivatives
from ..runtime.hosting import hosted
from ..runtime.tracing import is_tracked
from .factorizations import qr
from .solve import inverse


class _OfSquare:
    """Its gradient is A⁻ᴴ. The tangent of torch's own ``slogdet`` has a wrong derivative."""

    @staticmethod
    @hosted
    def forward(a: Tensor) -> Tensor:
        scale = finite_column_scales(a)
        return torch.linalg.slogdet(to_complex(a / scale)).logabsdet / 2 + scale.log().sum(MATRIX)

    @staticmethod
    def save(inputs: tuple[Tensor], output: Tensor) -> tuple[Any, Any]:
        return inputs, ()

    @staticmethod
    def backward(needed: Any, saved: Any, grad: Tensor) -> Tensor:
        return grad[..., None, None, None] * adjoint(inverse(saved[0])[0])

    @staticmethod
    def tangent(saved: Any, change: Tensor) -> Tensor:
        return (change * adjoint(inverse(saved[0])[0])).sum(MATRIX)


_tracked_of_square = with_derivatives(_OfSquare)


def log_volume(a: Tensor) -> Tensor:
    if a.shape[-3] < a.shape[-2]:
        a = adjoint(a)
    if a.shape[-3] > a.shape[-2]:
        return diagonal(qr(a, "r")[1])[..., 0].log().sum(-1)
    # A copy is saved, so that the caller's may still be changed in place.
    return _tracked_of_square(a.clone()) if is_tracked(a) else _OfSquare.forward(a)
