"""QR, LU and the pseudoinverse with their quaternion derivatives."""

from typing import Any

import torch
from torch import Tensor

from ..algebra.entrywise import from_real, modulus
from ..algebra.indices import take_rows
from ..algebra.matrices import (
    adjoint,
    diagonal,
    hermitian_from_lower,
    lower_triangle,
    upper_triangle,
)
from ..algebra.product import chain, matmul, matmul_AhB
from ..algebra.scaling import norm
from ..runtime.derivatives import with_derivatives
from ..runtime.failures import unless
from ..runtime.operators import flatten_batch
from ..runtime.tracing import is_tracked
from .elimination import pivoted_lu
from .householder import householder_qr
from .pivoting import rounding_level
from .solve import solve_triangular, solve_triangular_right

_DEPENDENT = (
    "linalg.{} has no derivative here, because the columns of the matrix are dependent; "
    "use pinv, lstsq or svd_lowrank, which have one at a constant rank"
)


class _SavesResults:
    @staticmethod
    def save(inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> tuple[Any, Any]:
        return output, ()


class _QR(_SavesResults):
    @staticmethod
    def forward(a: Tensor, q_columns: int) -> tuple[Tensor, Tensor]:
        return householder_qr(a, q_columns)

    @staticmethod
    def backward(needed: Any, saved: Any, grad_q: Tensor, grad_r: Tensor) -> tuple[Tensor, None]:
        q, r = saved
        k = r.shape[-3]
        if q.shape[-2] > k:
            raise RuntimeError(
                "linalg.qr: mode='complete' has no derivative for a tall matrix; use mode='reduced'"
            )
        # A wide A = [X, Y] has R = [R₁, QᴴY].
        square, rest = r[..., :k, :], r[..., k:, :]
        grad_square, grad_rest = grad_r[..., :k, :], grad_r[..., k:, :]
        # From the first dependent column on, Q and R are arbitrary. A loss may leave those out.
        sizes = norm(square.detach(), (-3, -1))[..., 0, :, 0]
        is_zero = diagonal(square)[..., 0] <= rounding_level(k, r) * sizes
        is_used = (grad_q != 0).any(-1).any(-2) | (grad_r != 0).any(-1).any(-1)
        failed = (is_used & (is_zero.cumsum(-1) > 0)).any(-1)
        rounding = torch.finfo(r.dtype).eps * torch.where(sizes > 0, sizes, norm(sizes, (-1,)))
        square = square + from_real(torch.diag_embed(is_zero * rounding))  # it then cancels
        grad_q = grad_q * unless(failed, _DEPENDENT.format("qr"), q) + chain(
            q, rest, adjoint(grad_rest)
        )
        middle = matmul(square, adjoint(grad_square)) - matmul_AhB(grad_q, q)
        grad_x = grad_q + matmul(q, hermitian_from_lower(middle))
        grad_x = solve_triangular_right(adjoint(square), grad_x, upper=False)
        return torch.cat((grad_x, matmul(q, grad_rest)), -2), None


_tracked_qr = with_derivatives(_QR)


def qr(a: Tensor, mode: str = "reduced") -> tuple[Tensor, Tensor]:
    """Q and R. With mode "r", Q has no columns unless the derivative needs them."""
    m, n = a.shape[-3:-1]
    q_columns = m if mode == "complete" else min(m, n)
    if is_tracked(a):
        q, r = _tracked_qr(a, q_columns)
    else:
        q, r = householder_qr(a, 0 if mode == "r" else q_columns)
    if q_columns > n:
        r = torch.cat((r, r.new_zeros(*r.shape[:-3], m - n, n, 4)), -3)
    return q, r


class _LU(_SavesResults):
    @staticmethod
    def forward(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return pivoted_lu(a)

    @staticmethod
    def backward(needed: Any, saved: Any, _: Tensor, grad_l: Tensor, grad_u: Tensor) -> Tensor:
        order, lower, upper = saved
        k = upper.shape[-3]
        sizes = (modulus(lower[..., :k, :, :]) * modulus(upper[..., :k, :]).mT).sum(-1)
        if lower.shape[-3] == k:  # no column of L is divided by the last pivot
            sizes = torch.cat((sizes[..., :-1], 0 * sizes[..., -1:]), -1)
        failed = (modulus(diagonal(upper)) <= rounding_level(k, upper) * sizes).any(-1)
        grad_u = grad_u * unless(failed, _DEPENDENT.format("lu"), upper)
        lower_h, upper_h = adjoint(lower[..., :k, :, :]), adjoint(upper[..., :k, :])
        # Past the square, L₂ = A₂ U₁⁻¹ for a tall matrix and U₂ = L₁⁻¹ A₂ for a wide one.
        below = solve_triangular_right(upper_h, grad_l[..., k:, :, :], upper=False)
        beside = solve_triangular(lower_h, grad_u[..., k:, :], upper=True, unit=True)
        grad_l = grad_l[..., :k, :, :] - matmul(beside, adjoint(upper[..., k:, :]))
        grad_u = grad_u[..., :k, :] - matmul_AhB(lower[..., k:, :, :], below)
        middle = lower_triangle(matmul(lower_h, lower_triangle(grad_l, -1)), -1)
        middle = middle + upper_triangle(matmul(upper_triangle(grad_u), upper_h))
        grad = solve_triangular(lower_h, middle, upper=True, unit=True)
        grad = solve_triangular_right(upper_h, grad, upper=False)
        grad = torch.cat((grad, below), -3) if below.shape[-3] else torch.cat((grad, beside), -2)
        matrices = flatten_batch(grad)
        return take_rows(matrices, order.argsort(-1).view(matrices.shape[:2])).view_as(grad)


_tracked_lu = with_derivatives(_LU)


def lu(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The row order, L and U of A[order] = L U."""
    return _tracked_lu(a) if is_tracked(a) else pivoted_lu(a)


class _Pseudoinverse:
    @staticmethod
    def forward(a: Tensor, value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def save(inputs: tuple[Tensor, Tensor], output: Tensor) -> tuple[Any, Any]:
        return (
            inputs[0],
            output,
        ), ()

    @staticmethod
    def backward(needed: Any, saved: Any, grad: Tensor) -> tuple[Tensor, None]:
        # Golub and Pereyra's formula, bracketed so that no square of the longer side is formed.
        a, x = saved
        wide = a.shape[-3] < a.shape[-2]
        if wide:
            a, x, grad = adjoint(a), adjoint(x), adjoint(grad)
        xh, gh = adjoint(x), adjoint(grad)
        inner = matmul(x, gh)
        result = matmul(gh - matmul(a, inner), matmul(x, xh)) - matmul(xh, matmul(grad, xh))
        result = result + matmul(xh, inner - matmul(inner, matmul(x, a)))
        return adjoint(result) if wide else result, None


_known_pseudoinverse = with_derivatives(_Pseudoinverse)


def as_pseudoinverse_of(a: Tensor, value: Tensor) -> Tensor:
    """``value``, which is A⁺, with the derivative that A⁺ has at constant rank."""
    return _known_pseudoinverse(a, value) if is_tracked(a) else value
