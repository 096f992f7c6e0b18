"""MaxVol and RectMaxVol: the rows that represent a tall matrix."""

from typing import Any

from torch import Tensor

from .._arguments import integer, nonnegative
from .._kernels.algebra.indices import complete, take_columns, take_filled_rows
from .._kernels.algebra.matrices import adjoint
from .._kernels.algebra.product import matmul
from .._kernels.runtime.tracing import is_tracked, not_compiled
from .._kernels.select.rect_maxvol import (
    Goal,
    select_by_rect_maxvol,
)
from .._kernels.select.schedule import default_max_swaps
from .._kernels.select.swaps import set_unit_rows_
from .._kernels.select.tall_maxvol import tall_maxvol
from .._kernels.skeleton.cores import RowSpace
from .inputs import Matrices
from .results import MaxVolResult, RectMaxVolResult


def _with_gradient(coefficients: Tensor, a: Tensor, rows: Tensor) -> Tensor:
    """Give the coefficients the derivative of A A[rows]⁺, in which the rows are constants."""
    if not is_tracked(a):
        return coefficients
    pseudoinverse = adjoint(RowSpace(adjoint(take_filled_rows(a, rows))).pseudoinverse())
    formula = matmul(a, pseudoinverse)
    return coefficients + (formula - formula.detach())


def swap_budget(max_swaps: int | None, k: int) -> int:
    return default_max_swaps(k) if max_swaps is None else integer(max_swaps, "max_swaps", 0)


@not_compiled
def maxvol(
    A: Tensor,
    *,
    eps: float = 0.05,
    max_swaps: int | None = None,
    rows: Any = None,
    literal: bool = False,
) -> MaxVolResult:
    """Pick k rows of a tall A ``(..., m, k)`` whose volume no single swap raises by over 1 + eps.

    Then ``coefficients @ A[rows] == A``, and no coefficient's modulus is above 1 + eps. If the
    ``rank`` is below k, the last rows only make up the number.

    Args:
        eps: the tolerance on the moduli.
        max_swaps: the budget of each matrix, 100 + 20k by default; see ``converged``.
        rows: k rows to start from, ``(k,)`` or ``(..., k)``. Dependent ones are replaced.
        literal: always swap the largest coefficient of all, also where a large A would be
            searched faster on a shortlist.

    >>> A = tq.randn(100, 5)
    >>> picked = tq.maxvol(A)
    >>> torch.allclose(picked.coefficients @ A[picked.rows], A, atol=1e-4)
    True
    >>> bool(abs(picked.coefficients).max() <= 1.05)
    True
    """
    matrices = Matrices(A)
    matrices.require_tall("maxvol", "pass A.mH to select columns")
    eps, budget = nonnegative(eps, "eps"), swap_budget(max_swaps, matrices.n)
    start = None if rows is None else matrices.indices(rows, "rows", matrices.m, matrices.n)
    found = tall_maxvol(matrices.values, eps, budget, start, bool(literal))
    all_rows, coefficients = found.rows, found.coefficients
    if (all_rows < 0).any():
        all_rows = complete(all_rows, matrices.m)
        set_unit_rows_(coefficients.permute(0, 2, 3, 1), all_rows)
    return MaxVolResult(
        rows=matrices.restore(all_rows),
        coefficients=matrices.quaternions(
            _with_gradient(coefficients, matrices.scaled, found.rows)
        ),
        rank=matrices.restore((found.rows >= 0).sum(1)),
        swaps=matrices.restore(found.swaps),
        converged=matrices.restore(found.converged),
    )


def rect_goal(tau: float, min_rows: int | None, max_rows: int | None, m: int, k: int) -> Goal:
    most = m
    if max_rows is not None:
        most = min(m, integer(max_rows, "max_rows", k, why="the number of columns"))
    least = k
    if min_rows is not None:
        least = max(k, integer(min_rows, "min_rows", 0, most, "max_rows, or the rows of A"))
    return Goal(nonnegative(tau, "tau"), least, most)


@not_compiled
def rect_maxvol(
    A: Tensor,
    *,
    tau: float = 1.0,
    min_rows: int | None = None,
    max_rows: int | None = None,
    rows: Any = None,
    cols: Any = None,
) -> RectMaxVolResult:
    """Pick rows of a tall A ``(..., m, k)`` until each other row is a short combination of them.

    This is Algorithm 2 of Kliushev, Pan and Leplat. The coefficients are
    ``A[:, cols] @ pinv(A[rows][:, cols])``, and each unselected row of them has norm ≤ ``tau``.

    Args:
        tau: the bound on the norms; a smaller one takes more rows.
        min_rows: take at least this many, and never fewer than k.
        max_rows: stop at this many; see ``converged``.
        rows: rows to start from and keep, ``(r,)`` or ``(..., r)``, instead of ``maxvol``'s. If
            they don't span A, rows that complete the span come next.
        cols: look only at these columns, ``(k,)`` or ``(..., k)``.

    >>> A = tq.randn(200, 5)
    >>> picked = tq.rect_maxvol(A, tau=1.0)
    >>> bool(torch.linalg.vector_norm(picked.coefficients, dim=-1).max() <= 1.0001)
    True
    """
    matrices = Matrices(A)
    if cols is not None:
        chosen = take_columns(matrices.given, matrices.indices(cols, "cols", matrices.n))
        matrices = Matrices(matrices.quaternions(chosen))
    matrices.require_tall("rect_maxvol", "choose fewer columns with cols=, or pass A.mH")
    goal = rect_goal(tau, min_rows, max_rows, matrices.m, matrices.n)
    start = None if rows is None else matrices.indices(rows, "rows", matrices.m)
    found, rank = select_by_rect_maxvol(matrices.values, goal, start)
    coefficients = _with_gradient(found.coefficients, matrices.scaled, found.rows)
    return RectMaxVolResult(
        rows=matrices.restore(found.rows),
        count=matrices.restore((found.rows >= 0).sum(1)),
        coefficients=matrices.quaternions(coefficients),
        rank=matrices.restore(rank),
        converged=matrices.restore(found.converged),
    )
