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


def candidates(a: Tensor, rows: Tensor, columns: Tensor, side: int) -> Tensor:
    """The matrix whose rows ``side`` chooses among: A[:, J], or A[I, :]ᴴ."""
    return adjoint(take_filled_rows(a, rows)) if side else take_filled_columns(a, columns)


@replaceable
def side_coefficients(
    a: Tensor, rows: Tensor, columns: Tensor, side: int, arithmetic: Arithmetic
) -> tuple[Tensor, Tensor]:
    """The panel of A[:, J] B⁻¹ or (B⁻¹ A[I, :])ᴴ, and its *blur* ``(b, 1)``, or relative error."""
    dtype = torch.float64 if arithmetic.wide else a.dtype
    divisor = arithmetic.divisor(take_block(a, rows, columns).to(dtype), rows >= 0)
    data = candidates(a, rows, columns, side).to(dtype)
    panel = panels.to_panel(divisor.divide(data, by_adjoint=bool(side)))
    pin_rows_(panel, columns if side else rows)
    return panel, divisor.blur()


def swap_limit(blur: Tensor, eps: float) -> Tensor:
    """The squared modulus above which to swap. Swaps for less than the blur would never end."""
    return (1 + blur).square_().clamp_min_(squared_limit(1 + eps, blur))


def unselected_squares(panel: Tensor, selected: Tensor) -> Tensor:
    """``(b, k, m)``: the squared moduli, and zero in the ``selected`` rows."""
    return panels.squared_moduli(panel).masked_fill_(
        membership(selected, panel.shape[3])[:, None], 0
    )


def _largest_coefficient(
    a: Tensor, rows: Tensor, columns: Tensor, arithmetic: Arithmetic
) -> tuple[Tensor, Tensor]:
    """The largest modulus outside the core, and its blur: float64, both ``(b,)``."""
    worst = a.new_zeros(2, len(a), dtype=torch.float64)
    for side, selected in enumerate((rows, columns)):
        panel, blur = side_coefficients(a, rows, columns, side, arithmetic)
        largest = unselected_squares(panel, selected).amax((1, 2)).sqrt()
        worst = worst.maximum(torch.stack((largest, blur[:, 0])))
    return worst[0], worst[1]


def is_dominant(a: Tensor, rows: Tensor, columns: Tensor, eps: float) -> Tensor:
    """Whether no coefficient is above 1 + eps in exact arithmetic; False where that stays open."""
    bound = (1 + eps) * (1 + 16 * torch.finfo(a.dtype).eps)
    dominant = settled = a.new_zeros(len(a), dtype=torch.bool)
    for arithmetic in finer_and_finer(a):
        largest, blur = _largest_coefficient(a, rows, columns, arithmetic)
        within = (largest == 0) | ((largest * (1 + blur) <= bound) & (blur < 0.5))
        within |= (blur < _SHARP) & (largest <= bound * (1 + blur))
        dominant = torch.where(settled, dominant, within)
        settled = settled | within | (largest * (1 - blur) > bound)
        if settled.all():
            break
    return dominant
