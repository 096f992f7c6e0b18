"""A core B = A[I, J], and the coefficients of all rows and columns in it.

Side 0 is the rows and side 1 the columns, whose swaps are row swaps of Aᴴ.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra import panels
from ..algebra.indices import membership, take_block, take_filled_columns, take_filled_rows
from ..algebra.matrices import adjoint
from ..factor.division import Divisor, Refined, ThroughPhi
from ..runtime.backends import replaceable
from .swaps import pin_rows_, squared_limit

# A blur below this is rounding like any other, and no reason to doubt a bound.
_SHARP = 1e-8


class Arithmetic(NamedTuple):
    """How coefficients are computed: by which divisor, and whether in float64 for any input."""

    divisor: type[Divisor] = ThroughPhi
    wide: bool = False


def finer_and_finer(a: Tensor, divisor: type[Divisor] = ThroughPhi) -> list[Arithmetic]:
    ladder = [Arithmetic(divisor), Arithmetic(divisor, True), Arithmetic(Refined, True)]
    return ladder[1:] if a.dtype == torch.float64 else ladder


class Cross:
    def __init__(self, a: Tensor, rows: Tensor, columns: Tensor, arithmetic: Arithmetic) -> None:
        self.a, self.indices = a, (rows, columns)
        self._dtype = torch.float64 if arithmetic.wide else a.dtype
        self.divisor = arithmetic.divisor(take_block(a, rows, columns).to(self._dtype), rows >= 0)

    def data(self, side: int) -> Tensor:
        """The matrix whose rows ``side`` chooses among: A[:, J], or A[I, :]ᴴ."""
        a, (rows, columns) = self.a, self.indices
        taken = adjoint(take_filled_rows(a, rows)) if side else take_filled_columns(a, columns)
        return taken.to(self._dtype)

    def coefficients(self, side: int) -> Tensor:
        """The panel of A[:, J] B⁻¹, or of (B⁻¹ A[I, :])ᴴ."""
        panel = panels.to_panel(self.divisor.divide(self.data(side), by_adjoint=bool(side)))
        pin_rows_(panel, self.indices[side])
        return panel

    def unselected_squares(self, side: int) -> Tensor:
        """``(b, k, m)``: the coefficients' squared moduli, and zero in the selected rows."""
        squares = panels.squared_moduli(self.coefficients(side))
        return squares.masked_fill_(membership(self.indices[side], squares.shape[2])[:, None], 0)

    def limit(self, eps: float) -> Tensor:
        """``(b, 1)``: the squared modulus above which to swap. Gains within the blur cycle."""
        blur = self.divisor.blur()
        return (1 + blur).square_().clamp_min_(squared_limit(1 + eps, blur))


@replaceable
def largest_coefficient(
    a: Tensor, rows: Tensor, columns: Tensor, arithmetic: Arithmetic
) -> tuple[Tensor, Tensor]:
    """The largest modulus outside the core, and its relative error: float64, both ``(b,)``."""
    cross = Cross(a, rows, columns, arithmetic)
    squares = torch.maximum(*(cross.unselected_squares(side).amax((1, 2)) for side in (0, 1)))
    return squares.sqrt().double(), cross.divisor.blur()[:, 0].double()


def is_dominant(a: Tensor, rows: Tensor, columns: Tensor, eps: float) -> Tensor:
    """Whether no coefficient is above 1 + eps in exact arithmetic; False where that stays open."""
    bound = (1 + eps) * (1 + 16 * torch.finfo(a.dtype).eps)
    dominant = settled = a.new_zeros(len(a), dtype=torch.bool)
    for arithmetic in finer_and_finer(a):
        largest, blur = largest_coefficient(a, rows, columns, arithmetic)
        within = (largest == 0) | ((largest * (1 + blur) <= bound) & (blur < 0.5))
        within |= (blur < _SHARP) & (largest <= bound * (1 + blur))
        dominant = torch.where(settled, dominant, within)
        settled = settled | within | (largest * (1 - blur) > bound)
        if settled.all():
            break
    return dominant
