"""Right eigenvalues and eigenvectors of a general matrix, and the forms that lead to them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._kernels.algebra.embedding import to_complex
from .._kernels.algebra.scaling import scale_of
from .._kernels.factor.schur import hessenberg_form, schur_form
from .._kernels.factor.values import SecondDerivativeGuard, without_derivative
from .._kernels.runtime.tracing import is_tracked
from .._tensor import QuaternionTensor
from . import _eigenvectors as eigenvectors
from ._inputs import finite, linalg, matrix, raise_where, results
from ._spectral import needs_own_derivative

_NO_CONVERGENCE = "the iteration failed to converge"


class Hessenberg(NamedTuple):
    """``H`` and ``Q``, both ``(..., n, n)``: A = Q H Qᴴ.

    >>> tq.linalg.hessenberg(tq.randn(3, 3)).H[2, 0]
    quaternion(0+0i+0j+0k)
    """

    H: QuaternionTensor
    Q: QuaternionTensor


class Schur(NamedTuple):
    """``T`` and ``Z``, both ``(..., n, n)``: A = Z T Zᴴ.

    >>> tq.linalg.schur(tq.eye(1) * -2j).T
    quaternion([[0+2i+0j+0k]])
    """

    T: QuaternionTensor
    Z: QuaternionTensor


def _constants(a: Tensor, function: str, *factors: Tensor) -> list[QuaternionTensor]:
    reason = f"linalg.{function} has no derivative; linalg.eig and eigvals have one"
    return [QuaternionTensor(without_derivative(a, factor, reason)) for factor in factors]


@linalg()
def hessenberg(A: Tensor) -> Hessenberg:
    """``(H, Q)`` with A = Q H Qᴴ, a unitary Q, and H zero below its first subdiagonal.

    A is ``(..., n, n)``. There is no derivative.

    >>> A = tq.randn(4, 4)
    >>> H, Q = tq.linalg.hessenberg(A)
    >>> torch.allclose(Q @ H @ Q.mH, A, atol=1e-5)
    True
    """
    a = finite(matrix(A, "hessenberg", square=True), "hessenberg")
    return Hessenberg(*_constants(a, "hessenberg", *hessenberg_form(a.detach())))


@linalg()
def schur(A: Tensor) -> Schur:
    """``(T, Z)`` with A = Z T Zᴴ, a unitary Z and an upper triangular T, for ``(..., n, n)``.

    T's diagonal holds the standard eigenvalues of ``eigvals``, in no particular order. There is
    no derivative. An iteration that doesn't converge raises ``LinAlgError``.

    >>> A = tq.randn(4, 4)
    >>> T, Z = tq.linalg.schur(A)
    >>> torch.allclose(Z @ T @ Z.mH, A, atol=1e-4)
    True
    """
    a = finite(matrix(A, "schur", square=True), "schur")
    t, z, failed = schur_form(a.detach())
    raise_where(failed, "schur", _NO_CONVERGENCE)
    return Schur(*_constants(a, "schur", t, z))


def _pair_up(points: Tensor) -> tuple[Tensor, Tensor]:
    """Match each of 2n points with its nearest. Sorting would split pairs whose real parts tie."""
    taken = torch.zeros_like(points, dtype=torch.bool)
    firsts, seconds = [], []
    for _ in range(points.shape[-1] // 2):
        firsts.append(points.real.masked_fill(taken, torch.inf).argmin(-1, keepdim=True))
        taken = taken.scatter(-1, firsts[-1], True)
        distances = (points - points.gather(-1, firsts[-1])).abs()
        seconds.append(distances.masked_fill(taken, torch.inf).argmin(-1, keepdim=True))
        taken = taken.scatter(-1, seconds[-1], True)
    return torch.cat(firsts, -1), torch.cat(seconds, -1)


def _why_no_second_derivative(doubled: Tensor) -> str | None:
    """From the eigenvalues of Φ, for a matrix of size one."""
    tolerance = torch.finfo(doubled.dtype).eps ** (2 / 3)
    close = (doubled[..., None] - doubled[..., None, :]).abs() < tolerance
    if doubled.is_meta or not torch.func.debug_unwrap(close.sum(-1) > 1).any():
        return None
    return "where an eigenvalue is real or repeats"


@linalg("linalg.eigvals")
def eigvals(A: Tensor) -> Tensor:
    """The standard right eigenvalues of ``(..., n, n)``: a plain complex ``(..., n)``.

    If A x = x λ, every u⁻¹ λ u is an eigenvalue too. The standard one of each such class is the
    complex number with a nonnegative imaginary part. They come by ascending real part, and by
    imaginary part where the real parts are equal to rounding.

    >>> q = tq.QuaternionTensor(torch.tensor([[[1.0, 0, -3, 4]]]))
    >>> torch.allclose(torch.linalg.eigvals(q), torch.tensor([1 + 5j]))
    True
    """
    a = finite(matrix(A, "eigvals", square=True), "eigvals")
    scale = scale_of(a)
    a, guard, is_guarded = a / scale, SecondDerivativeGuard(), needs_own_derivative(a)
    values = torch.linalg.eigvals(to_complex(guard.watch(a) if is_guarded else a))
    if is_guarded:
        guard.reason = _why_no_second_derivative(values.detach())
    if a.shape[-2] == 0:
        return values
    folded = torch.complex(values.real, values.imag.abs())
    first, second = _pair_up(folded.detach())
    values = (folded.gather(-1, first) + folded.gather(-1, second)) / 2
    return values.gather(-1, eigenvectors.eigenvalue_order(values.detach())) * scale[..., 0, 0]


@linalg("linalg.eig")
def eig(A: Tensor) -> Any:
    """``(eigenvalues, eigenvectors)`` with A V = V diag(λ), for ``(..., n, n)``.

    λ is as ``eigvals`` gives it, and V's columns have norm 1. They are dependent where A is
    defective. The derivative needs simple eigenvalues, and a loss that doesn't change when a vector
    is multiplied from the right by a unit: a complex one, or any where its eigenvalue is real.

    >>> A = tq.randn(3, 3)
    >>> values, V = torch.linalg.eig(A)
    >>> torch.allclose(A @ V, V * values, atol=1e-4)
    True
    """
    a = finite(matrix(A, "eig", square=True), "eig")
    scale = scale_of(a)
    a = a / scale
    values, vectors, failed = eigenvectors.eig(a.detach())
    raise_where(failed, "eig", _NO_CONVERGENCE)
    if is_tracked(a):
        guard = SecondDerivativeGuard()
        guard.reason = _why_no_second_derivative(torch.cat((values, values.conj()), -1))
        values, vectors = eigenvectors.as_eigenpairs_of(guard.watch(a), values, vectors)
    return results.linalg_eig((values * scale[..., 0, 0], QuaternionTensor(vectors)))
