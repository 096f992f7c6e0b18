"""MaxVol on a tall matrix.

Matrices are ``(b, m, n, 4)`` and of moderate scale. Where the rank is below the number of slots,
the spare slots stay empty (-1) throughout, and callers fill them at the end.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra import panels
from ..algebra.indices import membership, take_columns
from ..factor.elimination import eliminate_
from ..factor.pivoting import pivot_columns
from ..runtime import memory
from .swaps import (
    fresh_coefficients,
    squared_limit,
    swap_in_order_,
    swap_until_dominant_,
    worst_row,
)

DEFAULT_EPS = 0.05


def default_max_swaps(k: int) -> int:
    """Far above what any start has needed: a guard against rounding that cycles."""
    return 100 + 20 * k


def column_panel(a: Tensor, columns: Tensor) -> Tensor:
    """The panel of A[:, columns], zero in the empty slots."""
    present, filled = columns.clamp_min(0), (columns >= 0)[..., None, None]
    batch, m, _, _ = a.shape
    panel = memory.empty(a, batch, columns.shape[1], 4, m)
    step = panels.CHUNK if a.is_cpu else m
    for target, source in zip(panel.split(step, 3), a.split(step, 1), strict=True):
        target.copy_(take_columns(source, present).permute(0, 2, 3, 1)).mul_(filled)
    return panel


def pivot_basis(a: Tensor, preferred: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """A well-conditioned panel that spans the columns of a tall A, and its pivot rows."""
    columns = pivot_columns(a, a.shape[2])
    basis = column_panel(a, columns)
    pivots, _ = eliminate_(basis)
    if preferred is not None:
        # On a copy: the small pivots of a poor start would spoil the basis.
        pivots, _ = eliminate_(basis.clone(), preferred)
    return basis, pivots.masked_fill(columns < 0, -1)


class TallSelection(NamedTuple):
    rows: Tensor
    coefficients: Tensor  # a panel
    swaps: Tensor
    converged: Tensor


def dominant_rows(
    basis: Tensor, rows: Tensor, eps: float, max_swaps: int, literal: bool = False
) -> TallSelection:
    """Swap from ``rows`` until the panel ``basis`` has no coefficient above 1 + eps."""
    limit = squared_limit(1 + eps, basis)
    budget = rows.new_full(rows.shape[:1], max_swaps)
    # Only coefficients that no update has touched may declare convergence.
    coefficients = fresh_coefficients(basis, rows)
    for _ in range(max_swaps):
        done = swap_until_dominant_(coefficients, rows, limit, budget, max_swaps, literal)
        if not done.history:
            break
        rows, budget = done.rows, budget - done.counts
        del coefficients  # or the next panel would be made beside it
        coefficients = fresh_coefficients(basis, rows)
    converged = worst_row(coefficients)[0][:, 0] <= limit
    return TallSelection(rows, coefficients, max_swaps - budget, converged)


def tall_maxvol(
    a: Tensor, eps: float, max_swaps: int, start: Tensor | None = None, literal: bool = False
) -> TallSelection:
    basis, rows = pivot_basis(a, start)
    if start is not None:
        # Where every given row could be kept, keep their order too.
        kept = membership(rows, a.shape[1]).gather(1, start).all(1, keepdim=True)
        rows = torch.where(kept, start, rows)
    return dominant_rows(basis, rows, eps, max_swaps, literal)


def maxvol_of_panel_(panel: Tensor, eps: float, swaps: int | None = None) -> Tensor:
    """MaxVol's rows for a panel whose columns are independent or zero; ``swaps`` fixes the work."""
    spare = (panel == 0).flatten(2).all(2)
    rows = eliminate_(panel)[0].masked_fill(spare, -1)
    if swaps is None:
        return dominant_rows(panel, rows, eps, default_max_swaps(panel.shape[1])).rows
    limit, budget = squared_limit(1 + eps, panel), rows.new_full(rows.shape[:1], swaps)
    coefficients = fresh_coefficients(panel, rows)
    return swap_in_order_(coefficients, rows, limit, budget, swaps, blind=True).rows
