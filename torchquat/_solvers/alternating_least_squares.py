"""Low-rank completion by alternating least squares, under a penalty that fades.

A direction with singular value s is penalized by λ² / (s² + λ²), as in reweighted least squares
for the log-determinant. While λ falls the directions enter one by one, largest first, which keeps
the weak ones from fitting the error of the strong. Those that the data doesn't need stay below λ.
"""

import torch
from torch import Tensor

from .._kernels.algebra.gemm import multiply, multiply_ABh, multiply_AhB
from .._kernels.algebra.matrices import adjoint, transposed
from .._kernels.algebra.scaling import divide_or_zero
from .._kernels.algebra.sketch import sketch_rows
from .._kernels.factor.householder import householder_qr
from .._kernels.factor.spectral import band_svd

Factors = tuple[Tensor, Tensor, Tensor]

_INNER_STEPS = 3


def _length(x: Tensor) -> Tensor:
    return x.square().sum((1, 2, 3), keepdim=True).sqrt()


def _row_products(x: Tensor, y: Tensor) -> Tensor:
    return (x * y).sum((2, 3), keepdim=True)


def _fit_rows(a: Tensor, mask: Tensor, x: Tensor, basis: Tensor, penalty: Tensor) -> Tensor:
    """Improve X in X·basis ≈ A by conjugate gradients, each row on its own known entries."""
    eps = torch.finfo(a.dtype).eps
    residual = multiply_ABh(a - multiply(x, basis).mul_(mask), basis) - penalty * x
    diagonal = (mask[..., 0] @ basis.square().sum(3).mT).mean(2)[..., None, None] + penalty
    direction = divide_or_zero(residual, diagonal)
    first_size = size = _row_products(residual, direction)
    for _ in range(_INNER_STEPS):
        normal_product = multiply_ABh(multiply(direction, basis).mul_(mask), basis)
        normal_product += penalty * direction
        curvature = _row_products(direction, normal_product)
        # A row that is solved, or has too few known entries, would divide rounding by rounding.
        is_curved = curvature > eps * _row_products(direction, diagonal * direction)
        step = torch.where((size > eps * first_size) & is_curved, size / curvature, 0.0)
        x, residual = x + step * direction, residual - step * normal_product
        scaled = divide_or_zero(residual, diagonal)
        previous, size = size, _row_products(residual, scaled)
        direction = scaled + divide_or_zero(size, previous) * direction
    return x


def _half_sweep(a: Tensor, mask: Tensor, factors: Factors, damping: Tensor) -> Factors:
    """Fit the left factor anew, and return the SVD of the adjoint, which is fitted next."""
    u, s, vh = factors
    values, share = s[:, None, :, None], mask.mean((1, 2, 3), keepdim=True)
    penalty = share * divide_or_zero(damping, values.hypot(damping)).square()
    u, s, rotation = band_svd(_fit_rows(a, mask, u * values, vh, penalty), False)
    return adjoint(multiply(rotation, vh)), s, adjoint(u)


def complete_matrices(
    a: Tensor, mask: Tensor, rank: int, rtol: float, max_iter: int
) -> tuple[Tensor, ...]:
    """U S Vᴴ ≈ A where the ``mask`` ``(b, m, n, 1)`` is 1, for an A that is zero elsewhere.

    Returns U, S and Vᴴ, then each item's sweeps, relative residual and convergence.
    """
    a_adjoint, mask_transposed = adjoint(a), transposed(mask)
    size, share = _length(a), mask.mean((1, 2, 3), keepdim=True)
    vh = adjoint(householder_qr(adjoint(sketch_rows(a, rank)), rank)[0])
    u, s, rotation = band_svd(multiply_ABh(a, vh), False)
    vh, damping = multiply(rotation, vh), divide_or_zero(size, share)
    iterations = torch.zeros_like(size, dtype=torch.int64)
    for sweep in range(max_iter + 1):
        error = a - multiply(u * s[:, None, :, None], vh).mul_(mask)
        misfit = _length(error)
        gradient = _length(multiply_ABh(error, vh)).hypot(_length(multiply_AhB(u, error)))
        # On the way to an exact fit the gradient is small too, but not beside the misfit.
        converged = (misfit <= rtol * size) | (gradient <= (rtol * size).minimum(0.1 * misfit))
        if sweep == max_iter or converged.all():
            break
        # λ follows what the factors can still gain, and must reach zero even if that stalls.
        damping = divide_or_zero(gradient, 2 * share).clamp(0.5 * damping, 0.9 * damping)
        transposed_factors = _half_sweep(a, mask, (u, s, vh), damping)
        new_u, new_s, new_vh = _half_sweep(a_adjoint, mask_transposed, transposed_factors, damping)
        u, vh = torch.where(converged, u, new_u), torch.where(converged, vh, new_vh)
        s = torch.where(converged[:, 0, 0], s, new_s)
        iterations += ~converged
    figures = iterations, divide_or_zero(misfit, size), converged
    return u, s, vh, *(figure.flatten() for figure in figures)
