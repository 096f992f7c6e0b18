"""Bases of null spaces. They are arbitrary, so a loss that depends on which has no gradient."""

from typing import Any

from torch import Tensor

from ..algebra.matrices import adjoint
from ..algebra.product import matmul, matmul_ABh, matmul_AhB
from ..algebra.scaling import largest_component, norm
from ..runtime.derivatives import with_derivatives
from ..runtime.failures import unless

# A loss depends on the choice if more than this share of its gradient would only turn the basis.
SENSITIVITY = 1e-3


class _NullBasis:
    """X N = 0 gives dN = −X⁺ dX N, apart from a turn within the span."""

    @staticmethod
    def forward(x: Tensor, inverse: Tensor, basis: Tensor, name: str) -> Tensor:
        return basis.clone()

    @staticmethod
    def save(inputs: tuple[Any, ...], output: Tensor) -> tuple[Any, Any]:
        return (inputs[1], output), inputs[3:]

    @staticmethod
    def backward(needed: Any, saved: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inverse, basis, name = saved
        is_filled = (basis != 0).any(-1, keepdim=True).any(-3, keepdim=True)
        inner = matmul_AhB(basis.detach(), grad.detach() * is_filled)
        turns = largest_component(inner - adjoint(inner)) > SENSITIVITY * norm(grad.detach())
        reason = f"the loss depends on which basis {name} returns, so it has no gradient"
        sign = -unless(turns[..., 0, 0, 0], reason, grad)
        return matmul_ABh(matmul_AhB(inverse, grad), basis) * sign, None, None, None

    @staticmethod
    def tangent(saved: Any, change: Tensor, *_: Any) -> Tensor:
        return -matmul(saved[0], matmul(change, saved[1]))


_null_basis = with_derivatives(_NullBasis)


def as_null_basis_of(x: Tensor, inverse: Tensor, basis: Tensor, name: str) -> Tensor:
    """The orthonormal or zero columns ``basis``, with the derivative of the null space of X.

    ``inverse`` is X⁺ with its own derivative, and ``name`` is the public function.
    """
    return _null_basis(x, inverse, basis, name)
