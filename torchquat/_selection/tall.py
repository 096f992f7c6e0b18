"""MaxVol and RectMaxVol: the rows that represent a tall matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._arguments import integer, nonnegative
from .._kernels.algebra.entrywise import modulus
from .._kernels.algebra.indices import complete, membership, take_columns, take_filled_rows
from .._kernels.algebra.matrices import adjoint, real_diagonal_matrix
from .._kernels.algebra.product import matmul
from .._kernels.algebra.scaling import finite_scale, norm, power_of_two
from .._kernels.factor.pivoting import rounding_level
from .._kernels.runtime.hosting import hosted
from .._kernels.runtime.operators import without_autograd
from .._kernels.runtime.tracing import is_tracked, not_compiled
from .._kernels.select.rect_maxvol import Goal, select_by_rect_maxvol
from .._kernels.select.schedule import default_max_swaps
from .._kernels.select.shortlist_search import (
    Found,
    maxvol_by_shortlist,
    rank_by_shortlist,
    rect_maxvol_by_shortlist,
)
from .._kernels.select.span import rebuilding_error
from .._kernels.select.swaps import set_unit_rows_
from .._kernels.select.tall_maxvol import tall_maxvol
from .._kernels.skeleton.cores import RowSpace
from .._tensor import QuaternionTensor
from .inputs import Batch, require_finite
from .results import MaxVolResult, RectMaxVolResult
from .tall_input import TallMatrices


def _given_rows(matrices: TallMatrices, rows: Any, length: int | None) -> Tensor | None:
    if rows is None or (np.shape(rows) or (1,))[-1] == 0:
        return None
    return matrices.indices(rows, "rows", matrices.m, length, padded=length is None)


@without_autograd
def _item_by_item(
    matrices: TallMatrices, start: Tensor | None, search: Callable[..., Found]
) -> Found:
    """``search(at, rows)`` for each item, as one batch."""
    count = len(matrices.given)
    start = matrices.given.new_empty(count, 0, dtype=torch.int64) if start is None else start
    items = [search(at, rows[rows >= 0]) for at, rows in enumerate(start)]
    if count == 1:
        return items[0]
    width = max(item.rows.shape[1] for item in items)
    kept = max(item.coefficients.shape[2] for item in items)
    for at, (rows, coefficients, *rest) in enumerate(items):
        rows = pad(rows, (0, width - rows.shape[1]), value=-1)
        items[at] = Found(rows, pad(coefficients, (0, 0, 0, kept - coefficients.shape[2])), *rest)
    return Found(*map(torch.cat, zip(*items, strict=True)))


def _require_candidates(
    matrices: TallMatrices, least: int, why: str, start: Tensor | None
) -> Tensor:
    """How many rows of each item can be selected. Those of ``start`` always can."""
    if matrices.allowed is None:
        return matrices.given.new_full(matrices.given.shape[:1], matrices.m, dtype=torch.int64)
    allowed = (
        matrices.allowed if start is None else matrices.allowed | membership(start, matrices.m)
    )
    if (counts := allowed.sum(1)).min() < least:
        raise ValueError(
            f"candidates allows {int(counts.min())} rows, but {least} are needed, {why}"
        )
    return counts


@without_autograd
def _require_span(matrices: TallMatrices, found: Found) -> None:
    """Forbidden or light rows may lie outside the selected ones' span, or magnify rounding."""
    if matrices.allowed is None and matrices.weights is None:
        return
    tolerance = torch.finfo(found.bound.dtype).eps ** 0.5
    lightest = 1.0 if matrices.weights is None else matrices.weights.detach().amin(1)
    rounding = rounding_level(matrices.n, found.bound) * found.bound.clamp_min(1) / lightest
    for at in ((found.rank < matrices.n) | ~(rounding < tolerance)).nonzero()[:, 0].tolist():
        rows = found.rows[at]
        error = rebuilding_error(matrices.unconstrained(at), rows[rows >= 0], int(found.rank[at]))
        if not error <= tolerance:
            cause = "the weighted rows" if matrices.allowed is None else "the candidates"
            raise ValueError(
                f"{cause} don't span A, so they can't rebuild it: the relative error would be "
                f"{error:.0e}; allow more rows, or use weights that are more alike"
            )


