"""Restarted GMRES (Saad and Schultz) on quaternions, with a right preconditioner.

Each column of a right-hand side is its own problem. Scalars multiply vectors from the right, where
they pass through A: Arnoldi's relation is A V = V H, and the correction is V y.
"""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._kernels.algebra import embedding
from .._kernels.algebra.entrywise import from_real
from .._kernels.algebra.matrices import adjoint, diagonal, transposed, upper_triangle
from .._kernels.algebra.scaling import divide_or_zero, unscaled_norm
from .._kernels.factor.householder import householder_qr
from .._kernels.factor.solve import solve_triangular
from .system import Map, Solution


def _length(x: Tensor) -> Tensor:
    return unscaled_norm(x, (1, 2), keepdim=True)


def _inner_product_table(like: Tensor) -> Tensor:
    """Takes the 16 real products of v's planes with w's to the 4×4 block ``to_real`` of vᴴ w."""
    parts = torch.eye(16, dtype=like.dtype, device=like.device).view(16, 1, 4, 1, 4)
    return embedding.to_real(embedding.sum_over_units(parts, conjugate_units=True)).flatten(1)


def _coefficients(h: Tensor, steps: Tensor, rounding: Tensor) -> Tensor:
    """The y ``(g, k, 1, 4)`` that minimizes ‖e₁ − H y‖ over at most ``steps`` leading columns.

    For a singular A the last columns buy a little residual with a huge y, whose ``rounding`` costs
    more. So every number of columns is solved for, and the best by both together is taken.
    """
    k = h.shape[2]
    q, r = householder_qr(h, k + 1)
    target = adjoint(q[:, :1])
    left_over = target.square().sum((2, 3)).flip(1).cumsum(1).flip(1)[:, 1:].sqrt()
    vanishes = (diagonal(r[:, :k]) == 0).all(-1)
    diagonal(r[:, :k])[..., 0].masked_fill_(vanishes, 1)
    y = solve_triangular(r[:, :k], upper_triangle(target[:, :k].expand(-1, -1, k, -1)), upper=True)
    errors = left_over + rounding * vector_norm(y, dim=(1, 3))
    usable = (torch.arange(k, device=h.device) < steps) & (vanishes.cumsum(1) == 0)
    error, best = torch.where(usable & errors.isfinite(), errors, torch.inf).min(1)
    chosen = y.take_along_dim(best[:, None, None, None], 2)
    return torch.where(error.isfinite()[:, None, None, None], chosen, 0.0)


class Gmres:
    """A M y = b for b ``(b, n, p, 4)``, kept in terms of x = M y.

    The g = b·p vectors are held as planes ``(g, 4, n)``, so a basis is one real matrix for each.
    """

    def __init__(self, a: Map, m: Map, b: Tensor, restart: int) -> None:
        self.a, self.m, self.shape = a, m, b.shape
        self.b = self._planes(b)
        self.eps, self.tiny = torch.finfo(b.dtype).eps, torch.finfo(b.dtype).tiny
        self.table = _inner_product_table(b)
        self.basis = b.new_empty(len(self.b), restart, *self.b.shape[1:])
        self.norm_estimate = b.new_zeros(len(self.b), 1, 1)  # a lower estimate of ‖A M‖

    def _planes(self, columns: Tensor) -> Tensor:
        return (
            columns.permute(0, 2, 3, 1).clone(memory_format=torch.contiguous_format).flatten(0, 1)
        )

    def _columns(self, planes: Tensor) -> Tensor:
        batch, n, p, _ = self.shape
        return planes.view(batch, p, 4, n).permute(0, 3, 1, 2).contiguous()

    def _remove_span_(self, w: Tensor, basis: Tensor) -> Tensor:
        """Subtract V h from w, and return h = Vᴴ w as real blocks ``(g, 4k, 4)``."""
        parts = torch.bmm(basis, w.mT)
        h = torch.mm(parts.view(-1, 16), self.table).view_as(parts)
        w.baddbmm_(h.mT, basis, alpha=-1)
        return h

    def _arnoldi(self, start: Tensor, goal: Tensor, budget: Tensor) -> tuple[Tensor, Tensor]:
        """H, and each problem's steps until the unit residual ``start`` has shrunk to ``goal``."""
        self.basis[:, 0] = start
        steps, running, most = torch.zeros_like(budget), budget > 0, self.basis.shape[1]
        # Made at once: small lasting tensors between the vectors would fragment the heap.
        columns = start.new_empty(len(start), most, most + 1, 4)
        # The unit row u with u H = 0. Its first entry is real: the least residual so far.
        null_row = from_real(torch.ones_like(goal[:, 0]))
        for k in range(1, most + 1):
            w = self._planes(self.a(self.m(self._columns(self.basis[:, k - 1]))))
            basis = self.basis[:, :k].flatten(1, 2)
            self.norm_estimate = self.norm_estimate.maximum(
                vector_norm(w, dim=(1, 2), keepdim=True)
            )
            h = self._remove_span_(w, basis) + self._remove_span_(w, basis)  # twice is enough
            below = _length(w)
            column = columns[:, k - 1].zero_()
            column[:, :k], column[:, k, 0] = h[:, ::4], below.flatten()
            null_row = torch.cat((null_row * -below, torch.bmm(null_row, h)), 2)
            null_row /= vector_norm(null_row, dim=2, keepdim=True).clamp_min_(self.tiny)
            steps += running
            running &= (null_row[..., :1].abs() > goal) & (steps < budget)
            running &= below > self.eps * self.norm_estimate  # else the space is exhausted
            if k == most or not running.any():
                break
            # A problem that has stopped goes on with zeros.
            torch.div(w, torch.where(running, below, torch.inf), out=self.basis[:, k])
        return transposed(columns[:, :k, : k + 1]), steps

    def _cycle(self, start: Tensor, goal: Tensor, budget: Tensor) -> tuple[Tensor, Tensor]:
        """The correction for a unit residual, and the steps that it took."""
        hessenberg, steps = self._arnoldi(start, goal, budget)
        y = _coefficients(hessenberg, steps[:, 0], self.eps * self.norm_estimate[:, 0])
        combined = embedding.to_real(y).mT @ self.basis[:, : y.shape[1]].flatten(1, 2)
        return self._planes(self.m(self._columns(combined))), steps

    def solve(self, rtol: float, max_iter: int) -> Solution:
        """Only a residual computed afresh may declare convergence, or admit a correction."""
        x, r, b_size = torch.zeros_like(self.b), self.b, _length(self.b)
        size, iterations = b_size, torch.zeros_like(b_size, dtype=torch.int64)
        improving = torch.ones_like(b_size, dtype=torch.bool)
        while True:
            residual = divide_or_zero(size, b_size)
            running = (residual > rtol) & improving & (iterations < max_iter)
            if not running.any():
                break
            # A cycle that aimed at a residual just below this one could lose its gain to rounding.
            goal = divide_or_zero(rtol, residual).clamp(self.eps, 0.25)
            correction, steps = self._cycle(
                divide_or_zero(r, size), goal, (max_iter - iterations) * running
            )
            iterations += steps
            new_x = x + correction * size
            new_r = self.b - self._planes(self.a(self._columns(new_x)))
            new_size = _length(new_r)
            # After a cycle that gained nothing, the next one would be the same.
            improving = running & (new_size < size)
            x, r = (torch.where(improving, *pair) for pair in ((new_x, x), (new_r, r)))
            size = torch.where(improving, new_size, size)
        figures = iterations, residual, residual <= rtol
        return Solution(self._columns(x), *(f.view(self.shape[0], self.shape[2]) for f in figures))
