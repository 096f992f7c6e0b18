"""QR, LU, SVD, eigh and the pseudoinverse with their quaternion derivatives.

Every singular value of Φ is double, so torch's own formulas would divide by zero on it.
"""

from typing import Any

import torch
from torch import Tensor

from ..algebra.indices import take_rows
from ..algebra.matrices import (
    adjoint,
    hermitian_from_lower,
    lower_triangle,
    real_diagonal_matrix,
    upper_triangle,
)
from ..algebra.product import chain, matmul, matmul_AhB
from ..runtime.derivatives import with_derivatives
from ..runtime.operators import flatten_batch
from ..runtime.tracing import is_tracked
from .elimination import pivoted_lu
from .householder import householder_qr
from .solve import solve_triangular, solve_triangular_right
from .spectral import band_eigh, band_svd
from .values import as_eigenvalues_of, as_singular_values_of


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
        grad_q = grad_q + chain(q, rest, adjoint(grad_rest))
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


def _over(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide by a real matrix. Vectors that the loss ignores give 0 / 0, which counts as zero."""
    ignored = (numerator == 0).all(-1) & (denominator == 0)
    return numerator / torch.where(ignored, 1.0, denominator)[..., None]


def _skew(x: Tensor) -> Tensor:
    return x - adjoint(x)


def _over_gaps(skew: Tensor, values: Tensor) -> Tensor:
    """Divide entry i, j by value j − value i. The diagonal would only turn phases: drop it."""
    off_diagonal = upper_triangle(skew, 1) + lower_triangle(skew, -1)
    return _over(off_diagonal, values[..., None, :] - values[..., :, None])


class _SVD(_SavesResults):
    @staticmethod
    def forward(a: Tensor, full: bool) -> tuple[Tensor, Tensor, Tensor]:
        return band_svd(a, full)

    @staticmethod
    def backward(
        needed: Any, saved: Any, grad_u: Tensor, grad_s: Tensor, grad_vh: Tensor
    ) -> tuple[Tensor, None]:
        u, s, vh = saved
        k = s.shape[-1]
        # As in torch, the vectors past k are arbitrary and get no gradient.
        u, grad_u = u[..., :k, :], grad_u[..., :k, :]
        vh, grad_vh = vh[..., :k, :, :], grad_vh[..., :k, :, :]
        left, right = matmul_AhB(u, grad_u), matmul(grad_vh, adjoint(vh))
        skew_u, skew_v = _skew(left), -_skew(right)
        middle = _over_gaps(skew_u + skew_v, s) + _over(
            skew_u - skew_v, s[..., None] + s[..., None, :]
        )
        grad = chain(u, middle / 2 + real_diagonal_matrix(grad_s), vh)
        if u.shape[-3] > k:
            grad = grad + matmul(_over(grad_u - matmul(u, left), s[..., None, :]), vh)
        if vh.shape[-2] > k:
            grad = grad + matmul(u, _over(grad_vh - matmul(right, vh), s[..., None]))
        return grad, None


_tracked_svd = with_derivatives(_SVD)


def svd(a: Tensor, full: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    if not is_tracked(a):
        return band_svd(a, full)
    a = a.clone()  # which is saved, so that the caller's may still be changed in place
    u, values, vh = _tracked_svd(a, full)
    return u, as_singular_values_of(a, u, values, vh), vh


class _Eigh(_SavesResults):
    @staticmethod
    def forward(a: Tensor) -> tuple[Tensor, Tensor]:
        return band_eigh(a)

    @staticmethod
    def backward(needed: Any, saved: Any, grad_values: Tensor, grad_vectors: Tensor) -> Tensor:
        values, vectors = saved
        middle = _over_gaps(_skew(matmul_AhB(vectors, grad_vectors)), values) / 2
        return chain(vectors, middle + real_diagonal_matrix(grad_values), adjoint(vectors))


_tracked_eigh = with_derivatives(_Eigh)


def eigh(a: Tensor) -> tuple[Tensor, Tensor]:
    if not is_tracked(a):
        return band_eigh(a)
    a = a.clone()
    values, vectors = _tracked_eigh(a)
    return as_eigenvalues_of(a, values, vectors), vectors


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
