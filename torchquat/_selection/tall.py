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
    """Select k rows of a tall m×k matrix from which all its rows can be rebuilt with small weights.

    The weights are the result's ``coefficients``: ``coefficients @ A[rows]`` equals A. MaxVol swaps
    rows until no coefficient has a modulus above 1 + eps. No single swap can then multiply the
    volume of ``A[rows]``, the product of its singular values, by more than 1 + eps.

    If the rank of A is below k, the result reports that ``rank``. Other rows are then appended, so
    that there are still k distinct indices.

    Args:
        A: A quaternion matrix, or a batch of them, ``(..., m, k)`` with m ≥ k.
        eps: How far above 1 the modulus of a coefficient may be.
        max_swaps: The most swaps to make for each matrix, by default 100 + 20k. The result's
            ``converged`` says whether they were enough.
        rows: The k rows to start from, ``(k,)`` or ``(..., k)``. Linearly dependent rows are
            replaced.
        literal: Whether to swap at the largest coefficient every time, as the paper does. By
            default a large matrix may be searched on a shortlist of rows, which is faster.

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
    """Select rows of a tall matrix until every other row is a combination with small weights.

    This is RectMaxVol, Algorithm 2 of Kliushev, Pan and Leplat. It starts from the k rows of
    ``maxvol``, and adds one row at a time. The weights are the result's ``coefficients``, which are
    ``A @ pinv(A[rows])``. It stops when their norm is at most ``tau`` in each unselected row.

    Args:
        A: A quaternion matrix, or a batch of them, ``(..., m, k)`` with m ≥ k.
        tau: The bound on the norms. A smaller bound selects more rows.
        min_rows: The fewest rows to select. At least k are always selected.
        max_rows: The most rows to select. The result's ``converged`` says whether they were enough.
        rows: Rows to start from instead of those of ``maxvol``, ``(r,)`` or ``(..., r)``. They are
            all kept. If they don't span A, the next rows are chosen to complete the span.
        cols: If given, the function works on ``A[:, cols]`` instead of A, which may then be wide.
            The shape is ``(k,)`` or ``(..., k)``.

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