@without_autograd
def _own_ranks(matrices: TallMatrices, found: Tensor) -> Tensor:
    """The rank of each A, which forbidden or light rows may raise above the one that was found."""
    ranks = found.clone()
    for at in (found < matrices.n).nonzero()[:, 0].tolist():
        ranks[at] = max(rank_by_shortlist(matrices.unconstrained(at)), int(found[at]))
    return ranks


def _with_derivatives(
    matrices: TallMatrices, found: Found, by_largest: bool, noise: Tensor | None = None
) -> Found:
    """For the coefficients and the bound. The rows count as constants."""
    if not is_tracked(matrices.given, *(() if matrices.weights is None else (matrices.weights,))):
        return found
    x = matrices.weighted() / matrices.scales
    selected = take_filled_rows(x, found.rows)
    if noise is not None:  # float32 would lose the small weights beside those of σ I
        x, selected = x.double(), torch.cat((selected, real_diagonal_matrix(noise)), 1)
    formula = matmul(x, adjoint(RowSpace(adjoint(selected)).pseudoinverse())).to(found.bound.dtype)
    sizes = modulus(formula).amax(2) if by_largest else norm(formula, (2, 3))[..., 0, 0]
    bound = sizes.masked_fill(membership(found.rows, matrices.m), 0).amax(1)
    bound, kept = bound.clamp_min(float(by_largest)), formula[:, :, : found.coefficients.shape[2]]
    return found._replace(
        coefficients=found.coefficients + (kept - kept.detach()),
        bound=found.bound + (bound - bound.detach()),
    )


def _for_own_matrix(matrices: TallMatrices, coefficients: Tensor, rows: Tensor) -> QuaternionTensor:
    """The coefficients of X as those of A."""
    if (weights := matrices.weights) is not None:
        ratios = weights.gather(1, rows.clamp_min(0))[:, None] / weights[:, :, None]
        coefficients = coefficients * ratios[..., None]
    return matrices.quaternions(coefficients)


def _with_spare_rows(rows: Tensor, matrices: TallMatrices) -> Tensor:
    """Fill the empty slots with the first rows that are allowed."""
    if matrices.allowed is None:
        return complete(rows, matrices.m)
    order = (~matrices.allowed).to(torch.uint8).argsort(dim=1, stable=True)
    places = order.argsort(1).gather(1, rows.clamp_min(0)).masked_fill_(rows < 0, -1)
    return order.gather(1, complete(places, matrices.m))


def swap_budget(max_swaps: int | None, k: int) -> int:
    return default_max_swaps(k) if max_swaps is None else integer(max_swaps, "max_swaps", 0)


