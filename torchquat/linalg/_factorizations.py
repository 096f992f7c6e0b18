"""QR, Cholesky and LU."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._kernels.algebra.entrywise import from_real
from .._kernels.algebra.matrices import adjoint, diagonal, lower_triangle
from .._kernels.factor import factorizations
from .._kernels.factor.cholesky import cholesky as cholesky_kernel
from .._kernels.factor.householder import pivot_order
from .._kernels.runtime.failures import raise_where
from .._tensor import QuaternionTensor
from ._inputs import linalg, matrix, results
from ._pivots import row_swaps


@linalg("linalg.qr")
def qr(A: Tensor, mode: str = "reduced") -> Any:
    """Compute the QR decomposition of a matrix ``(..., m, n)``.

    Returns ``(Q, R)`` with A = Q R. Let k = min(m, n). Q is ``(..., m, k)`` and has orthonormal
    columns, whatever the rank of A. R is ``(..., k, n)`` and upper triangular, with a real
    nonnegative diagonal. The derivative exists only if the first k columns of A are independent.

    Args:
        mode: ``"reduced"`` gives the shapes above. ``"complete"`` makes Q square, and ``"r"``
            leaves Q empty.

    >>> Q, R = torch.linalg.qr(tq.randn(5, 3))
    >>> torch.allclose(Q.mH @ Q, tq.eye(3), atol=1e-5)
    True
    """
    if mode not in ("reduced", "complete", "r"):
        raise RuntimeError(f"linalg.qr: mode must be 'reduced', 'complete' or 'r', not {mode!r}")
    q, r = factorizations.qr(matrix(A, "qr"), mode)
    q = r.new_empty(0, 4) if mode == "r" else q
    return results.linalg_qr((QuaternionTensor(q), QuaternionTensor(r)))


class PivotedQR(NamedTuple):
    """The result of ``qr_pivoted``: the factors of ``A[:, pivots] = Q @ R``.

    Attributes:
        Q: A matrix ``(..., m, k)`` with orthonormal columns, where k = min(m, n).
        R: An upper triangular matrix ``(..., k, n)``.
        pivots: The indices ``(..., n)`` of the columns of A, in the order in which they were taken.

    >>> tq.linalg.qr_pivoted(tq.eye(3) * torch.tensor([1.0, 3.0, 2.0])).pivots
    tensor([1, 2, 0])
    """

    Q: QuaternionTensor
    R: QuaternionTensor
    pivots: Tensor


@linalg()
def qr_pivoted(A: Tensor, mode: str = "reduced") -> PivotedQR:
    """Compute the QR decomposition of a matrix ``(..., m, n)`` with column pivoting.

    Returns ``(Q, R, pivots)`` with ``A[:, pivots] = Q @ R``. Each step takes the column that is
    farthest from the span of those already taken. So the diagonal of R decreases, and reveals the
    rank. ``mode`` is as in ``qr``.

    >>> A = tq.randn(5, 3)
    >>> Q, R, pivots = tq.linalg.qr_pivoted(A)
    >>> torch.allclose(Q @ R, A[:, pivots], atol=1e-5)
    True
    """
    a = matrix(A, "qr_pivoted")
    pivots = pivot_order(a.detach())
    ordered = a.gather(-2, pivots[..., None, :, None].expand(a.shape))
    q, r = qr(QuaternionTensor(ordered), mode)
    return PivotedQR(q, r, pivots)


@linalg("linalg.cholesky_ex")
def cholesky_ex(A: Tensor, *, upper: bool = False, check_errors: bool = False) -> Any:
    """Compute the Cholesky factor like ``cholesky``, but report failure instead of raising.

    Returns ``(L, info)``. ``info`` has shape ``(...)``, and is 0 on success. Otherwise it is the
    size of the first leading block that isn't positive definite. With ``check_errors=True`` a
    failure raises ``LinAlgError``, and the check waits for the device.

    >>> torch.linalg.cholesky_ex(-tq.eye(2)).info
    tensor(1, dtype=torch.int32)
    """
    a = matrix(A, "cholesky", square=True)
    factor, info = cholesky_kernel(adjoint(a) if upper else a)
    if check_errors:
        raise_where(info, "cholesky", "the matrix is not positive-definite")
    return results.linalg_cholesky_ex(
        (QuaternionTensor(adjoint(factor) if upper else factor), info)
    )


@linalg("linalg.cholesky")
def cholesky(A: Tensor, *, upper: bool = False) -> QuaternionTensor:
    """Compute the Cholesky factor of a Hermitian positive definite matrix ``(..., n, n)``.

    Returns the lower triangular L with A = L Lᴴ, and reads only the lower triangle of A. With
    ``upper=True`` it returns Lᴴ, and reads only the upper triangle.

    >>> torch.linalg.cholesky(4 * tq.eye(1))
    quaternion([[2+0i+0j+0k]])
    """
    return cholesky_ex(A, upper=upper, check_errors=True).L


def _pivoted_lu(A: Tensor, pivot: bool, function: str) -> tuple[Tensor, Tensor, Tensor]:
    if not pivot:
        raise NotImplementedError(
            f"linalg.{function}: only partial pivoting (pivot=True) is implemented"
        )
    return factorizations.lu(matrix(A, function))


@linalg("linalg.lu")
def lu(A: Tensor, *, pivot: bool = True) -> Any:
    """Compute the LU decomposition of a matrix ``(..., m, n)`` with partial pivoting.

    Returns ``(P, L, U)`` with A = P L U. Let k = min(m, n). P is a permutation matrix
    ``(..., m, m)``. L is ``(..., m, k)`` and lower triangular, with ones on its diagonal and no
    entry of modulus above 1. U is ``(..., k, n)`` and upper triangular. ``pivot=False`` isn't
    supported.

    >>> A = tq.randn(4, 3)
    >>> P, L, U = torch.linalg.lu(A)
    >>> torch.allclose(P @ L @ U, A, atol=1e-5)
    True
    """
    order, lower, upper = _pivoted_lu(A, pivot, "lu")
    places = torch.arange(order.shape[-1], device=order.device)
    permutation = from_real((places[:, None] == order[..., None, :]).to(lower.dtype))
    return results.linalg_lu([QuaternionTensor(part) for part in (permutation, lower, upper)])


@linalg("linalg.lu_factor")
def lu_factor(A: Tensor, *, pivot: bool = True) -> Any:
    """Compute the LU decomposition in the compact form that ``lu_solve`` takes.

    Returns ``(LU, pivots)``. ``LU`` holds both triangular factors of ``lu`` in one matrix
    ``(..., m, n)``. ``pivots`` has shape ``(..., min(m, n))``, and lists the row swaps as LAPACK
    does, counting from 1. A zero pivot raises ``LinAlgError``.

    >>> torch.linalg.lu_factor(tq.eye(2).flip(0)).pivots
    tensor([2, 2], dtype=torch.int32)
    """
    order, lower, upper = _pivoted_lu(A, pivot, "lu_factor")
    (m, k), n = lower.shape[-3:-1], upper.shape[-2]
    is_singular = (diagonal(upper) == 0).all(-1).any(-1)
    raise_where(is_singular, "lu_factor", "a pivot is zero; lu factors a singular matrix")
    pivots, swapped = row_swaps(order, k)
    places = order.argsort(-1).gather(-1, swapped)
    lower = lower.gather(-3, places[..., None, None].expand_as(lower))
    both = pad(lower_triangle(lower, -1), (0, 0, 0, n - k)) + pad(upper, (0, 0, 0, 0, 0, m - k))
    return results.linalg_lu_factor((QuaternionTensor(both), pivots))
