"""``complete``: a matrix of low rank from some of its entries."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._arguments import integer, nonnegative
from .._results import Result
from .._selection.inputs import Matrices, matrix_components
from .._tensor import QuaternionTensor
from .._tensor.masks import checked_mask
from .._tensor.underivable import has_no_derivative
from .alternating_least_squares import complete_matrices
from .uniqueness import require_linked


@dataclass(frozen=True)
class CompletionResult(Result):
    """The result of ``complete``: the fitted matrix of rank k, as a singular value decomposition.

    Attributes:
        U: The left singular vectors ``(..., m, k)``.
        S: The singular values ``(..., k)``.
        Vh: The conjugate transpose of the right singular vectors, ``(..., k, n)``.
        iterations: The number of sweeps made for each matrix, ``(...)``.
        residual: The error on the known entries, relative to their norm, ``(...)``.
        converged: Whether each fit met the stopping rule of ``complete``, and is determined by
            the known entries, ``(...)``.

    >>> result = tq.complete(tq.randn(9, 1) @ tq.randn(1, 7), torch.rand(9, 7) < 0.9, 1)
    >>> result.U.shape, result.converged
    (torch.Size([9, 1]), tensor(True))
    """

    U: QuaternionTensor
    S: Tensor
    Vh: QuaternionTensor
    iterations: Tensor
    residual: Tensor
    converged: Tensor

    def reconstruct(self) -> Tensor:
        """Return the fitted matrix ``(..., m, n)``. Its known entries are fitted values too."""
        return (self.U * self.S[..., None, :]) @ self.Vh


@has_no_derivative
def complete(
    A: Tensor, known: Tensor, rank: int, *, rtol: float | None = None, max_iter: int = 500
) -> CompletionResult:
    """Fill in the missing entries of a matrix, by fitting a low-rank matrix to the known ones.

    The fit has converged when its relative error on the known entries is at most ``rtol``. If A is
    noisy or has a higher rank, it has also converged when the least-squares fit is stationary to
    within ``rtol``.

    It hasn't converged if the known entries are too few to determine the others. That takes at
    least rank·(m + n − rank) of them, and at least ``rank`` in every row and column. If nothing
    links some rows or columns to the rest, you get a ``ValueError``.

    The result has no derivative, so a backward pass through it raises an error. For photographs,
    use ``inpaint`` instead.

    Args:
        A: A quaternion matrix ``(..., m, n)``. Its unknown entries are never read.
        known: A boolean mask ``(..., m, n)`` that is true at the known entries.
        rank: The largest rank that the fit may have.
        rtol: The relative tolerance. The default is 1e-10 for float64 and 1e-5 for float32.
        max_iter: The largest number of sweeps. Each sweep updates both factors of the fit.

    >>> A = tq.randn(40, 2, dtype=torch.float64) @ tq.randn(2, 30, dtype=torch.float64)
    >>> result = tq.complete(A, torch.rand(40, 30) < 0.5, 2)
    >>> bool(result.converged), torch.allclose(result.reconstruct(), A)
    (True, True)
    """
    components = matrix_components(A).detach()
    known = checked_mask(known, tuple(A.shape), components.device, "A")[..., None]
    entries = torch.where(known, components, 0.0)
    if not entries.isfinite().all():
        raise ValueError("A has NaN or Inf among its known entries; make known false there")
    matrices = Matrices(QuaternionTensor(entries))
    rank, max_iter = matrices.check_rank(rank), integer(max_iter, "max_iter", 0)
    default = 1e-10 if A.dtype == torch.float64 else 1e-5
    tolerance = default if rtol is None else nonnegative(rtol, "rtol")
    a = matrices.values
    mask = known.reshape(*a.shape[:-1], 1) if known.numel() else torch.ones_like(a[..., :1])
    require_linked(mask[..., 0] != 0)
    u, s, vh, *figures = complete_matrices(a, mask.to(a.dtype), rank, tolerance, max_iter)
    s = matrices.restore(s * matrices.scale[:, 0, 0])
    left, right = matrices.quaternions(u), matrices.quaternions(vh)
    return CompletionResult(left, s, right, *map(matrices.restore, figures))
