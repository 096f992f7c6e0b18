"""The paper's Algorithm 2: append the row with the longest coefficients until all are short.

For a panel W with selected rows S, row w has squared length w G⁻¹ wᴴ, G = SᴴS. Only these lengths
and the k×k matrix G⁻¹ are updated; the m×r coefficients are formed to check the end.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra import panels
from ..algebra.embedding import to_real
from ..algebra.gemm import multiply, multiply_AhB
from ..algebra.indices import membership, packed
from ..algebra.matrices import adjoint, identity
from ..factor.bases import orthonormalize_rows
from ..factor.pivoting import row_norms
from ..runtime.backends import replaceable
from ..runtime.operators import without_autograd
from .swaps import squared_limit
from .tall_maxvol import DEFAULT_EPS, default_max_swaps, tall_maxvol


class Goal(NamedTuple):
    tau: float
    min_rows: int
    max_rows: int

    def is_due(self, longest: Tensor, count: Tensor) -> Tensor:
        """Whether to append a row, given the largest squared length left."""
        too_long = longest > squared_limit(self.tau, longest)
        return (too_long | (count < self.min_rows)) & (count < self.max_rows)


def fresh_lengths(panel: Tensor, selected: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """W S⁺, the squared lengths of its rows (-inf at ``rows``), and G⁻¹, all computed afresh."""
    q, t = orthonormalize_rows(adjoint(selected))
    coefficients = panels.multiply_to_matrix(panel, multiply_AhB(t, q))
    lengths = row_norms(coefficients).square_()
    lengths.masked_fill_(membership(rows, panel.shape[3]), -torch.inf)
    return coefficients, lengths, multiply_AhB(t, t)


def append_row_(gram_inverse: Tensor, row: Tensor, active: Tensor) -> Tensor:
    """Where ``active``, take in a row: G⁻¹ ← G⁻¹ − uᴴu, with u = cᴴ/√d of the paper. Returns u."""
    u = multiply(row, gram_inverse)
    d = 1 + (u * row).sum((2, 3)).clamp_min_(0)
    u *= torch.where(active, d.rsqrt_(), 0.0)[..., None, None]
    gram_inverse.flatten(2).baddbmm_(adjoint(u).flatten(2), to_real(u), alpha=-1)
    return u


def downdate_lengths_(lengths: Tensor, panel: Tensor, updates: Tensor) -> None:
    """Take from each squared length what the rows ``u`` of ``updates`` explain: |w uᴴ|²."""
    lengths -= torch.bmm(to_real(updates), panel.flatten(1, 2)).square_().sum(1)


def reliable_length(lengths: Tensor) -> Tensor:
    """``(b, 1)``: below this, updates of these squared lengths leave mostly rounding."""
    return lengths.amax(1, keepdim=True) * torch.finfo(lengths.dtype).eps ** 0.5


@replaceable
def append_rows_(
    panel: Tensor, lengths: Tensor, gram_inverse: Tensor, rows: Tensor, goal: Goal
) -> Tensor:
    """Append rows until none is due, or no length is reliable. ``lengths`` and G⁻¹ are used up."""
    count = (rows >= 0).sum(1, keepdim=True)
    reliable = reliable_length(lengths)
    added = [rows]
    for _ in range(goal.max_rows):
        longest, row = lengths.max(1, keepdim=True)
        active = goal.is_due(longest, count) & ((longest >= reliable) | (reliable <= 0))
        if not active.any():
            break
        downdate_lengths_(
            lengths, panel, append_row_(gram_inverse, panels.rows_of(panel, row), active)
        )
        lengths.scatter_add_(1, row, torch.where(active, -torch.inf, 0.0).to(lengths.dtype))
        added.append(row.masked_fill(~active, -1))
        count += active
    return trimmed(torch.cat(added, 1))


def trimmed(rows: Tensor) -> Tensor:
    """Pack each item's rows to the front, and drop the slots that no item uses."""
    return packed(rows)[:, : max(int((rows >= 0).sum(1).amax()), 1)]


class RectSelection(NamedTuple):
    rows: Tensor
    coefficients: Tensor  # (b, m, r, 4)
    converged: Tensor


@replaceable
@without_autograd
def rectangular_maxvol(w: Tensor, rows: Tensor, goal: Goal, interpolating: bool) -> RectSelection:
    """Grow ``rows``, which span a well-conditioned W. If ``interpolating``, W[rows] = I."""
    panel = panels.to_panel(w)
    batch, k, _, m = panel.shape
    if interpolating:
        lengths = panels.squared_moduli(panel).sum(1).masked_fill_(membership(rows, m), -torch.inf)
        rows = append_rows_(
            panel, lengths, identity(k, k, panel).repeat(batch, 1, 1, 1), rows, goal
        )
    # Only lengths that no update has touched may declare convergence.
    for _ in range(goal.max_rows + 1):
        selected = panels.rows_of(panel, rows.clamp_min(0)) * (rows >= 0)[..., None, None]
        coefficients, lengths, gram_inverse = fresh_lengths(panel, selected, rows)
        longest = lengths.amax(1)
        if not goal.is_due(longest, (rows >= 0).sum(1)).any():
            return RectSelection(rows, coefficients, longest <= squared_limit(goal.tau, panel))
        del coefficients  # or the next ones would be made beside them
        rows = append_rows_(panel, lengths, gram_inverse, rows, goal)
    raise AssertionError("each round appends a row, and none is due at max_rows")


def rect_from_maxvol(a: Tensor, goal: Goal) -> tuple[RectSelection, Tensor]:
    """Algorithm 2 on a tall ``(b, m, k, 4)``, from MaxVol's rows; and the numerical rank."""
    start = tall_maxvol(a, DEFAULT_EPS, default_max_swaps(a.shape[2]), None, False)
    return rectangular_maxvol(start.coefficients, start.rows, goal, True), (start.rows >= 0).sum(1)
