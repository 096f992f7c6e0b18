"""The Cholesky factor of the Hermitian matrix that a lower triangle stands for."""

from typing import Any

import torch
from torch import Tensor

from ..algebra import embedding
from ..algebra.entrywise import conjugate, hamilton, phase
from ..algebra.matrices import (
    adjoint,
    diagonal,
    hermitian_from_lower,
    lower_triangle,
    with_real_diagonal,
)
from ..algebra.product import matmul, matmul_AhB
from ..runtime.derivatives import with_derivatives
from ..runtime.operators import flatten_batch, operator, restore_batch
from ..runtime.tracing import is_tracked
from .solve import solve_real_diagonal


def _empty_factor(a: Tensor) -> tuple[Tensor, Tensor]:
    return a.new_empty(a.shape), a.new_empty(a.shape[:-3], dtype=torch.int32)


@operator(_empty_factor)
def cholesky_factor(a: Tensor) -> tuple[Tensor, Tensor]:
    """L, column by column, and LAPACK's ``info``. A pivot that isn't positive is replaced by 1.

    After a small pivot LAPACK's factor of Φ is no embedding, and the quaternion matrix nearest to
    it misses A by about (eps·κ)².
    """
    work = lower_triangle(flatten_batch(a)).contiguous()
    flat, is_positive = work.flatten(2), []
    for j in range(work.shape[1]):
        column = work[:, j:, j]
        column -= flat[:, j:, : 4 * j] @ embedding.to_real(work[:, j : j + 1, :j]).mT
        is_positive.append(column[:, :1, :1] > 0)
        root = torch.where(is_positive[-1], column[:, :1, :1], 1.0).sqrt()
        column /= root
        column[:, :1, :1] = root
    diagonal(work)[..., 1:].zero_()
    count = torch.cat((*is_positive, work.new_zeros(len(work), 1, 1)), 1).cumprod(1).sum((1, 2))
    return restore_batch(a, work, ((count + 1) % (work.shape[1] + 1)).int())


def _without_half_of_diagonal(x: Tensor) -> Tensor:
    """The lower triangular Y with a real diagonal and Y + Yᴴ = X, for a Hermitian X."""
    return (lower_triangle(x, -1) + with_real_diagonal(lower_triangle(x))) / 2


def _divide_on_both_sides(triangle: Tensor, x: Tensor, upper: bool) -> Tensor:
    """T⁻¹ X T⁻ᴴ for a Hermitian X."""
    halfway = solve_real_diagonal(triangle, x, upper=upper)
    return solve_real_diagonal(triangle, adjoint(halfway), upper=upper)


class _Cholesky:
    """dL = L Y, where Y + Yᴴ = L⁻¹ dA L⁻ᴴ."""

    forward = staticmethod(cholesky_factor)

    @staticmethod
    def save(inputs: Any, output: Any) -> Any:
        return output[:1], ()

    @staticmethod
    def backward(needed: Any, saved: Any, grad: Tensor, _: Tensor) -> Tensor:
        (lower,) = saved
        middle = hermitian_from_lower(matmul_AhB(lower, grad))
        return _without_half_of_diagonal(_divide_on_both_sides(adjoint(lower), middle, True))

    @staticmethod
    def tangent(saved: Any, change: Tensor) -> tuple[Tensor, None]:
        (lower,) = saved
        middle = _divide_on_both_sides(lower, hermitian_from_lower(change), False)
        return matmul(lower, _without_half_of_diagonal(middle)), None


_cholesky = with_derivatives(_Cholesky)


def cholesky(a: Tensor) -> tuple[Tensor, Tensor]:
    if not is_tracked(a):
        return cholesky_factor(a)
    lower, info = _cholesky(a)
    return lower.clone(), info  # which may be changed in place


def cholesky_of_gram(gram: Tensor) -> Tensor:
    """L through Φ, in a few calls, for a matrix with eps·κ far below 1."""
    factor = torch.linalg.cholesky_ex(embedding.to_complex(with_real_diagonal(gram))).L
    lower = embedding.from_complex(factor)
    # Rounding gives a small pivot a vector part. A unit factor removes it and keeps L Lᴴ.
    lower = hamilton(lower, conjugate(phase(diagonal(lower)))[..., None, :, :])
    return with_real_diagonal(lower)
