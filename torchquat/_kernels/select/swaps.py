"""MaxVol's swaps, as rank-one updates of a panel of coefficients C = A B⁻¹."""

import torch
from torch import Tensor

from ..algebra import panels
from ..algebra.embedding import scale_rows
from ..algebra.entrywise import conjugate
from ..algebra.matrices import identity
from ..factor.division import Divisor, LUDivisor, inverse_of


def squared_limit(bound: float, like: Tensor) -> float:
    """``bound``², raised just enough that a tie with it doesn't pass for a gain."""
    return bound**2 * (1 + 32 * torch.finfo(like.dtype).eps)


def set_unit_rows_(coefficients: Tensor, rows: Tensor) -> None:
    """Make the selected rows exactly those of the identity."""
    k, present = rows.shape[1], rows.clamp_min(0)
    error = identity(k, k, coefficients) - panels.rows_of(coefficients, present)
    panels.add_to_rows_(coefficients, present, error * (rows >= 0)[..., None, None])


def interpolate(basis: Tensor, inverse: Tensor, rows: Tensor) -> Tensor:
    """The panel W S⁻¹ of a well-conditioned basis W, whose selected ``rows`` are S."""
    coefficients = panels.multiply(basis, inverse)
    set_unit_rows_(coefficients, rows)
    return coefficients


def fresh_coefficients(basis: Tensor, rows: Tensor, divisor: type[Divisor] = LUDivisor) -> Tensor:
    """``interpolate``, for a basis whose columns are zero where ``rows`` is empty."""
    inverse = inverse_of(panels.rows_of(basis, rows.clamp_min(0)), rows >= 0, divisor)
    return interpolate(basis, inverse, rows)


def worst_row(coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """The largest squared modulus and its row, both ``(b, 1)``."""
    return panels.squared_moduli(coefficients).amax(1).max(1, keepdim=True)


def swap_in_(coefficients: Tensor, row: Tensor, active: Tensor) -> Tensor:
    """Where ``active``, give the row ``(b, 1, k, 4)`` the slot of its largest coefficient.

    C ← C − C[:, q] v with v = C[p, q]⁻¹ (C[p, :] − e_q). Returns the slot q.
    """
    size, slot = (row * row).sum(3).max(2)
    entry = slot[..., None, None].expand(-1, 1, 1, 4)
    inverse_pivot = (
        conjugate(row.gather(2, entry)) / torch.where(active, size, torch.inf)[..., None, None]
    )
    update = scale_rows(inverse_pivot[:, 0], row).scatter_add_(2, entry, -inverse_pivot)
    panels.subtract_product_(coefficients, panels.columns_of(coefficients, slot), update)
    return slot
