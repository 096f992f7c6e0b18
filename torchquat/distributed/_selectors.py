"""The selectors' loops across ranks. They agree on a row, and then each takes the local step."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._arguments import nonnegative
from .._kernels.algebra import panels
from .._kernels.algebra.gemm import multiply
from .._kernels.algebra.indices import (
    complete,
    membership,
    take_filled_rows,
    take_slots,
)
from .._kernels.algebra.matrices import adjoint, real_diagonal_matrix
from .._kernels.factor.bases import orthonormal_columns
from .._kernels.factor.division import LUDivisor, inverse_of
from .._kernels.factor.pivoting import pivot_all_rows, pivot_columns
from .._kernels.select.rect_maxvol import (
    Goal,
    append_row_,
    downdate_lengths_,
    fresh_lengths,
    trimmed,
)
from .._kernels.select.schedule import DEFAULT_EPS, default_max_swaps
from .._kernels.select.swaps import (
    interpolate,
    set_unit_rows_,
    squared_limit,
    swap_in_,
    worst_row,
)
from .._kernels.select.tall_maxvol import dominant_rows, tall_maxvol
from .._selection.results import MaxVolResult, RectMaxVolResult
from .._selection.tall import rect_goal, swap_budget
from .._tensor import QuaternionTensor
from .._tensor.underivable import has_no_derivative
from ._shards import Shard


def _start(shard: Shard) -> tuple[Tensor, Tensor]:
    """Global rows from a tournament of each rank's k best, and the local panel of A B⁻¹."""
    a, k = shard.a, shard.k
    if shard.count > k:
        candidates = tall_maxvol(a, DEFAULT_EPS, 0, None, False).rows
    else:
        candidates = shard.local(shard.first + torch.arange(k, device=a.device)).expand(len(a), -1)
    names = shard.gather(torch.where(candidates < 0, -1, candidates + shard.first))
    pool = shard.gather(take_filled_rows(a, candidates))
    columns = shard.from_first_rank(pivot_columns(pool, k))
    pool_basis = orthonormal_columns(pool, columns)
    best = dominant_rows(pool_basis, pivot_all_rows(pool_basis), DEFAULT_EPS, default_max_swaps(k))
    winners = shard.from_first_rank(best.rows)
    rows = take_slots(names, winners)
    selected, slots = take_filled_rows(pool, winners), torch.arange(k, device=a.device)
    # At a low rank, a projection on these rows leaves less than a choice of columns would.
    span = orthonormal_columns(adjoint(selected), slots.where(rows >= 0, -1))
    # A solve is backward stable where a product with an ill-conditioned B⁻¹ is not.
    basis = panels.to_panel(
        LUDivisor(multiply(selected, span), rows >= 0).divide(multiply(a, span))
    )
    set_unit_rows_(basis, shard.local(rows))
    return rows, basis


class _Dominant(NamedTuple):
    rows: Tensor
    coefficients: Tensor
    swaps: Tensor
    largest: Tensor  # the largest squared modulus


def _swap_until_dominant(shard: Shard, eps: float, max_swaps: int) -> _Dominant:
    rows, basis = _start(shard)
    # Every rank keeps the selected rows of the basis, so a refresh needs no communication.
    core = real_diagonal_matrix(basis.new_ones(rows.shape))
    limit, swaps = squared_limit(1 + eps, basis), torch.zeros_like(rows[:, :1])
    coefficients, fresh = basis.clone(), True
    for _ in range(2 * max_swaps + 2):
        size, row = worst_row(coefficients)
        worst = shard.best_score(size)
        active = (worst > limit) & (swaps < max_swaps)
        if active.any():
            winner, weights, entering = shard.fetch_winner(size == worst, row, coefficients, basis)
            slot = swap_in_(coefficients, weights, active)
            changed = membership(slot, shard.k) & active
            rows = torch.where(changed, winner, rows)
            core = torch.where(changed[..., None, None], entering, core)
            swaps, fresh = swaps + active, False
        elif fresh:
            break
        else:
            inverse = inverse_of(core, rows >= 0)
            coefficients, fresh = interpolate(basis, inverse, shard.local(rows)), True
    return _Dominant(rows, coefficients, swaps[:, 0], worst[:, 0])


