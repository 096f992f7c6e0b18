"""The derivative of x = A⁺ b, by Golub and Pereyra's formula, with LSQR in the place of A⁺.

With r = b − A x and Aᴴ w = x, it is dx = A⁺ (db − dA x) + A⁺ A⁺ᴴ dAᴴ r + (I − A⁺ A) dAᴴ w.
The last term is zero if A's columns are independent. If they aren't, the formula assumes that the
rank stays constant, and that x is the solution of least norm.
"""

from typing import Any

import torch
from torch import Tensor

from .._kernels.algebra.scaling import divide_or_zero, norm, scale_of
from .._kernels.runtime.tracing import is_tracked
from .implicit import Linearization, as_solution_of, require
from .lsqr_iteration import Lsqr
from .system import Operator, Solution, System, random_columns

_COLUMNS = (1, 3)


class _Pseudoinverse:
    """A⁺ and its adjoint, with the preconditioner and the scaling that ``solver`` ended with."""

    def __init__(self, solver: Lsqr, is_plain: bool, is_bounded: Tensor) -> None:
        self._solver, self.a, self._is_bounded = solver, solver.a, is_bounded
        self.is_least_norm = (~solver.was_scaled & is_plain)[:, 0, :, 0]
        probe = random_columns(solver.x.shape[1], solver.b)
        sizes = norm(self._forward(probe), (3,))
        self._adjoint = Operator(self._backward, self._forward, sizes)

    def _t(self, v: Tensor) -> Tensor:
        return self._solver.t(v * self._solver.weights)

    def _t_adjoint(self, v: Tensor) -> Tensor:
        return self._solver.t_adjoint(v) * self._solver.weights

    def _forward(self, v: Tensor) -> Tensor:
        return self.a.forward(self._t(v))

    def _backward(self, u: Tensor) -> Tensor:
        return self._t_adjoint(self.a.backward(u))

    def _solve(self, a: Operator, b: Tensor, maps: Any = None) -> tuple[Tensor, Lsqr]:
        scale = scale_of(b, _COLUMNS)
        solver = Lsqr(a, b / scale, self._solver.rtol, self._solver.max_iter, least_norm=True)
        solver.run(maps, self._is_bounded)
        return solver.x * scale, solver

    def times(self, b: Tensor) -> Tensor:
        x, solver = self._solve(self.a, b, (self._t, self._t_adjoint))
        require(solver.solution().converged, "lsqr", "the solve for it doesn't converge")
        return x

    def try_adjoint_times(self, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The product, where it has converged, and where v lies in the span of A's rows."""
        y, solver = self._solve(self._adjoint, self._t_adjoint(v))
        return y, solver.solution().converged, solver.is_consistent()

    def adjoint_times(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The product, and the part of v in A's null space."""
        y, converged, is_in_span = self.try_adjoint_times(v)
        require(converged, "lsqr", "the solve for it doesn't converge")
        cause = "many x fit equally well, and a preconditioner or a scaling of columns chose one"
        require(is_in_span | self.is_least_norm, "lsqr", cause)
        return y, (v - self.a.backward(y)) * ~is_in_span[:, None, :, None]


def as_least_squares_solution(
    system: System,
    A: Any,
    scale: Tensor,
    other: Tensor,
    solver: Lsqr,
    is_plain: bool,
    is_bounded: Tensor,
) -> Solution:
    """The solution for A / ``scale``. It ``is_plain`` if it had no preconditioner."""
    found = solver.solution()
    product = system.tracked(A, found.x / scale)
    error = system.tracked_rhs - product
    if not is_tracked(error, other):
        return found
    inverse, is_solved = _Pseudoinverse(solver, is_plain, is_bounded), found.converged
    equations, has_w = [error], is_solved
    if is_tracked(product):
        w = torch.zeros_like(error)
        if inverse.is_least_norm.any():
            w, has_w, _ = inverse.try_adjoint_times(found.x)
        equations += (system.tracked(A, u / scale, adjoint=True) for u in (error.detach(), w))

    def require_w(outside: Tensor) -> Tensor:
        require(has_w | (outside == 0).all(3).all(1), "lsqr", "the solve for it doesn't converge")
        return outside

    def pull(grad: Tensor) -> tuple[Tensor, ...]:
        y, outside = inverse.adjoint_times(grad)
        return (y,) if len(equations) == 1 else (y, inverse.times(y), require_w(outside))

    def push(of_error: Tensor, of_gradient: Tensor, of_span: Tensor) -> Tensor:
        inverse.adjoint_times(random_columns(found.x.shape[1], of_error))  # is x determined?
        moved = inverse.times(of_error + inverse.adjoint_times(of_gradient)[0])
        return moved + require_w(inverse.adjoint_times(of_span)[1])

    # x minimizes the residual, so the residual's derivative is that at a fixed x.
    misfit = divide_or_zero(norm(error, _COLUMNS), norm(system.tracked_rhs, _COLUMNS))[:, 0, :, 0]
    linear = Linearization("lsqr", is_solved, push, pull)
    return as_solution_of(linear, found, misfit * ~solver.is_consistent(), other, *equations)
