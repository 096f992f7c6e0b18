"""The derivative of an iterative solver's result, from the equations that it satisfies.

The equations are evaluated once more at the solution, with autograd on. That reaches whatever A is
made of, even inside a user's function. A change of the equations then moves the solution by another
solve, and its gradient comes from a solve with the adjoint.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._kernels.runtime.derivatives import with_derivatives
from .._kernels.runtime.precision import full_precision
from .._kernels.runtime.refusals import without_derivative
from .system import Solution


@dataclass(frozen=True)
class Linearization:
    """``push`` takes the changes of the equations to that of x, and ``pull`` is its transpose.

    ``is_solved`` ``(b, p)`` says where x satisfies the equations.
    """

    name: str
    is_solved: Tensor
    push: Callable[..., Tensor]
    pull: Callable[[Tensor], Sequence[Tensor]]


def require(holds: Tensor, name: str, cause: str) -> None:
    if not holds.all():
        raise torch.linalg.LinAlgError(f"{name} has no derivative here, because {cause}")


def _require_solved(system: Linearization, is_used: Tensor | bool) -> None:
    cause = "it hasn't converged; raise max_iter, give a preconditioner, or detach the result"
    require(system.is_solved | (is_used == 0), system.name, cause)


def _first_order(system: Linearization, sources: Sequence[Tensor], value: Tensor) -> Tensor:
    reason = f"{system.name} has no second derivative; torch.linalg.solve and lstsq have one"
    return without_derivative(tuple(sources), value, reason)


class _Implicit:
    """The residual's derivative is that of ``misfit``. ``other`` has none, if x is a solution."""

    @staticmethod
    def forward(system: Linearization, x: Tensor, residual: Tensor, *_: Tensor) -> Any:
        return x.clone(), residual.clone()

    @staticmethod
    def save(inputs: tuple[Any, ...], output: Any) -> tuple[Any, Any]:
        return inputs[4:], inputs[:1]

    @staticmethod
    @full_precision
    def backward(needed: Any, saved: Any, grad: Tensor, for_residual: Tensor) -> Any:
        other, *equations, system = saved
        _require_solved(system, (grad != 0).any(3).any(1) | (for_residual != 0))
        with torch.no_grad():
            pulled = system.pull(grad.detach())
        grads = for_residual, torch.zeros_like(other), *pulled
        return None, None, None, *(_first_order(system, (grad, *equations), each) for each in grads)

    @staticmethod
    @full_precision
    def tangent(saved: Any, *tangents: Tensor) -> Any:
        (_, *equations, system), (of_misfit, _, *changes) = saved, tangents[3:]
        _require_solved(system, True)
        moved = system.push(*(change.detach() for change in changes))
        return tuple(_first_order(system, (*changes, *equations), x) for x in (moved, of_misfit))


_implicit = with_derivatives(_Implicit)


def as_solution_of(
    system: Linearization, found: Solution, misfit: Tensor, other: Tensor, *equations: Tensor
) -> Solution:
    """``other`` stands for whatever else the iteration depended on, such as its preconditioner."""
    x, residual = _implicit(system, found.x, found.residual, misfit, other, *equations)
    return found._replace(x=x, residual=residual)
