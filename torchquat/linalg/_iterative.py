"""The randomized SVD and the Newton–Schulz pseudoinverse."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._arguments import integer, nonnegative
from .._kernels.algebra.matrices import adjoint
from .._kernels.algebra.product import matmul, matmul_AhB
from .._kernels.algebra.sketch import draw
from .._kernels.factor.factorizations import as_pseudoinverse_of, qr
from .._kernels.factor.householder import householder_qr
from .._kernels.factor.newton_schulz import MAX_ITERATIONS, newton_schulz
from .._kernels.factor.pivoting import rounding_level
from .._kernels.factor.spectral import band_svd
from .._kernels.factor.spectral_derivatives import as_svd_of
from .._kernels.factor.subspace import range_finder
from .._kernels.runtime.tracing import is_tracked
from .._results import Result
from .._tensor import QuaternionTensor
from ._inputs import finite, linalg, matrix, results


def _with_derivative(value: Tensor, formula: Tensor) -> Tensor:
    return value + (formula - formula.detach())


def _basis(columns: Tensor, rank: int) -> Tensor:
    """The Q of their QR, in which directions that are far weaker than the first ``rank`` stay put.

    Such a direction adds less to the derivative than its rounding would.
    """
    q, r = householder_qr(columns.detach(), columns.shape[-2])
    if not is_tracked(columns):
        return q
    u, s, vh = band_svd(r, False)
    floor = rounding_level(rank, s) * s[..., :1]
    least = (floor.sqrt() * s[..., rank - 1 : rank].sqrt() / 4).maximum(floor)
    inverse = matmul_AhB(vh, adjoint(u) / torch.where(s > least, s, torch.inf)[..., None, None])
    return _with_derivative(q, qr(_with_derivative(q, matmul(columns, inverse)))[0])


def _leading_svd(b: Tensor, rank: int, length: int) -> tuple[Tensor, Tensor, Tensor]:
    """The vectors past the numerical rank are arbitrary, so they count as constants."""
    u, s, vh = factors = band_svd(b.detach(), False)
    if is_tracked(b):
        places = torch.arange(s.shape[-1], device=s.device)
        moves = (s > rounding_level(length, s) * s[..., :1]) & (places < rank)
        masks = moves[..., None, :, None], moves, moves[..., None, None]
        u, s, vh = map(torch.where, masks, as_svd_of(b, factors, moves), factors)
    return u[..., :rank, :], s[..., :rank], vh[..., :rank, :, :]


@linalg()
def svd_lowrank(
    A: Tensor,
    rank: int,
    *,
    oversampling: int = 10,
    power_iterations: int = 2,
    generator: torch.Generator | None = None,
) -> Any:
    """Approximate the ``rank`` largest singular values and their vectors by a randomized SVD.

    For A ``(..., m, n)`` it returns ``(U, S, Vh)``, with shapes ``(..., m, rank)``, ``(..., rank)``
    and ``(..., rank, n)``. Note that ``torch.svd_lowrank`` returns V instead of Vh. The cost is
    O(m n rank). If the singular values decay slowly, raise ``oversampling`` or
    ``power_iterations`` for a more accurate result. If the rank of A is below ``rank``, the
    derivative assumes that it stays constant.

    Args:
        oversampling: How many random vectors to use beyond ``rank``.
        power_iterations: How many rounds of multiplication by Aᴴ and A refine those vectors.
        generator: The source of the random vectors. Without one, every call uses the same vectors.

    >>> A = tq.randn(40, 3) @ tq.randn(3, 30)
    >>> U, S, Vh = tq.linalg.svd_lowrank(A, 3)
    >>> torch.allclose((U * S) @ Vh, A, atol=1e-4)
    True
    """
    a = matrix(A, "svd_lowrank")
    m, n = a.shape[-3:-1]
    rank = integer(rank, "rank", 1, min(m, n), "the shorter side of A")
    width = min(rank + integer(oversampling, "oversampling", 0), m, n)
    probes = (draw(n, 4 * width, a, generator) - 0.5).view(n, width, 4)
    iterations = integer(power_iterations, "power_iterations", 0)
    basis, _ = range_finder(a, probes, iterations, lambda columns: _basis(columns, rank))
    u, values, vh = _leading_svd(finite(matmul(adjoint(basis), a), "svd_lowrank"), rank, max(m, n))
    return results.linalg_svd((QuaternionTensor(matmul(basis, u)), values, QuaternionTensor(vh)))


@dataclass(frozen=True)
class NewtonSchulzResult(Result):
    """The result of ``newton_schulz_pinv``.

    Attributes:
        pinv: The pseudoinverse ``(..., n, m)``.
        iterations: The number of steps taken for each matrix, ``(...)``.
        converged: Whether each matrix met the stopping rule, ``(...)``.

    >>> result = tq.linalg.newton_schulz_pinv(tq.randn(6, 3))
    >>> result.pinv.shape, result.converged
    (torch.Size([3, 6]), tensor(True))
    """

    pinv: QuaternionTensor
    iterations: Tensor
    converged: Tensor


@linalg()
def newton_schulz_pinv(
    A: Tensor, *, rtol: float = 0.0, max_iter: int = MAX_ITERATIONS
) -> NewtonSchulzResult:
    """Compute the pseudoinverse of a matrix ``(..., m, n)`` with matrix products alone.

    This is the Newton–Schulz iteration, X ← 2X − X A X. It takes about 2 log₂ κ + 6 steps, where κ
    is the condition number, and it also works for a matrix of low rank.

    Args:
        rtol: A matrix is done when the part of A that X doesn't invert yet is below ``rtol`` times
            the Frobenius norm of A, or when only rounding error is left.
        max_iter: The largest number of steps.

    >>> A = tq.randn(6, 2, dtype=torch.float64) @ tq.randn(2, 5, dtype=torch.float64)
    >>> result = tq.linalg.newton_schulz_pinv(A)
    >>> bool(result.converged), torch.allclose(result.pinv, torch.linalg.pinv(A))
    (True, True)
    """
    a = matrix(A, "newton_schulz_pinv")
    if not a.is_meta and not a.isfinite().all():
        raise ValueError("A has NaN or Inf in it; replace them, for example with nan_to_num")
    found = newton_schulz(a.detach(), nonnegative(rtol, "rtol"), integer(max_iter, "max_iter", 0))
    inverse = QuaternionTensor(as_pseudoinverse_of(a, found.pseudoinverse))
    return NewtonSchulzResult(inverse, found.iterations, found.converged)
