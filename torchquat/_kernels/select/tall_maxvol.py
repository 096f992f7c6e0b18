"""MaxVol on a tall matrix.

Matrices are ``(b, m, n, 4)`` and of moderate scale. Where the rank is below the number of slots,
the spare slots stay empty (-1) throughout, and callers fill them at the end.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra import panels
from ..algebra.indices import membership, take_filled_columns, without_repeats
from ..factor.division import QRDivisor
from ..factor.elimination import pivoted_lu
from ..factor.householder import householder_qr
from ..factor.pivoting import column_norms, pivot_all_rows, pivot_columns
from ..runtime.backends import replaceable
from ..runtime.operators import without_autograd
from .swaps import fresh_coefficients, squared_limit, swap_until_dominant_, worst_row

DEFAULT_EPS = 0.05


def default_max_swaps(k: int) -> int:
    """Far above what any start has needed: a guard against rounding that cycles."""
    return 100 + 20 * k


def orthonormal_columns(a: Tensor, columns: Tensor) -> Tensor:
    """A basis of A[:, columns], zero in the empty slots.

    It has A's coefficients, and in it a dominant core is well-conditioned whatever A is.
    """
    basis, _ = householder_qr(take_filled_columns(a, columns), columns.shape[1])
    return basis.mul_((columns >= 0)[:, None, :, None])


class TallSelection(NamedTuple):
    rows: Tensor
    coefficients: Tensor
    swaps: Tensor
    converged: Tensor


def dominant_rows(basis: Tensor, rows: Tensor, eps: float, max_swaps: int) -> TallSelection:
    """Swap from ``rows`` until a well-conditioned ``basis`` has no coefficient above 1 + eps."""
    panel, limit = panels.to_panel(basis), squared_limit(1 + eps, basis)
    budget, moved = rows.new_full(rows.shape[:1], max_swaps), True
    # Only coefficients that no update has touched may declare convergence.
    while moved:
        coefficients = fresh_coefficients(panel, rows)
        rows, swaps, moved = swap_until_dominant_(coefficients, rows, limit, budget, max_swaps)
        budget = budget - swaps
    converged = worst_row(coefficients)[0][:, 0] <= limit
    return TallSelection(rows, panels.from_panel(coefficients), max_swaps - budget, converged)


@replaceable
@without_autograd
def tall_maxvol(
    a: Tensor, eps: float, max_swaps: int, start: Tensor | None, literal: bool
) -> TallSelection:
    """From pivots, among which the rows of ``start`` come first.

    Unless ``literal``, a back end may swap in another order than the largest coefficient first.
    """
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
    limit, budget = squared_limit(1 + eps, basis), rows.new_full(rows.shape[:1], swaps)
    coefficients = fresh_coefficients(panels.to_panel(basis), rows, QRDivisor)
    rows, _, _ = swap_until_dominant_(coefficients, rows, limit, budget, swaps, fixed_steps=True)
    return without_repeats(rows)  # which nothing checked, should the start be singular
