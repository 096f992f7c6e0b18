"""LSQR (Paige and Saunders) on quaternions. Each column of a right-hand side is its own problem.

The Golub–Kahan scalars are norms, hence real, and commute with everything.
"""

import functools

import torch
from torch import Tensor

from .._kernels.algebra.scaling import divide_or_zero, norm, unscaled_norm
from .system import Map, Operator, Solution, random_columns, with_rounding

_SLACK = 8  # the columns' lengths come from one random vector, and are only this accurate


def _lengths(columns: Tensor) -> Tensor:
    return unscaled_norm(columns, (1, 3), keepdim=True)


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
        self.weights: Tensor | float = 1.0  # of the columns of A T, once they are needed
        # Lower estimates of ‖A T‖ and of the rounding in applying it, from the vectors met so far.
        self.norm_estimate, self.rounding_error = (
            torch.zeros_like(self.b_size),
            torch.zeros_like(self.b_size),
        )

    def _rounding(self, x: Tensor) -> Tensor:
        """The size of the rounding in A x, whatever the units of A's columns."""
        return self.eps * _lengths(self.a.column_sizes * x)

    def _backward(self, u: Tensor) -> Tensor:
        return self.t_adjoint(self.a.backward(u)) * self.weights

    def _noise(self) -> Tensor:
        """The size of the rounding in a residual."""
        return 2 * (self._rounding(self.x) + self.eps * self.b_size)

    def _fits(self, residual: Tensor) -> Tensor:
        return residual <= torch.maximum(self.rtol * self.b_size, self._noise())

    def _is_stationary(self, residual: Tensor, gradient: Tensor) -> Tensor:
        """Whether ‖(A T)ᴴ r‖ is within rtol, or within the rounding of its computation."""
        tolerance = self.rtol * self.norm_estimate + 2 * self.rounding_error
        return gradient <= torch.maximum(tolerance * residual, self.norm_estimate * self._noise())

    @functools.cached_property
    def _equalizing_weights(self) -> Tensor:
        """They make each column of A T as long as the longest, unless it is only rounding."""
        probe = random_columns(self.b.shape[1], self.b)
        image, rounding = with_rounding(lambda u: self.t_adjoint(self.a.backward(u)), probe)
        sizes = norm(image, (3,))
        weights = sizes.amax(1, keepdim=True) / sizes
        return torch.where((sizes > 16 * norm(rounding, (3,))) & weights.isfinite(), weights, 1.0)

    def _weigh_short_columns(
        self, stationary: Tensor, residual: Tensor, gradient: Tensor
    ) -> Tensor:
        """Beside a long column, a short one passes the test whatever its entry of x is.

        Returns the problems where that has happened. They go on with columns of one length.
        """
        weighted = _lengths(gradient * (self._equalizing_weights / self.weights))
        is_hidden = stationary & ~self._is_stationary(residual, weighted / _SLACK)
        self.weights = torch.where(is_hidden, self._equalizing_weights, self.weights)
        return is_hidden

    def _is_in_short_rows(self, u: Tensor) -> Tensor:
        """Whether the unit residual u passes the test only since it lies in far shorter rows.

        Its gradient is then as large as that of a residual with the same moduli and random signs.
        No scaling can help, since that of rows would change the problem.
        """
        m = u.shape[1]
        moduli = unscaled_norm(u, (3,), keepdim=True)
        shuffled = random_columns(m, u) * moduli * (moduli > 0.1 / m**0.5)
        chance, rounding = (norm(x, (1, 3)) for x in with_rounding(self._backward, shuffled))
        is_short = (chance * m**0.5 < 1e-3 * self.norm_estimate) & (chance > 16 * rounding)
        return is_short & (norm(self._backward(u), (1, 3)) > chance / 4)

    def _iterate(
        self, u: Tensor, beta: Tensor, v: Tensor, alpha: Tensor, running: Tensor, max_iter: int
    ) -> None:
        """Improve x from a normalized residual u until the recurrences say that it is solved."""
        phi_bar, rho_bar, start = beta, alpha, beta
        direction, carry = torch.zeros_like(v), torch.zeros_like(beta)
        while running.any():
            z = self.t(v * self.weights)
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
            solved = self._fits(phi_bar) | self._is_stationary(phi_bar, phi_bar * rho_bar.abs())
            running = running & ~solved & ~drifted & (self.iterations < max_iter)

    def solve(self, max_iter: int) -> Solution:
        """Only a residual computed afresh may declare convergence."""
        converged = torch.zeros_like(self.b_size, dtype=torch.bool)
        stuck = torch.zeros_like(converged)
        for _ in range(max_iter + 1):
            u, beta = _normalized(self.b - self.a.forward(self.x))
            v, alpha = _normalized(self._backward(u))
            converged |= self._fits(beta)
            stationary = self._is_stationary(beta, alpha * beta) & ~converged & ~stuck
            if stationary.any():
                stationary &= ~self._weigh_short_columns(stationary, beta, v * alpha * beta)
                v, alpha = _normalized(self._backward(u))
                stuck |= stationary & self._is_in_short_rows(u)
                converged |= stationary & ~stuck
            running = ~converged & ~stuck & (self.iterations < max_iter)
            if not running.any():
                break
            self._iterate(u, beta, v, alpha, running, max_iter)
        figures = self.iterations, divide_or_zero(beta, self.b_size), converged
        return Solution(self.x, *(figure[:, 0, :, 0] for figure in figures))
