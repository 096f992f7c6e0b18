"""``cur``: select, then build the core."""

from typing import Any

import torch
from torch import Tensor

from .._arguments import choice, nonnegative
from .._kernels.algebra.indices import take_columns, take_rows
from .._kernels.runtime.hosting import hosted
from .._kernels.runtime.tracing import is_tracked, not_compiled
from .._kernels.skeleton.cores import Skeleton, reproduction_level, skeleton
from .._selection.inputs import Matrices
from .._selection.registry import Chooser, find_method
from .._tensor import QuaternionTensor
from .damping import damped_core, is_too_large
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


def _reach(
    matrices: Matrices, choose: Chooser, core: str, rtol: float, most: int
) -> tuple[Tensor, Tensor, torch.dtype]:
    """The indices that meet the target, and the dtype in which their skeleton does."""
    a, target = matrices.values, decibels(rtol)
    # A skeleton drops what is near its own rounding, though the factors could hold that.
    dtypes = [a.dtype] * (rtol > reproduction_level(most, a)) + [torch.float64]
    for dtype in dict.fromkeys(dtypes):
        measure = FrobeniusError(a, core, dtype)
        rows, cols, is_met = RankSearch(a.to(dtype), choose, core, measure).reach(target, most)
        if is_met:
            return rows, cols, dtype
    reached = 10 ** (-measure.confirm(rows, cols) / 20)
    raise ValueError(
        f"rtol={rtol:g} can't be met in {a.dtype}: the error is {reached:.1e} at rank {most}, the "
        "most allowed; give a larger rtol, allow a higher rank, or give a rank without rtol"
    )


@not_compiled
@hosted
def cur(
    A: Tensor,
    rank: int | None = None,
    *,
    rtol: float | None = None,
    method: str = "maxvol",
    core: str = "projection",
    **options: Any,
) -> CURResult:
    """Approximate a matrix by a product C U R, where C and R are some of its own columns and rows.

    The small matrix U that joins them is the core. Call ``reconstruct()`` on the result to get the
    approximation. It is differentiable with respect to A, with the selected indices held fixed.

    Args:
        A: A quaternion matrix, or a batch of them, ``(..., m, n)``.
        rank: The number of columns and rows to keep. Together with ``rtol``, it is the highest rank
            allowed.
        rtol: The relative error to reach, in the Frobenius norm. The rank grows until every matrix
            of the batch meets it. If no rank that is allowed does, you get a ``ValueError``.
        method: How to select the rows and columns. ``select`` lists the methods.
        core: ``"projection"`` gives U = C⁺ A R⁺, which has the smallest error for this C and R.
            Here ⁺ is the pseudoinverse. ``"cross"`` gives U = B⁻¹ for B = ``A[rows][:, cols]``, or
            B⁺ if there are more rows than columns. It needs no entries outside C and R.
        **options: The options of the selection method.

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
        dtype = matrices.values.dtype
    else:
        most = min(matrices.m, matrices.n) if rank is None else matrices.check_rank(rank)
        rows, cols, dtype = _reach(matrices, choose, core, nonnegative(rtol, "rtol"), most)
    parts = skeleton(matrices.scaled.to(dtype), rows, cols, core).rounded(matrices.values.dtype)
    c, r = take_columns(matrices.given, cols), take_rows(matrices.given, rows)
    u, identity, scaled = parts.core(), None, (c / matrices.scale, r / matrices.scale)
    is_rare = is_too_large(u, parts, *scaled)
    if (is_rare | parts.is_deficient if is_tracked(c) else is_rare).any():  # one wait for both
        u = damped_core(u, parts, *scaled)
        parts, identity = _as_identity_below_the_rank(matrices, parts)
    return CURResult(**result_fields(matrices, parts, c, u, r, rows, cols), _identity=identity)
