"""The state of a two-sided search: a core, and the coefficients of all rows and columns in it.

Side 0 is the rows and side 1 the columns, whose swaps are row swaps of Aᴴ.
"""

import copy

import torch
from torch import Tensor

from ..algebra import panels
from ..algebra.basics import adjoint, identity
from ..algebra.indices import (
    take_block,
    take_filled_columns,
    take_filled_rows,
    take_slots,
    without_repeats,
)
from ..algebra.sketch import uniform
from ..factor.division import Inversion, ThroughPhi
from ..factor.pivoting import row_norms
from .swaps import Swaps, padded_core, pin_rows_, squared_limit, worst_row


class Cross:
    """B = A[I, J] with the panels of A[:, J] B⁻¹ and (B⁻¹ A[I, :])ᴴ, made when first asked for.

    ``indices`` is [I, J], and ``limit`` ``(b, 1)`` is the squared modulus above which to swap.
    """

    def __init__(
        self,
        a: Tensor,
        start: tuple[Tensor, Tensor],
        eps: float,
        inversion: Inversion = ThroughPhi,
        dtype: torch.dtype | None = None,
    ) -> None:
        self.a, self.indices, self.dtype = a, list(start), dtype or a.dtype
        self._eps, self._inversion = eps, inversion
        self.refresh()

    def of_items(self, items: Tensor) -> "Cross":
        """The search of some items alone. It is to ``follow`` their last swaps before all else."""
        part = copy.copy(self)
        part.a, part.limit = self.a.index_select(0, items), self.limit[items]
        part.indices = [indices[items] for indices in self.indices]
        part._panels = {side: panel.index_select(0, items) for side, panel in self._panels.items()}
        return part

    def data(self, side: int, others: Tensor) -> Tensor:
        """The matrix whose rows ``side`` chooses among, at indices of the other side."""
        a = self.a
        taken = adjoint(take_filled_rows(a, others)) if side else take_filled_columns(a, others)
        return taken.to(self.dtype)

    def _factor(self) -> Tensor:
        rows, columns = self.indices
        core = take_block(self.a, rows, columns).to(self.dtype)
        self._divisor = self._inversion(padded_core(core, rows >= 0))
        return core

    def refresh(self) -> None:
        """Forget all that updates have touched."""
        core, filled = self._factor(), self.indices[0] >= 0
        self._panels: dict[int, Tensor] = {}
        # Coefficients are only good to eps·κ(B), and swaps for less than that would never end.
        probe = (uniform(filled.shape[1], 4, core) - 0.5) * filled[:, None, :, None]
        condition = row_norms(core).amax(1, keepdim=True) * row_norms(self._divisor.divide(probe))
        blur = 4 * torch.finfo(self.dtype).eps * condition
        self.limit = (1 + blur).square_().clamp_min_(squared_limit(1 + self._eps, core))

    def coefficients(self, side: int) -> Tensor:
        if side not in self._panels:
            data = self.data(side, self.indices[1 - side])
            self._panels[side] = panels.to_panel(self._divisor.divide(data, adjoint=bool(side)))
            pin_rows_(self._panels[side], self.indices[side])
        return self._panels[side]

    def is_dominant(self) -> Tensor:
        """In float32 the blur is no excuse, since float64 can settle the question."""
        limit = self.limit if self.dtype == torch.float64 else squared_limit(1 + self._eps, self.a)
        sizes = [worst_row(self.coefficients(side))[0] for side in (0, 1)]
        return (torch.maximum(*sizes) <= limit)[:, 0]

    def follow(self, side: int, done: Swaps) -> None:
        """Bring the other side's coefficients in step with the swaps that were made on ``side``.

        For rows, K = B⁻¹ A[I, :] gains B⁻¹[:, S] (A[I_S, :] − A[I_S, J] K) at the slots S. That
        difference cancels, and B⁻¹ magnifies what it leaves: only a stable division may feed it.
        """
        self.indices[side] = done.rows
        core = self._factor()
        if 1 - side not in self._panels or not self._divisor.stable:
            self._panels.pop(1 - side, None)
            return
        slots = without_repeats(torch.cat([slot for slot, _ in done.history], 1))
        residual = panels.to_panel(self.data(1 - side, take_slots(done.rows, slots)))
        other, crossing = self._panels[1 - side], self.indices[1 - side].clamp_min(0)
        panels.subtract_product_(residual, other, panels.rows_of(residual, crossing))
        units = take_filled_rows(
            identity(core.shape[1], core.shape[1], core).expand_as(core), slots
        )
        panels.subtract_product_(other, residual, -self._divisor.divide(units, adjoint=not side))
