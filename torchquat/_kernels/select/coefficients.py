"""A core B = A[I, J], and the coefficients of all rows and columns in it.

Side 0 is the rows and side 1 the columns, whose swaps are row swaps of Aᴴ.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra import panels
from ..algebra.indices import membership, take_block, take_filled_columns, take_filled_rows
from ..algebra.matrices import adjoint
from ..factor.division import Divisor, LUDivisor, RefinedDivisor
from ..runtime.backends import replaceable
from .swaps import set_unit_rows_, squared_limit

# A relative error below this is no reason to doubt a bound.
_NEGLIGIBLE_ERROR = 1e-8


class Precision(NamedTuple):
    """How coefficients are computed: by which divisor, and whether in float64 for any input."""

    divisor: type[Divisor] = LUDivisor
    in_float64: bool = False


def increasing_precisions(a: Tensor, divisor: type[Divisor] = LUDivisor) -> list[Precision]:
    precisions = [Precision(divisor), Precision(divisor, True), Precision(RefinedDivisor, True)]
    return precisions[1:] if a.dtype == torch.float64 else precisions


def candidates(a: Tensor, rows: Tensor, columns: Tensor, side: int) -> Tensor:
    """The matrix whose rows ``side`` chooses among: A[:, J], or A[I, :]ᴴ."""
    return adjoint(take_filled_rows(a, rows)) if side else take_filled_columns(a, columns)


@replaceable
def side_coefficients(
    a: Tensor, rows: Tensor, columns: Tensor, side: int, precision: Precision
) -> tuple[Tensor, Tensor]:
    """The panel of A[:, J] B⁻¹ or (B⁻¹ A[I, :])ᴴ, and its relative error ``(b, 1)``."""
    dtype = torch.float64 if precision.in_float64 else a.dtype
    divisor = precision.divisor(take_block(a, rows, columns).to(dtype), rows >= 0)
    data = candidates(a, rows, columns, side).to(dtype)
    panel = panels.to_panel(divisor.divide(data, by_adjoint=bool(side)))
    set_unit_rows_(panel, columns if side else rows)
    return panel, divisor.rounding_error()


def swap_limit(rounding_error: Tensor, eps: float) -> Tensor:
    """The squared modulus above which to swap. Swaps for a gain within rounding would cycle."""
    return (1 + rounding_error).square_().clamp_min_(squared_limit(1 + eps, rounding_error))


def unselected_squares(panel: Tensor, selected: Tensor) -> Tensor:
    """``(b, k, m)``: the squared moduli, and zero in the ``selected`` rows."""
    return panels.squared_moduli(panel).masked_fill_(
        membership(selected, panel.shape[3])[:, None], 0
    )


def _largest_coefficient(
    a: Tensor, rows: Tensor, columns: Tensor, precision: Precision
) -> tuple[Tensor, Tensor]:
    """The largest modulus outside the core, and its relative error: float64, both ``(b,)``."""
    worst = a.new_zeros(2, len(a), dtype=torch.float64)
    for side, selected in enumerate((rows, columns)):
        panel, rounding_error = side_coefficients(a, rows, columns, side, precision)
        largest = unselected_squares(panel, selected).amax((1, 2)).sqrt()
        worst = worst.maximum(torch.stack((largest, rounding_error[:, 0])))
    return worst[0], worst[1]


def is_dominant(a: Tensor, rows: Tensor, columns: Tensor, eps: float) -> Tensor:
    """Whether no coefficient is above 1 + eps in exact arithmetic; False where that stays open."""
    bound = (1 + eps) * (1 + 16 * torch.finfo(a.dtype).eps)
    dominant = settled = a.new_zeros(len(a), dtype=torch.bool)
    for precision in increasing_precisions(a):
        largest, rounding_error = _largest_coefficient(a, rows, columns, precision)
        within = (largest == 0) | (
            (largest * (1 + rounding_error) <= bound) & (rounding_error < 0.5)
        )
        within |= (rounding_error < _NEGLIGIBLE_ERROR) & (largest <= bound * (1 + rounding_error))
        dominant = torch.where(settled, dominant, within)
        settled = settled | within | (largest * (1 - rounding_error) > bound)
        if settled.all():
            break
    return dominant
