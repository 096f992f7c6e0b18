"""MaxVol on a tall matrix: the row phase of Algorithm 1 alone, in an orthonormal basis.

Matrices are ``(b, m, n, 4)`` and of moderate scale. Where the rank is below the number of slots,
the spare slots stay empty (-1) throughout, and callers fill them at the end.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra import panels
from ..algebra.indices import membership, without_repeats
from ..algebra.scaling import power_of_two
from ..factor.bases import orthonormal_columns
from ..factor.division import QRDivisor
from ..factor.elimination import pivoted_lu
from ..factor.pivoting import column_norms, pivot_all_rows, pivot_columns
from ..runtime.backends import replaceable
from ..runtime.operators import without_autograd
from .greedy_maxvol import swap_until_dominant_
from .schedule import DEFAULT_EPS, default_max_swaps
from .swaps import fresh_coefficients, squared_limit, worst_row


class TallSelection(NamedTuple):
    rows: Tensor
    coefficients: Tensor
    swaps: Tensor
    converged: Tensor
    bound: Tensor  # the largest modulus among the coefficients, and at least 1


def dominant_rows(basis: Tensor, rows: Tensor, eps: float, max_swaps: int) -> TallSelection:
    """Swap from ``rows`` until a well-conditioned ``basis`` has no coefficient above 1 + eps."""
    panel, limit = panels.to_panel(basis), squared_limit(1 + eps, basis)
    swaps, changed = rows.new_zeros(len(rows)), True
    # Only coefficients that no update has touched may declare convergence.
    while changed:
        c = fresh_coefficients(panel, rows)
        rows, made, changed = swap_until_dominant_(c, rows, limit, max_swaps, spent=swaps)
        swaps += made
    worst = worst_row(c)[0][:, 0].nan_to_num_(torch.inf, torch.inf)
    bound = worst.clamp_min(1).sqrt_()
    return TallSelection(rows, panels.from_panel(c), swaps, worst <= limit, bound)


@replaceable
@without_autograd
def tall_maxvol(
    a: Tensor,
    eps: float,
    max_swaps: int,
    start: Tensor | None,
    literal: bool,
    scales: Tensor | None = None,
) -> TallSelection:
    """From pivots, among which the rows of ``start`` come first.

    Unless ``literal``, a back end may swap in another order than the largest coefficient first.
    The columns are first divided by ``scales`` ``(b, 1, k, 4)``, which makes them of moderate size.
    """
    if scales is not None:
        # The pivots' floor is relative to the longest column, and would cost a short one digits.
        a = (a / scales).contiguous()
        a /= power_of_two(column_norms(a))[:, None, :, None]
    basis = orthonormal_columns(a, pivot_columns(a, a.shape[2]))
    rows = pivot_all_rows(basis, start)
    if start is not None and start.shape == rows.shape:
        # Where every given row could be kept, keep their order too.
        kept = membership(rows, a.shape[1]).gather(1, start).all(1, keepdim=True)
        rows = torch.where(kept, start, rows)
    return dominant_rows(basis, rows, eps, max_swaps)


def maxvol_rows(a: Tensor, eps: float = DEFAULT_EPS, start: Tensor | None = None) -> Tensor:
    return tall_maxvol(a, eps, default_max_swaps(a.shape[2]), start, False).rows


def rows_of_basis(basis: Tensor, eps: float, swaps: int | None) -> Tensor:
    """MaxVol's rows for orthonormal or zero columns; ``swaps`` fixes the work.

    It starts from DEIM's rows, which preference the leading columns.
    """
    rows = pivoted_lu(basis)[0][:, : basis.shape[2]]
    if swaps is None:
        return maxvol_rows(basis, eps, rows)
    rows = rows.masked_fill(column_norms(basis) == 0, -1)
    c = fresh_coefficients(panels.to_panel(basis), rows, QRDivisor)
    rows, _, _ = swap_until_dominant_(c, rows, squared_limit(1 + eps, c), swaps, fixed_steps=True)
    return without_repeats(rows)  # which nothing checked, should the start be singular
