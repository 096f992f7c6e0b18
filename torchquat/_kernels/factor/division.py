"""Dividing by a square core from the right, without derivatives."""

from collections.abc import Callable
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from ..algebra.basics import identity
from ..algebra.embedding import to_complex_constant
from ..algebra.gemm import multiply, multiply_by_adjoint
from .newton_schulz import newton_schulz


class Divisor(Protocol):
    """A core B. It is ``stable`` if X = Y B⁻¹ leaves X B − Y at rounding for any κ(B)."""

    stable: ClassVar[bool]

    def divide(self, y: Tensor, *, adjoint: bool = False) -> Tensor:
        """Y B⁻¹, or Y B⁻ᴴ, for a contiguous ``(b, m, k, 4)``."""


Inversion = Callable[[Tensor], Divisor]


class ThroughPhi:
    """By the LU factors of Φ(B). Unlike ``inv_ex`` and ``lu_solve``, it never reads the host."""

    stable: ClassVar[bool] = True

    def __init__(self, core: Tensor) -> None:
        self._factors, pivots, _ = torch.linalg.lu_factor_ex(to_complex_constant(core))
        permutation = torch.lu_unpack(self._factors, pivots, unpack_data=False)[0]
        # The row of the 1 in each column; a weighted sum is a few times faster than argmax.
        positions = torch.arange(pivots.shape[1], dtype=core.dtype, device=core.device)
        self._order = (permutation.real * positions[:, None]).sum(1, keepdim=True).long()

    def divide(self, y: Tensor, *, adjoint: bool = False) -> Tensor:
        solve = torch.linalg.solve_triangular
        x = torch.view_as_complex(y.view(*y.shape[:2], 2 * y.shape[2], 2))
        order = self._order.expand_as(x)
        if adjoint:  # Φ = P L U
            x = solve(
                self._factors.mH, x.gather(2, order), upper=True, left=False, unitriangular=True
            )
            x = solve(self._factors.mH, x, upper=False, left=False)
        else:
            x = solve(self._factors, x, upper=True, left=False)
            x = solve(self._factors, x, upper=False, left=False, unitriangular=True)
            x = x.gather(2, self._order.argsort(2).expand_as(x))
        return torch.view_as_real(x.resolve_conj()).reshape(y.shape)


class ByNewtonSchulz:
    """By a product with the iterated inverse, in quaternion arithmetic alone."""

    stable: ClassVar[bool] = False

    def __init__(self, core: Tensor) -> None:
        self._inverse = newton_schulz(core, 0.0).pseudoinverse

    def divide(self, y: Tensor, *, adjoint: bool = False) -> Tensor:
        return (multiply_by_adjoint if adjoint else multiply)(y, self._inverse)


def inverse_of(core: Tensor) -> Tensor:
    """X = B⁻¹, refined once: the rounding of the factors would otherwise dominate X B − I."""
    divisor = ThroughPhi(core)
    eye = identity(core.shape[1], core.shape[1], core).repeat(len(core), 1, 1, 1)
    inverse = divisor.divide(eye)
    return inverse + divisor.divide(eye - multiply(inverse, core))
