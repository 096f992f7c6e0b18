"""Singular values, and the eigenvalues of Hermitian matrices."""

from typing import Any

from torch import Tensor

from .._kernels.algebra.matrices import adjoint
from .._kernels.factor import spectral_derivatives
from .._kernels.factor.spectral import hermitian_eigenvalues, singular_values
from .._kernels.runtime.tracing import is_tracked
from .._tensor import QuaternionTensor
from ._inputs import finite, linalg, matrix, results


@linalg("linalg.svd")
def svd(A: Tensor, full_matrices: bool = True, *, driver: str | None = None) -> Any:
    """Compute the singular value decomposition of a matrix ``(..., m, n)``.

    Returns ``(U, S, Vh)`` with A = U diag(S) Vh. Let k = min(m, n). S is a real tensor ``(..., k)``
    in descending order. Each pair of singular vectors is defined only up to a quaternion factor of
    modulus 1, so a loss must not depend on that factor.

    Args:
        full_matrices: If true, U and Vh are square. Otherwise U is ``(..., m, k)`` and Vh is
            ``(..., k, n)``.
        driver: Accepted for compatibility with torch. It has no effect.

    >>> A = tq.randn(4, 3)
    >>> U, S, Vh = torch.linalg.svd(A, full_matrices=False)
    >>> torch.allclose((U * S) @ Vh, A, atol=1e-5)
    True
    """
    u, values, vh = spectral_derivatives.svd(finite(matrix(A, "svd"), "svd"), bool(full_matrices))
    return results.linalg_svd((QuaternionTensor(u), values, QuaternionTensor(vh)))


@linalg("linalg.svdvals")
def svdvals(A: Tensor, *, driver: str | None = None) -> Tensor:
    """Compute the singular values of a matrix ``(..., m, n)``.

    They are returned in descending order, as a real tensor ``(..., min(m, n))``. ``driver`` has no
    effect.

    >>> torch.linalg.svdvals(2 * tq.eye(2, 3))
    tensor([2., 2.])
    """
    a = finite(matrix(A, "svdvals"), "svdvals")
    if is_tracked(a):
        return spectral_derivatives.svd(a, wants_vectors=False)[1]
    return singular_values(a)


def _lower_form(A: Tensor, UPLO: str, function: str) -> Tensor:
    if UPLO.upper() not in ("L", "U"):
        raise RuntimeError(f"linalg.{function}: UPLO must be 'L' or 'U', not {UPLO!r}")
    a = matrix(A, function, square=True)
    return adjoint(a) if UPLO.upper() == "U" else a


@linalg("linalg.eigh")
def eigh(A: Tensor, UPLO: str = "L") -> Any:
    """Compute the eigenvalues and eigenvectors of a Hermitian matrix ``(..., n, n)``.

    Returns ``(eigenvalues, eigenvectors)``, or λ and V, with A = V diag(λ) Vᴴ. The eigenvalues are
    a real tensor ``(..., n)`` in ascending order. Each eigenvector is defined only up to a
    quaternion factor of modulus 1, so a loss must not depend on that factor.

    Args:
        UPLO: ``"L"`` reads only the lower triangle of A, and ``"U"`` only the upper one.

    >>> A = tq.randn(3, 3)
    >>> values, V = torch.linalg.eigh(A + A.mH)
    >>> torch.allclose((V * values) @ V.mH, A + A.mH, atol=1e-5)
    True
    """
    values, vectors = spectral_derivatives.eigh(_lower_form(A, UPLO, "eigh"))
    return results.linalg_eigh((values, QuaternionTensor(vectors)))


@linalg("linalg.eigvalsh")
def eigvalsh(A: Tensor, UPLO: str = "L") -> Tensor:
    """Compute the eigenvalues of a Hermitian matrix ``(..., n, n)``.

    They are returned in ascending order, as a real tensor ``(..., n)``. ``UPLO`` is as in ``eigh``.

    >>> torch.linalg.eigvalsh(-tq.eye(2))
    tensor([-1., -1.])
    """
    a = _lower_form(A, UPLO, "eigvalsh")
    if is_tracked(a):
        return spectral_derivatives.eigh(a, wants_vectors=False)[0]
    return hermitian_eigenvalues(a)