@not_compiled
@hosted
def maxvol(
    A: Tensor,
    *,
    eps: float = 0.05,
    max_swaps: int | None = None,
    rows: Any = None,
    literal: bool = False,
    candidates: Any = None,
    weights: Any = None,
    coefficients: bool = True,
) -> MaxVolResult:
    """Select k rows of a tall m×k matrix that rebuild all its rows with small coefficients.

    ``coefficients @ A[rows]`` equals A. MaxVol swaps rows until no coefficient has a modulus above
    1 + eps. No single swap can then multiply the volume of ``A[rows]``, the product of its singular
    values, by more than 1 + eps. The units of the columns don't matter.

    If the rank of A is below k, the result reports that ``rank``. Other rows are then appended, so
    that there are still k distinct indices.

    Args:
        A: A quaternion matrix, or a batch of them, ``(..., m, k)`` with m ≥ k.
        eps: How far above 1 the modulus of a coefficient may be.
        max_swaps: The most swaps to make for each matrix, by default 100 + 20k. The result's
            ``converged`` says whether they were enough.
        rows: The k rows to start from, ``(k,)`` or ``(..., k)``. Rows that are linearly dependent,
            or no candidates, are replaced.
        literal: Whether to swap at the largest coefficient every time, as the paper does. By
            default a large matrix may be searched on a shortlist of rows, which is faster.
        candidates: A boolean mask ``(..., m)`` of the rows that may be selected. They must span A.
            The coefficients, ``bound`` and ``converged`` still cover all rows.
        weights: Positive numbers ``(..., m)``. The rows are selected, and ``bound`` and
            ``converged`` hold, for A with each row times its weight. The coefficients rebuild A.
        coefficients: If false, that field is None, and a long matrix is read block by block
            without a copy. It may then be a mapped file that is larger than the memory.

    >>> A = tq.randn(100, 5)
    >>> picked = tq.maxvol(A)
    >>> torch.allclose(picked.coefficients @ A[picked.rows], A, atol=1e-4)
    True
    >>> bool(abs(picked.coefficients).max() <= 1.05)
    True
    """
    matrices, keeps = TallMatrices(A, candidates, weights), bool(coefficients)
    matrices.require_tall("maxvol", "pass A.mH to select columns")
    eps, budget = nonnegative(eps, "eps"), swap_budget(max_swaps, matrices.n)
    start, literal = _given_rows(matrices, rows, matrices.n), bool(literal)
    # In the paper's order each swap costs a pass, which only the whole matrix makes cheap.
    if matrices.needs_shortlist(keeps) and not (literal and keeps and candidates is None):
        _require_candidates(matrices, matrices.n, "one for each column", None)

        def search(at: int, rows: Tensor) -> Found:
            return maxvol_by_shortlist(*matrices.item(at), rows, eps, budget, literal, keeps)

        found = _item_by_item(matrices, start, search)
    else:
        options = eps, budget, start, literal, matrices.scales
        picked, c, swaps, converged, bound = tall_maxvol(matrices.weighted().detach(), *options)
        found = Found(picked, c, (picked >= 0).sum(1), swaps, bound, converged)
    _require_span(matrices, found)
    rank, all_rows = found.rank, found.rows
    if int(rank.cpu().min()) < matrices.n:  # on the CPU, which spares a GPU a launch
        all_rows = _with_spare_rows(all_rows, matrices)
        if keeps:
            set_unit_rows_(found.coefficients.permute(0, 2, 3, 1), all_rows)
    found = _with_derivatives(matrices, found, True)
    return MaxVolResult(
        rows=matrices.restore(all_rows),
        coefficients=_for_own_matrix(matrices, found.coefficients, all_rows) if keeps else None,
        rank=matrices.restore(rank),
        swaps=matrices.restore(found.swaps),
        converged=matrices.restore(found.converged),
        bound=matrices.restore(found.bound),
    )


def rect_goal(tau: float, min_rows: int | None, max_rows: int | None, m: int, k: int) -> Goal:
    most = m
    if max_rows is not None:
        most = min(
            m, integer(max_rows, "max_rows", max(k, 1), why="the number of columns" * (k > 0))
        )
    least = k
    if min_rows is not None:
        least = max(k, integer(min_rows, "min_rows", 0, most, "max_rows, or the rows of A"))
    return Goal(nonnegative(tau, "tau"), least, most)


def _noise_levels(matrices: TallMatrices, sigma: float) -> Tensor:
    """σ in the units of each column of X, as float64 ``(b, k)``. It joins the columns' scales."""
    limits = torch.finfo(matrices.given.dtype)
    sigmas = sigma / matrices.weight_scale * matrices.scales.new_ones(1, 1, dtype=torch.float64)
    least = power_of_two(sigmas.clamp_max(limits.max).to(matrices.scales.dtype))
    matrices.scales = matrices.scales.maximum(least[..., None, None])
    # Noise that is below rounding would leave the stack singular.
    return (sigmas / matrices.scales[:, 0, :, 0]).clamp_min(2.0**-40)


