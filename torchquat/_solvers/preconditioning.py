"""Right preconditioners from selected rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._arguments import choice, integer
from .._kernels.algebra.indices import largest, take_filled_rows
from .._kernels.algebra.matrices import adjoint, identity
from .._kernels.algebra.scaling import column_scales
from .._kernels.algebra.sketch import sample
from .._kernels.factor.factorizations import qr
from .._kernels.factor.householder import householder_qr
from .._kernels.factor.pivoting import pivot_columns, row_norms
from .._kernels.factor.solve import solve_triangular
from .._kernels.runtime.operators import without_autograd
from .._kernels.runtime.precision import full_precision
from .._kernels.runtime.tracing import not_compiled
from .._kernels.select.rect_maxvol import select_by_rect_maxvol
from .._kernels.select.tall_maxvol import maxvol_rows
from .._results import Result
from .._selection.inputs import Matrices
from .._selection.tall import rect_goal
from .._tensor import QuaternionTensor

METHODS = ("rect_maxvol", "maxvol", "random", "norm")


@dataclass(frozen=True)
class Preconditioner(Result):
    """The result of ``preconditioner``. You can pass it to ``lsqr`` for many right-hand sides.

    Attributes:
        matrix: The preconditioner T, ``(..., n, n)``. It is R⁻¹, or R⁻¹Qᴴ for ``"maxvol"``.
        rows: The indices ``(..., r)`` of the rows of A that T was built from. In a batch, shorter
            selections are padded with -1.
        triangle: The factor R ``(..., n, n)`` of the QR decomposition ``A[rows] = Q @ R``.

    >>> A = tq.randn(100, 5)
    >>> reusable = tq.preconditioner(A)
    >>> tq.lsqr(A, tq.randn(100), preconditioner=reusable).converged
    tensor(True)
    """

    matrix: QuaternionTensor
    rows: Tensor
    triangle: QuaternionTensor


def _rank(a: Tensor) -> Tensor:
    return (pivot_columns(a, a.shape[2]) >= 0).sum(1)


def _has_full_rank(balanced: Tensor, rows: Tensor) -> Tensor:
    return _rank(take_filled_rows(balanced, rows)) == balanced.shape[2]


@without_autograd
def automatic_triangle(A: Tensor) -> tuple[QuaternionTensor | None, Tensor | bool]:
    """The R of "rect_maxvol", and which matrices have one. The others get the identity."""
    matrices = Matrices(A)
    a, m, n = matrices.values, matrices.m, matrices.n
    if m < n:
        return None, False
    balanced = a / column_scales(a)
    rows = select_by_rect_maxvol(balanced, rect_goal(1.0, None, None, m, n))[0].rows
    _, r = householder_qr(take_filled_rows(a, rows), 0)
    is_usable = _has_full_rank(balanced, rows)
    if not is_usable.any():
        return None, False
    r = torch.where(is_usable[:, None, None, None], r, identity(n, n, r))
    return matrices.quaternions(r), matrices.restore(is_usable)


@without_autograd
def _require_full_rank(balanced: Tensor, rows: Tensor, method: str) -> None:
    n = balanced.shape[2]
    if _has_full_rank(balanced, rows).all():
        return
    rank = int(_rank(balanced).min())
    if rank < n or "maxvol" in method:
        raise torch.linalg.LinAlgError(
            f"A is rank-deficient: in {balanced.dtype} its numerical rank is {min(rank, n - 1)}, "
            f"and it has {n} columns; drop the dependent columns, or use torch.linalg.lstsq"
        )
    raise torch.linalg.LinAlgError(
        f"the rows that method {method!r} picked are rank-deficient, though A is not; "
        "use method 'rect_maxvol'"
    )


@not_compiled
@full_precision
def preconditioner(
    A: Tensor,
    *,
    method: str = "rect_maxvol",
    tau: float = 1.0,
    row_count: int | None = None,
    generator: torch.Generator | None = None,
) -> Preconditioner:
    """Build a matrix T from selected rows of A, so that A T is well-conditioned.

    ``lsqr`` then converges in fewer steps. T makes the columns of the selected rows of A T
    orthonormal, so the smallest singular value of A T is at least 1. If ``"rect_maxvol"`` selects r
    rows, the condition number of A T is at most √(n + (m − r) τ²). T is differentiable,
    with the rows held fixed.

    Args:
        A: A tall matrix ``(..., m, n)`` of full rank.
        method: How the rows are selected. ``"rect_maxvol"`` adds rows until it meets ``tau``.
            ``"maxvol"`` takes n rows, and T is their inverse. ``"random"`` takes rows at random,
            and ``"norm"`` takes those with the largest norms.
        tau: The bound τ of ``torchquat.rect_maxvol``, for that method.
        row_count: The number of rows for ``"random"`` and ``"norm"``. The default is min(m, 2n).
        generator: The source of the random numbers for ``"random"``.

    >>> A = tq.randn(200, 5) * torch.logspace(0, -4, 5)
    >>> bool(torch.linalg.cond(A @ tq.preconditioner(A).matrix) < 5)
    True
    """
    matrices = Matrices(A)
    matrices.require_tall("preconditioner", "for a wide system use torch.linalg.lstsq")
    a, m, n = matrices.values, matrices.m, matrices.n
    # The columns' units change neither the selection nor A T, and must not decide the rank.
    balanced = a / column_scales(a)
    if choice(method, "method", METHODS) == "rect_maxvol":
        rows = without_autograd(select_by_rect_maxvol)(balanced, rect_goal(tau, None, None, m, n))[
            0
        ].rows
    elif method == "maxvol":
        rows = maxvol_rows(balanced)
    else:
        count = min(m, 2 * n) if row_count is None else integer(row_count, "row_count", n, m)
        weights = row_norms(a)
        rows = (
            largest(weights, count)
            if method == "norm"
            else sample(weights.fill_(1), count, generator)
        )
    if matrices.batch_shape.numel():
        _require_full_rank(balanced, rows, method)
    q, r = qr(take_filled_rows(matrices.given, rows))
    t = solve_triangular(r, adjoint(q) if method == "maxvol" else identity(n, n, r), upper=True)
    return Preconditioner(matrices.quaternions(t), matrices.restore(rows), matrices.quaternions(r))
