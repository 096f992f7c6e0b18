"""The randomized SVD and the Newton–Schulz pseudoinverse."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._arguments import integer, nonnegative
from .._kernels.algebra.matrices import adjoint
from .._kernels.algebra.product import matmul
from .._kernels.algebra.sketch import draw
from .._kernels.factor.factorizations import as_pseudoinverse_of, qr
from .._kernels.factor.newton_schulz import MAX_ITERATIONS, newton_schulz
from .._kernels.factor.subspace import range_finder
from .._results import Result
from .._tensor import QuaternionTensor
from ._inputs import linalg, matrix, results
from ._spectral import svd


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
    ``power_iterations`` for a more accurate result.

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
    basis, _ = range_finder(a, probes, iterations, lambda columns: qr(columns)[0])
    u, values, vh = svd(QuaternionTensor(matmul(adjoint(basis), a)), False)
    left = QuaternionTensor(matmul(basis, u.components[..., :rank, :]))
    return results.linalg_svd((left, values[..., :rank], vh[..., :rank, :]))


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