@not_compiled
@hosted
def rect_maxvol(
    A: Tensor,
    *,
    tau: float = 1.0,
    min_rows: int | None = None,
    max_rows: int | None = None,
    rows: Any = None,
    cols: Any = None,
    candidates: Any = None,
    weights: Any = None,
    noise: float | None = None,
    coefficients: bool = True,
) -> RectMaxVolResult:
    """Select rows of a tall matrix until every other row has small coefficients in them.

    This is RectMaxVol, Algorithm 2 of Kliushev, Pan and Leplat. It starts from the k rows of
    ``maxvol``, and adds one row at a time. The coefficients are ``A @ pinv(A[rows])``. It stops
    when their norm is at most ``tau`` in each unselected row. The units of the columns don't
    matter.

    Args:
        A: A quaternion matrix, or a batch of them, ``(..., m, k)`` with m ≥ k.
        tau: The bound on the norms. A smaller bound selects more rows.
        min_rows: The fewest rows to select. Without ``noise``, at least k are selected.
        max_rows: The most rows to select. The result's ``converged`` says whether they were enough.
        rows: Rows to start from instead of those of ``maxvol``, ``(r,)`` or ``(..., r)``. They are
            all kept. If they don't span A, the next rows are chosen to complete the span.
            In a batch, an item's rows may be padded with -1, as they are in a result.
        cols: If given, the function works on ``A[:, cols]`` instead of A, which may then be wide.
            The shape is ``(k,)`` or ``(..., k)``.
        candidates: A boolean mask ``(..., m)`` of the rows that may be added. Without ``noise``
            they must span A. The coefficients, ``bound`` and ``converged`` still cover all rows. If
            not even all candidates together could bring a forbidden row down to ``tau``, the search
            ends once the candidates meet it.
        weights: Positive numbers ``(..., m)``. The rows are selected, and ``bound`` and
            ``converged`` hold, for A with each row times its weight. The coefficients rebuild A.
        noise: The size σ of the noise in an entry of A. With S = ``A[rows]``, the coefficients are
            then A Sᴴ (S Sᴴ + σ² I)⁻¹, and fewer than k rows may be selected, or even none. ``tau``
            and ``bound`` refer to the stack of σ I and A, where the rows of σ I count as selected.
            A may be wide. A row with weight w has the noise σ / w, so keep the weights near 1.
        coefficients: If false, that field is None, and a long matrix is read block by block
            without a copy. It may then be a mapped file that is larger than the memory.

    >>> A = tq.randn(200, 5)
    >>> picked = tq.rect_maxvol(A, tau=1.0)
    >>> bool(torch.linalg.vector_norm(picked.coefficients, dim=-1).max() <= 1.0001)
    True
    """
    if cols is not None:
        whole = Batch(A)
        require_finite(finite_scale(whole.given.detach()), "A")
        A = whole.quaternions(take_columns(whole.given, whole.indices(cols, "cols", whole.n)))
    matrices, keeps = TallMatrices(A, candidates, weights), bool(coefficients)
    sigma = 0.0 if noise is None else nonnegative(noise, "noise")
    if not sigma:
        matrices.require_tall("rect_maxvol", "choose fewer columns with cols=, or pass A.mH")
    goal = rect_goal(tau, min_rows, max_rows, matrices.m, 0 if sigma else matrices.n)
    start, levels = (
        _given_rows(matrices, rows, None),
        _noise_levels(matrices, sigma) if sigma else None,
    )
    if sigma and start is not None and (start >= 0).sum(1).max() > goal.max_rows:
        raise ValueError(f"rows holds more than max_rows={goal.max_rows}; raise max_rows")
    if sigma or matrices.needs_shortlist(keeps):
        why = "as min_rows asks" if goal.min_rows > matrices.n or sigma else "one for each column"
        counts = _require_candidates(matrices, max(goal.min_rows, 1), why, start)

        def search(at: int, rows: Tensor) -> Found:
            own = goal._replace(max_rows=min(goal.max_rows, int(counts[at])))
            level = None if levels is None else levels[at : at + 1]
            return rect_maxvol_by_shortlist(*matrices.item(at), rows, own, level, keeps)

        found = _item_by_item(matrices, start, search)
    else:
        a = matrices.weighted().detach()
        grown, rank = select_by_rect_maxvol(a, goal, start, matrices.scales)
        found = Found(grown.rows, grown.coefficients, rank, rank, grown.bound, grown.converged)
    if not sigma:
        _require_span(matrices, found)
    rank = _own_ranks(matrices, found.rank) if sigma else found.rank
    found = _with_derivatives(matrices, found, False, levels)
    return RectMaxVolResult(
        rows=matrices.restore(found.rows),
        count=matrices.restore((found.rows >= 0).sum(1)),
        coefficients=_for_own_matrix(matrices, found.coefficients, found.rows) if keeps else None,
        rank=matrices.restore(rank),
        converged=matrices.restore(found.converged),
        bound=matrices.restore(found.bound),
    )
