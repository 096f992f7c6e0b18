"""LSQR (Paige and Saunders) on quaternions. Each column of a right-hand side is its own problem.

The Golub–Kahan scalars are norms, hence real, and commute with everything.

A small gradient Aᴴ r doesn't show that A x is right: an error along a singular value σ adds only σ
times itself. So unless A T is known to be well-conditioned, the iteration goes on until the
gradient is down to rounding. What can still hide lies along values that are rounding themselves.
"""

import torch
from torch import Tensor

from .._kernels.algebra.scaling import divide_or_zero, norm, unscaled_norm
from .system import Map, Operator, Solution, random_columns, with_rounding

_SLACK = 8  # the columns' lengths come from one random vector, and are only this accurate
_GOOD_CONDITION = 8  # of A T. A gradient that passes the test for A T may miss A's by this factor
DEFAULT_RTOL = {torch.float32: 1e-6, torch.float64: 1e-12}
_ROUNDING = 4  # times eps, and times the gradient of a random residual: the least that counts
# A singular value below so many eps of A's columns is taken for the rounding of a zero.
_NULL = {torch.float32: 16, torch.float64: 128}
# The largest share of A x that may be uncertain in a solution that has converged.
_UNCERTAINTY = 0.01


def _lengths(columns: Tensor) -> Tensor:
    return unscaled_norm(columns, (1, 3), keepdim=True)


def _normalized(columns: Tensor) -> tuple[Tensor, Tensor]:
    lengths = _lengths(columns)
    return divide_or_zero(columns, lengths), lengths


class _Fallback:
    """The x with the least gradient of those that seemed right, and how far A x has moved since."""

    def __init__(self, x: Tensor, like: Tensor) -> None:
        self.x = x
        self.gradient = self.moved = torch.full_like(like, torch.inf)

    def offer(self, x: Tensor, gradient: Tensor, seems_right: Tensor) -> None:
        is_better = seems_right & (gradient <= self.gradient)
        self.x, self.gradient = x.where(is_better, self.x), gradient.where(is_better, self.gradient)
        self.moved = self.moved.masked_fill(is_better, 0)


