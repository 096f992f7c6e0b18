"""The paper's Algorithm 2, Quaternion RectMaxVol. Comments give its line numbers.

For a panel W with selected rows S, row w has squared length w G⁻¹ wᴴ, G = SᴴS. Only these lengths
and the k×k matrix G⁻¹ are updated; the m×r coefficients F are formed to check the end.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra import panels
from ..algebra.embedding import to_real
from ..algebra.gemm import multiply, multiply_AhB
from ..algebra.indices import membership, packed, take_filled_rows, take_slots, without_repeats
from ..algebra.matrices import adjoint, identity
from ..factor.bases import orthonormalize_rows
from ..factor.pivoting import pivot_all_rows, row_norms
from ..runtime.backends import replaceable
from ..runtime.operators import without_autograd
from .schedule import DEFAULT_EPS, default_max_swaps
from .swaps import squared_limit
from .tall_maxvol import tall_maxvol


class Goal(NamedTuple):
    tau: float
    min_rows: int
    max_rows: int

    def is_due(self, longest: Tensor, count: Tensor) -> Tensor:
        """Whether to append a row, given the largest squared length left."""
        too_long = longest > squared_limit(self.tau, longest)
        return (too_long | (count < self.min_rows)) & (count < self.max_rows)


def rect_maxvol_(
    panel: Tensor, lengths: Tensor, gram_inverse: Tensor, rows: Tensor, goal: Goal
) -> Tensor:
    """Append to ``rows`` until all squared ``lengths`` are short. They and G⁻¹ are overwritten."""
    selected, count = [rows], (rows >= 0).sum(1, keepdim=True)
    reliable = reliable_length(lengths)
    for _ in range(goal.max_rows):
        longest, p = lengths.max(1, keepdim=True)  # line 5
        active = goal.is_due(longest, count)  # lines 2 and 6
        active &= (longest >= reliable) | (reliable <= 0)
        if not active.any():
            break
        selected.append(p.masked_fill(~active, -1))  # line 9
        count += active
        u = append_row_(gram_inverse, panels.rows_of(panel, p), active)  # line 10
        downdate_lengths_(lengths, panel, u)  # lines 3 and 4
        lengths.scatter_add_(1, p, torch.where(active, -torch.inf, 0.0).to(lengths.dtype))
    return trimmed(torch.cat(selected, 1))


def fresh_lengths(panel: Tensor, selected: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Lines 1, 3 and 4: F = W S⁺, the squared lengths of its rows (-inf at ``rows``), and G⁻¹."""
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


def trimmed(rows: Tensor) -> Tensor:
    """Pack each item's rows to the front, and drop the slots that no item uses."""
    return packed(rows)[:, : max(int((rows >= 0).sum(1).amax()), 1)]


class RectSelection(NamedTuple):
    rows: Tensor
    coefficients: Tensor  # (b, m, r, 4)
    converged: Tensor
    bound: Tensor  # the largest norm among the coefficients of the other rows


@replaceable
@without_autograd
def verified_rect_maxvol(w: Tensor, rows: Tensor, goal: Goal, interpolating: bool) -> RectSelection:
    """Append to ``rows``, and check the end. Where the updates had lost their digits, go on.

    The rows span a well-conditioned W. If ``interpolating``, W[rows] = I.
    """
    panel = panels.to_panel(w)
    batch, k, _, m = panel.shape
    if interpolating:
        lengths = panels.squared_moduli(panel).sum(1).masked_fill_(membership(rows, m), -torch.inf)
        rows = rect_maxvol_(
            panel, lengths, identity(k, k, panel).repeat(batch, 1, 1, 1), rows, goal
        )
    # Only lengths that no update has touched may declare convergence.
    for _ in range(goal.max_rows + 1):
        selected = panels.rows_of(panel, rows.clamp_min(0)) * (rows >= 0)[..., None, None]
        coefficients, lengths, gram_inverse = fresh_lengths(panel, selected, rows)
        longest = lengths.amax(1)
        if not goal.is_due(longest, (rows >= 0).sum(1)).any():
            converged = longest <= squared_limit(goal.tau, panel)
            return RectSelection(rows, coefficients, converged, longest.clamp_min(0).sqrt_())
        del coefficients  # or the next ones would be made beside them
        rows = rect_maxvol_(panel, lengths, gram_inverse, rows, goal)
    raise AssertionError("each round appends a row, and none is due at max_rows")


def starting_rows(w: Tensor, dominant: Tensor, given: Tensor, goal: Goal) -> Tensor:
    """The ``given`` rows, followed by those ``dominant`` rows of W that they need to span W."""
    if given.shape[1] == 0:
        return dominant
    pool = without_repeats(torch.cat((given, dominant), 1))
    first = torch.arange(given.shape[1], device=given.device).expand_as(given)
    spanning = take_slots(pool, pivot_all_rows(take_filled_rows(w, pool), first))
    rows = trimmed(without_repeats(torch.cat((given, spanning), 1)))
    if rows.shape[1] > goal.max_rows:
        raise ValueError(
            f"rows, with those needed to span A, come to {rows.shape[1]}, which is above "
            f"max_rows={goal.max_rows}; raise max_rows or give other rows"
        )
    return rows


@without_autograd
def select_by_rect_maxvol(
    a: Tensor, goal: Goal, start: Tensor | None = None, scales: Tensor | None = None
) -> tuple[RectSelection, Tensor]:
    """The whole algorithm on a tall ``(b, m, k, 4)``, and the numerical rank.

    W is MaxVol's coefficients, which are a well-conditioned basis whatever the ``start`` is.
    """
    dominant, w, *_ = tall_maxvol(
        a, DEFAULT_EPS, default_max_swaps(a.shape[2]), None, False, scales
    )
    rows = dominant if start is None else starting_rows(w, dominant, start, goal)
    return verified_rect_maxvol(w, rows, goal, start is None), (dominant >= 0).sum(1)