@has_no_derivative
def maxvol(
    shard: Tensor, *, eps: float = 0.05, max_swaps: int | None = None, group: Any = None
) -> MaxVolResult:
    """Run ``torchquat.maxvol`` on a matrix whose rows are split among the processes of a group.

    The result's ``rows`` are indices into the whole matrix, and are the same in every process. Its
    ``coefficients`` ``(..., m_local, k)`` cover only this process's rows. If one process has bad
    input, all of them raise an error.

    Args:
        shard: This process's rows of the matrix, ``(..., m_local, k)``.
        eps: How far above 1 the modulus of a coefficient may be.
        max_swaps: The most swaps to make for each matrix, by default 100 + 20k.
        group: The ``torch.distributed`` process group, or None for the default group.

    >>> with one_process_group():
    ...     tq.distributed.maxvol(tq.randn(50, 3)).rows.shape
    torch.Size([3])
    """
    part = Shard(shard, {"eps": eps, "max_swaps": max_swaps}, group)
    found = _swap_until_dominant(part, nonnegative(eps, "eps"), swap_budget(max_swaps, part.k))
    rows = complete(found.rows, part.total)
    set_unit_rows_(found.coefficients, part.local(rows))
    coefficients = panels.from_panel(found.coefficients)[:, : part.count]
    return MaxVolResult(
        rows=part.restore(rows),
        coefficients=QuaternionTensor(part.restore(coefficients)),
        rank=part.restore((found.rows >= 0).sum(1)),
        swaps=part.restore(found.swaps),
        converged=part.restore(found.largest <= squared_limit(1 + float(eps), part.a)),
        bound=part.restore(found.largest.clamp_min(1).sqrt()),
    )


def _append_until_short(
    shard: Shard, start: _Dominant, goal: Goal
) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, the local coefficients, and the largest squared norm of an unselected row."""
    rows, basis = start.rows, start.coefficients
    selected = real_diagonal_matrix((rows >= 0).to(basis.dtype))
    coefficients, lengths, gram_inverse = fresh_lengths(basis, selected, shard.local(rows))
    fresh = True
    for _ in range(2 * goal.max_rows + 2):
        length, row = lengths.max(1, keepdim=True)
        longest = shard.best_score(length)
        active = goal.is_due(longest, (rows >= 0).sum(1, keepdim=True))
        if active.any():
            winner, entering = shard.fetch_winner(length == longest, row, basis)
            winner = winner.masked_fill(~active, -1)
            downdate_lengths_(lengths, basis, append_row_(gram_inverse, entering, active))
            lengths.masked_fill_(membership(shard.local(winner), basis.shape[3]), -torch.inf)
            rows = torch.cat((rows, winner), 1)
            selected, fresh = torch.cat((selected, entering * active[..., None, None]), 1), False
        elif fresh:
            break
        else:
            order = trimmed(torch.arange(rows.shape[1], device=rows.device).where(rows >= 0, -1))
            rows, selected = take_slots(rows, order), take_filled_rows(selected, order)
            coefficients, lengths, gram_inverse = fresh_lengths(basis, selected, shard.local(rows))
            fresh = True
    return rows, coefficients, longest[:, 0].clamp_min(0)


@has_no_derivative
def rect_maxvol(
    shard: Tensor,
    *,
    tau: float = 1.0,
    min_rows: int | None = None,
    max_rows: int | None = None,
    group: Any = None,
) -> RectMaxVolResult:
    """Run ``torchquat.rect_maxvol`` on a matrix whose rows are split among several processes.

    The result's ``rows`` are indices into the whole matrix, and are the same in every process. Its
    ``coefficients`` ``(..., m_local, r)`` cover only this process's rows. If one process has bad
    input, all of them raise an error.

    Args:
        shard: This process's rows of the matrix, ``(..., m_local, k)``.
        tau: The bound on the norm of each unselected row's coefficients. A smaller bound selects
            more rows.
        min_rows: The fewest rows to select in all. At least k are always selected.
        max_rows: The most rows to select in all.
        group: The ``torch.distributed`` process group, or None for the default group.

    >>> with one_process_group():
    ...     bool(tq.distributed.rect_maxvol(tq.randn(50, 3)).converged)
    True
    """
    part = Shard(shard, {"tau": tau, "min_rows": min_rows, "max_rows": max_rows}, group)
    goal = rect_goal(tau, min_rows, max_rows, part.total, part.k)
    start = _swap_until_dominant(part, DEFAULT_EPS, default_max_swaps(part.k))
    rows, coefficients, longest = _append_until_short(part, start, goal)
    return RectMaxVolResult(
        rows=part.restore(rows),
        count=part.restore((rows >= 0).sum(1)),
        coefficients=QuaternionTensor(part.restore(coefficients[:, : part.count])),
        rank=part.restore((start.rows >= 0).sum(1)),
        converged=part.restore(longest <= squared_limit(goal.tau, part.a)),
        bound=part.restore(longest.sqrt()),
    )
