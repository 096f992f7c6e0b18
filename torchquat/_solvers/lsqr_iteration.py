"""LSQR (Paige and Saunders) on quaternions. Each column of a right-hand side is its own problem.

The Golub–Kahan scalars are norms, hence real, and commute with everything.
"""

import torch
from torch import Tensor

from .._kernels.algebra.scaling import divide_or_zero
from .system import Map, Operator, Solution


def _lengths(columns: Tensor) -> Tensor:
    return torch.linalg.vector_norm(columns, dim=(1, 3), keepdim=True)


def _normalized(columns: Tensor) -> tuple[Tensor, Tensor]:
    lengths = _lengths(columns)
    return divide_or_zero(columns, lengths), lengths


class Lsqr:
    """min ‖A T y − b‖ for b ``(b, m, p, 4)``, kept in terms of x = T y."""

    def __init__(self, a: Operator, b: Tensor, t: Map, t_adjoint: Map, rtol: float) -> None:
        self.a, self.b = a, b
        self.t, self.t_adjoint, self.rtol = t, t_adjoint, rtol
        self.eps = torch.finfo(b.dtype).eps
        self.b_size = _lengths(b)
        self.x = b.new_zeros(b.shape[0], a.column_sizes.shape[1], b.shape[2], 4)
        self.iterations = torch.zeros_like(self.b_size, dtype=torch.int64)
        # Lower estimates of ‖A T‖ and of the rounding in applying it, from the vectors met so far.
        self.norm_estimate, self.rounding_error = (
            torch.zeros_like(self.b_size),
            torch.zeros_like(self.b_size),
        )

    def _rounding(self, x: Tensor) -> Tensor:
        """The size of the rounding in A x, whatever the units of A's columns."""
        return self.eps * _lengths(self.a.column_sizes * x)

    def _backward(self, u: Tensor) -> Tensor:
        return self.t_adjoint(self.a.backward(u))

    def _is_solved(self, residual: Tensor, gradient: Tensor) -> Tensor:
        """Whether ‖r‖ or ‖(A T)ᴴ r‖ is within rtol, or within the rounding of its computation."""
        noise = 2 * (self._rounding(self.x) + self.eps * self.b_size)
        tolerance = self.rtol * self.norm_estimate + 2 * self.rounding_error
        fits = residual <= torch.maximum(self.rtol * self.b_size, noise)
        return fits | (gradient <= torch.maximum(tolerance * residual, self.norm_estimate * noise))

    def _iterate(
        self, u: Tensor, beta: Tensor, v: Tensor, alpha: Tensor, running: Tensor, max_iter: int
    ) -> None:
        """Improve x from a normalized residual u until the recurrences say that it is solved."""
        phi_bar, rho_bar, start = beta, alpha, beta
        direction, carry = torch.zeros_like(v), torch.zeros_like(beta)
        while running.any():
            z = self.t(v)
            direction = z - carry * direction
            u, beta = _normalized(self.a.forward(z) - alpha * u)
            self.norm_estimate = torch.where(
                running, self.norm_estimate.maximum(alpha.hypot(beta)), self.norm_estimate
            )
            self.rounding_error = torch.where(
                running, self.rounding_error.maximum(self._rounding(z)), self.rounding_error
            )
            v, alpha = _normalized(self._backward(u) - beta * v)
            inverse_rho = divide_or_zero(1.0, rho_bar.hypot(beta))
            cosine, sine = rho_bar * inverse_rho, beta * inverse_rho
            self.x = torch.where(
                running, self.x + cosine * phi_bar * inverse_rho * direction, self.x
            )
            carry, rho_bar, phi_bar = sine * alpha * inverse_rho, -cosine * alpha, sine * phi_bar
            self.iterations += running
            # Below this the recurrence no longer follows the true residual: start again from it.
            drifted = phi_bar * self.norm_estimate <= self.rounding_error * start
            solved = self._is_solved(phi_bar, phi_bar * rho_bar.abs())
            running = running & ~solved & ~drifted & (self.iterations < max_iter)

    def solve(self, max_iter: int) -> Solution:
        """Only a residual computed afresh may declare convergence."""
        converged = torch.zeros_like(self.b_size, dtype=torch.bool)
        for _ in range(max_iter + 1):
            u, beta = _normalized(self.b - self.a.forward(self.x))
            v, alpha = _normalized(self._backward(u))
            converged |= self._is_solved(beta, alpha * beta)
            running = ~converged & (self.iterations < max_iter)
            if not running.any():
                break
            self._iterate(u, beta, v, alpha, running, max_iter)
        figures = self.iterations, divide_or_zero(beta, self.b_size), converged
        return Solution(self.x, *(figure[:, 0, :, 0] for figure in figures))