class Lsqr:
    """min ‖A T y − b‖ for b ``(b, m, p, 4)``, kept in terms of x = T y, so that T can change.

    A problem is ``converged`` or ``stuck`` once it has passed the stopping rule for A T. If it is
    stuck, the rule can't see its error. With ``least_norm``, short columns are never scaled.
    """

    def __init__(
        self, a: Operator, b: Tensor, rtol: float, max_iter: int, *, least_norm: bool = False
    ) -> None:
        self.a, self.b, self.rtol, self.max_iter = a, b, rtol, max_iter
        self._is_thorough = rtol <= DEFAULT_RTOL[b.dtype]
        # Short columns are cheaper to scale than to search for, so it pauses until it has looked.
        self._may_pause = 100 * a.column_sizes.amin(1, True) < a.column_sizes.amax(1, True)
        self._may_weigh = not least_norm
        self.eps = torch.finfo(b.dtype).eps
        self.b_size = _lengths(b)
        self.x = b.new_zeros(b.shape[0], a.column_sizes.shape[1], b.shape[2], 4)
        self.iterations = torch.zeros_like(self.b_size, dtype=torch.int64)
        self.u, self.beta = _normalized(b)  # b − A x is u β
        self.converged = self.stuck = torch.zeros_like(self.b_size, dtype=torch.bool)
        self._is_exhausted = self._is_bounded = self._has_null_space = self.converged
        self.was_scaled = self.converged

    def _precondition(self, maps: tuple[Map, Map] | None, norm_estimate: Tensor) -> None:
        self.t, self.t_adjoint = maps or (torch.positive, torch.positive)
        self.weights: Tensor | float = 1.0  # of the columns of A T, once they are needed
        self._equalizing_weights: Tensor | None = None
        self._chance: Tensor | None = None
        # Lower estimates of ‖A T‖ and of the rounding in applying it, from the vectors met so far.
        self.norm_estimate, self.rounding_error = norm_estimate, torch.zeros_like(self.b_size)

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

    def _hides_nothing(self, gradient: Tensor) -> Tensor:
        """Whether the gradient of a unit residual bounds the error, or is only A's own rounding."""
        bounds = self._is_bounded & (gradient <= _UNCERTAINTY**2 * self.norm_estimate)
        if self._is_bounded.all():
            return bounds
        if self._chance is None:
            probe = _normalized(random_columns(self.b.shape[1], self.b))[0]
            self._chance = _lengths(self._backward(probe))
        return bounds | (gradient <= _ROUNDING * self.eps * self._chance)

    def _fitted(self, residual: Tensor) -> Tensor:
        """‖A x‖, as far as it shows beside the residual."""
        return (self.b_size**2 - residual**2).maximum(self.eps * self.b_size**2).sqrt()

    def _seems_right(self, residual: Tensor, gradient: Tensor) -> Tensor:
        """Whether A x is right, unless A has singular values far below those that x shows."""
        error = gradient * self.b.shape[1] ** 0.5 * self._rounding(self.x) / self.eps
        return error <= _UNCERTAINTY * self.norm_estimate * self._fitted(residual)

    def _is_too_large(self) -> Tensor:
        """Whether x is so large that its rounding, or that of A, leaves A x uncertain."""
        # Beside a null space, only a wide gap shows that the rank is the one that was found.
        margin = torch.where(self._is_bounded, 2, torch.where(self._has_null_space, 30, 6))
        return margin * self._rounding(self.x) > _UNCERTAINTY * self._fitted(self.beta)

    def _equalize(self) -> Tensor:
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
        if not self._may_weigh:
            return torch.zeros_like(stationary)
        if self._equalizing_weights is None:
            self._equalizing_weights = self._equalize()
        weighted = _lengths(gradient * (self._equalizing_weights / self.weights))
        is_hidden = stationary & ~self._is_stationary(residual, weighted / _SLACK)
        if is_hidden.any():
            self.weights = torch.where(is_hidden, self._equalizing_weights, self.weights)
            self.was_scaled = self.was_scaled | is_hidden
            self._is_exhausted, self._chance = self._is_exhausted & ~is_hidden, None
        return is_hidden

    def _is_in_short_rows(self, u: Tensor) -> Tensor:
        """Whether the unit residual u passes the test only since it lies in far shorter rows.

        Its gradient is then as large as that of a residual with the same moduli and random signs.
        No scaling can help, since that of rows would change the problem.
        """
        m = u.shape[1]
        moduli = unscaled_norm(u, (3,), keepdim=True)
        shuffled = random_columns(m, u) * moduli * (moduli > 0.1 / m**0.5)
        chance = norm(self._backward(shuffled), (1, 3))
        is_short = chance * m**0.5 < 1e-3 * self.norm_estimate
        if is_short.any():
            is_short &= chance > 16 * norm(with_rounding(self._backward, shuffled)[1], (1, 3))
            is_short &= norm(self._backward(u), (1, 3)) > chance / 4
        return is_short

    def _ends(
        self,
        fallback: _Fallback,
        running: Tensor,
        passes: Tensor,
        residual: Tensor,
        gradient: Tensor,
        step: Tensor,
    ) -> Tensor:
        """Where the search for a hidden error is over. A times ``step`` has the norm 1."""
        ends = passes & self._hides_nothing(gradient)
        if not self._is_bounded.all():
            is_null = _NULL[self.b.dtype] * self._rounding(step) >= 1
            seems_right = passes & ~is_null & self._seems_right(residual, gradient)
            fallback.offer(self.x, gradient, seems_right & ~self._is_bounded)
            # It has found nothing but a null space, or nothing in the steps that it had.
            is_in_vain = (self.iterations >= self.max_iter) | (not self._is_thorough)
            is_in_vain &= fallback.moved <= _UNCERTAINTY * self._fitted(residual)
            returns = running & fallback.moved.isfinite() & (is_null | is_in_vain)
            self.x, ends = torch.where(returns, fallback.x, self.x), ends | returns
            self._has_null_space = self._has_null_space | (returns & is_null)
        self._is_exhausted = self._is_exhausted | ends
        return ends

    def _iterate(self, v: Tensor, alpha: Tensor, running: Tensor) -> None:
        """Improve x until the recurrences say that it is solved, and compute its residual."""
        self._is_exhausted = self._is_exhausted & ~running
        u, beta = self.u, self.beta
        phi_bar, rho_bar, start = beta, alpha, beta
        direction, carry = torch.zeros_like(v), torch.zeros_like(beta)
        fallback = _Fallback(self.x, beta)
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
            gain = cosine * phi_bar
            self.x = torch.where(running, self.x + gain * inverse_rho * direction, self.x)
            carry, rho_bar, phi_bar = sine * alpha * inverse_rho, -cosine * alpha, sine * phi_bar
            self.iterations += running
            # Below this the recurrence no longer follows the true residual: start again from it.
            drifted = phi_bar * self.norm_estimate <= self.rounding_error * start
            solved, gradient = self._fits(phi_bar), rho_bar.abs()
            passes = running & self._is_stationary(phi_bar, phi_bar * gradient)
            fallback.moved = fallback.moved.hypot(gain)
            if (passes | (running & fallback.moved.isfinite())).any():
                step = direction * inverse_rho
                solved |= self._ends(fallback, running, passes, phi_bar, gradient, step)
                solved |= passes & self._may_pause
            running = running & ~solved & ~drifted & (self.iterations < self.max_iter)
        self.u, self.beta = _normalized(self.b - self.a.forward(self.x))

    def _settle(self, pending: Tensor) -> None:
        """Decide these problems anew. Only a residual computed afresh may declare convergence."""
        converged, stuck = self.converged & ~pending, self.stuck & ~pending
        for _ in range(self.max_iter + 1):
            converged |= pending & self._fits(self.beta)
            pending = pending & ~converged & ~stuck
            if not pending.any():
                break
            v, alpha = _normalized(self._backward(self.u))
            stationary = pending & self._is_stationary(self.beta, alpha * self.beta)
            if stationary.any():
                self._may_pause = self._may_pause & ~stationary
                is_hidden = self._weigh_short_columns(stationary, self.beta, v * alpha * self.beta)
                if is_hidden.any():
                    v, alpha = _normalized(self._backward(self.u))
                stationary &= ~is_hidden & (self._is_exhausted | self._hides_nothing(alpha))
                stuck |= stationary & self._is_in_short_rows(self.u)
                converged |= stationary & ~stuck
            running = pending & ~stationary & (self.iterations < self.max_iter)
            if not running.any():
                break
            self._iterate(v, alpha, running)
        self.converged, self.stuck = converged, stuck

    def run(self, maps: tuple[Map, Map] | None, is_bounded: Tensor | bool = False) -> None:
        """Solve with v → T v and v → Tᴴ v, or without. Where it ``is_bounded``, κ(A T) is small."""
        self._is_bounded = self._is_bounded | is_bounded
        self._precondition(maps, torch.zeros_like(self.b_size))
        self._settle(~self.converged)

    def _finds_a_known_solution(self, maps: tuple[Map, Map]) -> Tensor:
        """Whether T is sound. If it left out a direction, x would be off by about one entry."""
        sizes = self.a.column_sizes
        known = divide_or_zero(random_columns(self.x.shape[1], self.b, stream=2), sizes)
        trial = Lsqr(self.a, self.a.forward(known), 0.0, self.max_iter)
        trial.run(maps)
        return _lengths(sizes * (trial.x - known)) < 0.1

    def _is_nearly_stationary_for_a(self) -> Tensor:
        """Whether A, with columns of one length, has as small a gradient as a good T leaves."""
        gradient = _lengths(divide_or_zero(self.a.backward(self.u), self.a.column_sizes))
        scale = self.norm_estimate / _GOOD_CONDITION  # to the units of A T, which has none if T = 0
        return (scale > 0) & self._is_stationary(self.beta, gradient * self.beta * scale)

    def confirm(self, maps: tuple[Map, Map]) -> None:
        """Apply the rule to A itself, and go on without T where it fails.

        A T has a small gradient wherever T is small, however far x is from the best fit.
        """
        doubtful = self.converged & ~self._fits(self.beta) & ~self._is_bounded
        if doubtful.any():
            passes = self._is_nearly_stationary_for_a()
            self._precondition(None, self.a.column_sizes.amax(1, keepdim=True))
            again = doubtful & (~passes | self._is_in_short_rows(self.u))
            self._is_exhausted = self._is_exhausted & ~again
            self._settle(again)
        # A's test is blind to an error in short rows, and to one in the rounding of a huge x.
        is_huge = self._noise() > self.eps**0.4 * self.b_size
        if (undecided := (doubtful & self.stuck) | (self.converged & is_huge)).any():
            self.converged = self.converged.where(~undecided, self._finds_a_known_solution(maps))

    def is_consistent(self) -> Tensor:
        """``(b, p)``: whether x solves A x = b."""
        return self._fits(self.beta)[:, 0, :, 0]

    def solution(self) -> Solution:
        is_certain = (self.beta <= self.rtol * self.b_size) | ~self._is_too_large()
        figures = (
            self.iterations,
            divide_or_zero(self.beta, self.b_size),
            self.converged & is_certain,
        )
        return Solution(self.x, *(figure[:, 0, :, 0] for figure in figures))
