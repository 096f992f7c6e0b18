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
    """``(Q, R)`` with A = Q R, for ``(..., m, n)`` and k = min(m, n).

    Q ``(..., m, k)`` has orthonormal columns whatever A's rank; R ``(..., k, n)`` is upper
    triangular with a real nonnegative diagonal. Mode "complete" makes Q square, and "r" leaves it
    empty. The derivative needs A's first k columns independent.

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
    """``Q`` ``(..., m, k)``, ``R`` ``(..., k, n)``, ``pivots`` ``(..., n)``: A[:, pivots] = Q R.

    >>> tq.linalg.qr_pivoted(tq.eye(3) * torch.tensor([1.0, 3.0, 2.0])).pivots
    tensor([1, 2, 0])
    """

    Q: QuaternionTensor
    R: QuaternionTensor
    pivots: Tensor


@linalg()
def qr_pivoted(A: Tensor, mode: str = "reduced") -> PivotedQR:
    """QR of ``(..., m, n)`` with its columns in the order ``pivots`` ``(..., n)``.

    Each column is the farthest from those before it, so R's diagonal falls and shows the rank.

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
    """``(L, info)`` of ``cholesky``, without waiting for the device.

    ``info`` ``(...)`` is the order of the first leading minor that isn't positive definite, or 0.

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
    """The lower triangular L with A = L Lᴴ, or Lᴴ if ``upper``, of a positive definite A.

    A is Hermitian, ``(..., n, n)``; only the triangle of the result is read.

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
    """``(P, L, U)`` with A = P L U, for ``(..., m, n)`` and k = min(m, n).

    P ``(..., m, m)`` permutes; L ``(..., m, k)`` has a unit diagonal and moduli of at most 1;
    U is ``(..., k, n)``.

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
    """``(LU, pivots)`` for ``lu_solve``: both factors of ``lu`` in one ``(..., m, n)`` matrix.

    ``pivots`` ``(..., k)`` are LAPACK's one-based row swaps. A zero pivot raises ``LinAlgError``.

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
