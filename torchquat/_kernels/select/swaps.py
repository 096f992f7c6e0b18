"""MaxVol's swaps, as rank-one updates of a panel of coefficients C = A B⁻¹."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra import panels
from ..algebra.basics import conjugate, identity, real_diagonal_matrix, upper_triangle
from ..algebra.embedding import turn_rows
from ..algebra.indices import take_columns
from ..factor.division import inverse_of
from ..factor.solve import solve_real_diagonal

# A panel with more entries than this is searched on a shortlist of its worst rows.
_SHORTLIST_ABOVE = 2**17
_SHORTLIST_ENTRIES = 2**15
_SHORTLIST_SWAPS = 64


def squared_limit(bound: float, like: Tensor) -> float:
    """``bound``², raised just enough that a tie with it doesn't pass for a gain."""
    return bound**2 * (1 + 32 * torch.finfo(like.dtype).eps)


def padded_core(core: Tensor, filled: Tensor) -> Tensor:
    """``core`` with the identity in the rows and columns of the empty slots."""
    both = (filled[:, :, None] & filled[:, None, :])[..., None]
    return core * both + real_diagonal_matrix((~filled).to(core.dtype))


def pin_rows_(coefficients: Tensor, rows: Tensor) -> None:
    """Make the selected rows exactly those of the identity."""
    k, present = rows.shape[1], rows.clamp_min(0)
    error = identity(k, k, coefficients) - panels.rows_of(coefficients, present)
    panels.add_to_rows_(coefficients, present, error * (rows >= 0)[..., None, None])


def interpolate(basis: Tensor, core: Tensor, rows: Tensor) -> Tensor:
    """The panel W S⁻¹ of a well-conditioned basis W, whose selected ``rows`` are the ``core`` S."""
    coefficients = panels.times(basis, inverse_of(core))
    pin_rows_(coefficients, rows)
    return coefficients


def fresh_coefficients(basis: Tensor, rows: Tensor) -> Tensor:
    """``interpolate``, for a basis whose columns are zero where ``rows`` is empty."""
    return interpolate(
        basis, padded_core(panels.rows_of(basis, rows.clamp_min(0)), rows >= 0), rows
    )


def worst_row(coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """The largest squared modulus and its row, both ``(b, 1)``."""
    return panels.squared_moduli(coefficients).amax(1).max(1, keepdim=True)


def swap_in_(coefficients: Tensor, row: Tensor, go: Tensor) -> tuple[Tensor, Tensor]:
    """Where ``go``, let the row with coefficients ``(b, 1, k, 4)`` take the slot of its largest.

    C ← C − C[:, q] v with v = C[p, q]⁻¹ (C[p, :] − e_q). Returns the slot q and v.
    """
    size, slot = (row * row).sum(3).max(2)
    entry = slot[..., None, None].expand(-1, 1, 1, 4)
    inverse_pivot = (
        conjugate(row.gather(2, entry)) / torch.where(go, size, torch.inf)[..., None, None]
    )
    update = turn_rows(inverse_pivot[:, 0], row).scatter_add_(2, entry, -inverse_pivot)
    panels.subtract_product_(coefficients, panels.columns_of(coefficients, slot), update)
    return slot, update


class Swaps(NamedTuple):
    """What a run of swaps did; ``history`` has the slot and v of each round of the batch."""

    rows: Tensor
    counts: Tensor
    history: list[tuple[Tensor, Tensor]]

    def of_items(self, items: Tensor) -> "Swaps":
        history = [(slot[items], update[items]) for slot, update in self.history]
        return Swaps(self.rows[items], self.counts[items], history)


def swap_in_order_(
    coefficients: Tensor,
    rows: Tensor,
    limit: float | Tensor,
    budget: Tensor,
    max_steps: int,
    *,
    names: Tensor | None = None,
    blind: bool = False,
) -> Swaps:
    """The paper's inner loop, for at most ``budget`` swaps of each item.

    ``names`` maps a shortlist's rows to those of the whole panel. A ``blind`` run takes all its
    steps and reads nothing back; a dominant item sits them out.
    """
    left = budget[:, None].clone()
    size, worst = worst_row(coefficients)
    go = (size > limit) & (left > 0)
    history = []
    for _ in range(max_steps):
        slot, update = swap_in_(coefficients, panels.rows_of(coefficients, worst), go)
        entering = worst if names is None else names.gather(1, worst)
        rows = rows.scatter(1, slot, torch.where(go, entering, rows.gather(1, slot)))
        went = go.long()
        left -= went
        size, worst = worst_row(coefficients)
        go = (size > limit) & (left > 0)
        # One read tells both whether this step swapped and whether another is due.
        state = 2 if blind else int((went + go).amax())
        if state > 0:
            history.append((slot, update))
        if state < 2:
            break
    return Swaps(rows, budget - left[:, 0], history)


def replay_(panel: Tensor, history: list[tuple[Tensor, Tensor]]) -> None:
    """Apply a run of rank-one updates in one pass: C ← C − C[:, q] (I + T)⁻¹ V."""
    slots, updates = (torch.cat(parts, 1) for parts in zip(*history, strict=True))
    if len(history) > 1:
        # Update s changes the column that a later update t reads by T[s, t] = V[s, q_t].
        coupling = upper_triangle(take_columns(updates, slots), 1)
        updates = solve_real_diagonal(coupling, updates, upper=True, unit=True)
    panels.subtract_product_(panel, panels.columns_of(panel, slots), updates)


def swap_until_dominant_(
    coefficients: Tensor,
    rows: Tensor,
    limit: float | Tensor,
    budget: Tensor,
    max_steps: int,
    literal: bool,
) -> Swaps:
    """Swap until no squared modulus is above ``limit``, or each item has spent its ``budget``."""
    _, k, _, m = coefficients.shape
    length = max(_SHORTLIST_ENTRIES // k, 128)
    if literal or k * m <= _SHORTLIST_ABOVE or m < 2 * length:
        return swap_in_order_(coefficients, rows, limit, budget, max_steps)
    counts = torch.zeros_like(budget)
    history: list[tuple[Tensor, Tensor]] = []
    while len(history) < max_steps:
        names = panels.squared_moduli(coefficients).amax(1).topk(length).indices
        steps = min(_SHORTLIST_SWAPS, max_steps - len(history))
        shortlist = panels.subpanel(coefficients, names)
        done = swap_in_order_(shortlist, rows, limit, budget - counts, steps, names=names)
        if not done.history:
            break
        replay_(coefficients, done.history)
        rows, counts = done.rows, counts + done.counts
        history += done.history
    return Swaps(rows, counts, history)
