"""Singular values and eigenvalues."""

import math
from typing import Any

import torch
from torch import Tensor

from .._kernels.algebra.embedding import to_complex
from .._kernels.algebra.matrices import adjoint, with_real_diagonal
from .._kernels.algebra.scaling import scale_of
from .._kernels.factor import factorizations
from .._kernels.factor.values import first_order_only
from .._kernels.runtime.internals import in_forward_mode, order_of_func_derivative
from .._kernels.runtime.tracing import is_traced, is_tracked
from .._tensor import QuaternionTensor
from ._inputs import linalg, matrix, raise_where, results


def _finite(a: Tensor, function: str) -> Tensor:
    if is_traced(a) or not math.isfinite(a.detach().sum()):
        raise_where(~a.isfinite().flatten(-3).all(-1), function, "the matrix has NaN or Inf in it")
    return a


def _once_each(doubled: Tensor) -> Tensor:
    """Φ has each value twice."""
    return doubled[..., 0::2] / 2 + doubled[..., 1::2] / 2


def _needs_own_derivative(a: Tensor) -> bool:
    """torch's second derivative divides by the gaps within those pairs, in either mode.

    Ours has no forward mode, so a first derivative in that mode stays torch's.
    """
    if not in_forward_mode():
        return is_tracked(a)
    if order_of_func_derivative() > 1:
        raise NotImplementedError(
            "the second derivative isn't implemented in forward mode for singular values and "
            "eigenvalues; use torch.func.jacrev twice"
        )
    return False


@linalg("linalg.svd")
def svd(A: Tensor, full_matrices: bool = True, *, driver: str | None = None) -> Any:
    """``(U, S, Vh)`` with A = U diag(S) Vh, for ``(..., m, n)`` and k = min(m, n).

    S ``(..., k)`` is a plain tensor, in descending order. U and Vh are square, or ``(..., m, k)``
    and ``(..., k, n)`` without ``full_matrices``. Each pair of vectors is defined up to a unit
    quaternion, which a loss must not depend on. ``driver`` is accepted and has no effect.

    >>> A = tq.randn(4, 3)
    >>> U, S, Vh = torch.linalg.svd(A, full_matrices=False)
    >>> torch.allclose((U * S) @ Vh, A, atol=1e-5)
    True
    """
    u, values, vh = factorizations.svd(_finite(matrix(A, "svd"), "svd"), bool(full_matrices))
    return results.linalg_svd((QuaternionTensor(u), values, QuaternionTensor(vh)))


@linalg("linalg.svdvals")
def svdvals(A: Tensor, *, driver: str | None = None) -> Tensor:
    """The singular values of ``(..., m, n)``, descending: a plain ``(..., min(m, n))``.

    >>> torch.linalg.svdvals(2 * tq.eye(2, 3))
    tensor([2., 2.])
    """
    a = _finite(matrix(A, "svdvals"), "svdvals")
    if _needs_own_derivative(a):
        return factorizations.svd(a)[1]
    return _once_each(torch.linalg.svdvals(to_complex(a)))


def _lower_form(A: Tensor, UPLO: str, function: str) -> Tensor:
    if UPLO.upper() not in ("L", "U"):
        raise RuntimeError(f"linalg.{function}: UPLO must be 'L' or 'U', not {UPLO!r}")
    a = matrix(A, function, square=True)
    return adjoint(a) if UPLO.upper() == "U" else a


@linalg("linalg.eigh")
def eigh(A: Tensor, UPLO: str = "L") -> Any:
    """``(eigenvalues, eigenvectors)`` with A = V diag(λ) Vᴴ, for a Hermitian ``(..., n, n)``.

    λ ``(..., n)`` is a plain tensor, in ascending order. Only the triangle ``UPLO`` is read. Each
    vector is defined up to a unit quaternion, which a loss must not depend on.

    >>> A = tq.randn(3, 3)
    >>> values, V = torch.linalg.eigh(A + A.mH)
    >>> torch.allclose((V * values) @ V.mH, A + A.mH, atol=1e-5)
    True
    """
    values, vectors = factorizations.eigh(_lower_form(A, UPLO, "eigh"))
    return results.linalg_eigh((values, QuaternionTensor(vectors)))


@linalg("linalg.eigvalsh")
def eigvalsh(A: Tensor, UPLO: str = "L") -> Tensor:
    """The eigenvalues of a Hermitian ``(..., n, n)``, ascending: a plain ``(..., n)``.

    >>> torch.linalg.eigvalsh(-tq.eye(2))
    tensor([-1., -1.])
    """
    a = _lower_form(A, UPLO, "eigvalsh")
    if _needs_own_derivative(a):
        return factorizations.eigh(a)[0]
    return _once_each(torch.linalg.eigvalsh(to_complex(with_real_diagonal(a))))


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


def _has_repeats(a: Tensor) -> bool:
    """Whether Φ of a matrix of size one has a double eigenvalue, to rounding."""
    values = torch.linalg.eigvals(to_complex(a))
    close = (values[..., None] - values[..., None, :]).abs() < torch.finfo(a.dtype).eps ** (2 / 3)
    return not a.is_meta and bool(torch.func.debug_unwrap(close.sum(-1) > 1).any())


@linalg("linalg.eigvals")
def eigvals(A: Tensor) -> Tensor:
    """The standard right eigenvalues of ``(..., n, n)``: a plain complex ``(..., n)``.

    If A x = x λ, every u⁻¹ λ u is an eigenvalue too. The standard one of each such class is the
    complex number with a nonnegative imaginary part. They come by ascending real part.

    >>> q = tq.QuaternionTensor(torch.tensor([[[1.0, 0, -3, 4]]]))
    >>> torch.allclose(torch.linalg.eigvals(q), torch.tensor([1 + 5j]))
    True
    """
    a = _finite(matrix(A, "eigvals", square=True), "eigvals")
    scale = scale_of(a)
    if _needs_own_derivative(a) and _has_repeats(a.detach() / scale):
        a = first_order_only(a, "where an eigenvalue is real or repeats")
    values = torch.linalg.eigvals(to_complex(a / scale))
    if a.shape[-2] == 0:
        return values
    folded = torch.complex(values.real, values.imag.abs())
    first, second = _pair_up(folded.detach())
    return (folded.gather(-1, first) + folded.gather(-1, second)) * (scale[..., 0, 0] / 2)
