"""``cur``: select, then build the core."""

from typing import Any

import torch
from torch import Tensor

from .._arguments import choice, nonnegative
from .._kernels.algebra.indices import take_columns, take_rows
from .._kernels.runtime.tracing import is_tracked, not_compiled
from .._kernels.skeleton.cores import Skeleton, skeleton
from .._selection.inputs import Matrices
from .._selection.registry import find_method
from .._tensor import QuaternionTensor
from ..io._notices import notify
from .rank_search import FrobeniusError, RankSearch, decibels
from .result import CORES, CURResult, result_fields


def _as_identity_below_the_rank(
    matrices: Matrices, parts: Skeleton
) -> tuple[Skeleton, QuaternionTensor | None]:
    """Where there is rank to spare, take the derivative from A itself instead of the factors."""
    if not (is_tracked(matrices.given) and parts.is_deficient.any()):
        return parts, None
    spare = parts.is_exact_at_lower_rank(parts.product(), matrices.values)[:, None, None, None]
    left, right = (torch.where(spare, part.detach(), part) for part in (parts.left, parts.right))
    identity = (matrices.given - matrices.given.detach()) * spare
    return parts._replace(left=left, right=right), matrices.quaternions(identity)


@not_compiled
def cur(
    A: Tensor,
    rank: int | None = None,
    *,
    rtol: float | None = None,
    method: str = "maxvol",
    core: str = "projection",
    **options: Any,
) -> CURResult:
    """Approximate A ``(..., m, n)`` by C U R, where C and R are ``rank`` of its columns and rows.

    The result is differentiable in A, with the indices as constants.

    Args:
        rtol: instead of a rank, the relative Frobenius error to reach. The rank grows until every
            matrix of the batch meets it; a ``rank`` given too is the most it may grow to.
        method: how to choose; ``select`` lists the methods and their ``options``.
        core: "projection" is U = C⁺ A R⁺, the best for these C and R. "cross" is the paper's
            U = B⁻¹ for B = A[rows][:, cols] (B⁺ with more rows), which reads only C and R.

    >>> A = tq.randn(40, 5) @ tq.randn(5, 30)
    >>> torch.allclose(tq.cur(A, 5).reconstruct(), A, atol=1e-4)
    True
    >>> tq.cur(A, rtol=1e-4).cols.shape
    torch.Size([5])
    """
    matrices = Matrices(A)
    choose = find_method(method).with_options(**options)
    core = choice(core, "core", CORES)
    if rtol is None:
        if rank is None:
            raise TypeError("cur needs a rank, or a target rtol=")
        rows, cols = choose(matrices.source, matrices.check_rank(rank))
    else:
        a, target = matrices.values, decibels(nonnegative(rtol, "rtol"))
        most = min(matrices.m, matrices.n) if rank is None else matrices.check_rank(rank)
        rows, cols, is_met = RankSearch(a, choose, core, FrobeniusError(a, core)).reach(
            target, most
        )
        if not is_met:
            notify(f"the target isn't met at rank {most}, the most allowed", UserWarning)
    parts = skeleton(matrices.scaled, rows, cols, core)
    c, r = take_columns(matrices.given, cols), take_rows(matrices.given, rows)
    parts, identity = _as_identity_below_the_rank(matrices, parts)
    return CURResult(**result_fields(matrices, parts, c, r, rows, cols), _identity=identity)
