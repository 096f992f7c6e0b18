"""``complete``: a matrix of low rank from some of its entries."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._arguments import integer, nonnegative
from .._kernels.runtime.operators import without_autograd
from .._results import Result
from .._selection.inputs import Matrices, matrix_components
from .._tensor import QuaternionTensor
from .._tensor.masks import checked_mask
from .alternating_least_squares import complete_matrices


@dataclass(frozen=True)
class CompletionResult(Result):
    """The fit as an SVD: ``U`` ``(..., m, k)``, ``S`` ``(..., k)``, ``Vh`` ``(..., k, n)``.

    ``residual`` is the error on the known entries, relative to their norm. It, ``iterations`` and
    ``converged`` are ``(...)``.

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
        """The whole matrix ``(..., m, n)``: the fit, at the known entries too."""
        return (self.U * self.S[..., None, :]) @ self.Vh


@without_autograd
def complete(
    A: Tensor, known: Tensor, rank: int, *, rtol: float | None = None, max_iter: int = 500
) -> CompletionResult:
    """A matrix of at most ``rank`` that fits A ``(..., m, n)`` where the boolean ``known`` holds.

    The other entries are never read, and a row or column with nothing known comes out zero.
    ``converged`` says that the residual is at most ``rtol``, or, where A has noise or a higher
    rank, that the least-squares fit is stationary to ``rtol``. A fit is A itself only if enough is
    known: at the least rank·(m + n − rank) entries, and ``rank`` in every row and column. There is
    no gradient. For photographs use ``inpaint``.

    Args:
        rtol: 1e-10 for float64 and 1e-5 for float32 by default.
        max_iter: the budget of sweeps over both factors.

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
    u, s, vh, *figures = complete_matrices(a, mask.to(a.dtype), rank, tolerance, max_iter)
    s = matrices.restore(s * matrices.scale[:, 0, 0])
    left, right = matrices.quaternions(u), matrices.quaternions(vh)
    return CompletionResult(left, s, right, *map(matrices.restore, figures))
