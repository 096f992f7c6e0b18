"""Low-rank completion by alternating least squares, under a penalty that fades.

A direction with singular value s is penalized by λ² / (s² + λ²), as in reweighted least squares
for the log-determinant. While λ falls the directions enter one by one, largest first, which keeps
the weak ones from fitting the error of the strong. Those that the data doesn't need stay below λ.
"""

import torch
from torch import Tensor

from .._kernels.algebra.entrywise import entrywise_modulus
from .._kernels.algebra.gemm import multiply, multiply_ABh, multiply_AhB
from .._kernels.algebra.indices import take_columns, take_rows
from .._kernels.algebra.matrices import adjoint, transposed
from .._kernels.algebra.scaling import divide_or_zero, scale_of, unscaled_norm
from .._kernels.algebra.sketch import sketch_rows
from .._kernels.factor.householder import householder_qr
from .._kernels.factor.spectral import band_svd
from .uniqueness import is_determined

Factors = tuple[Tensor, Tensor, Tensor]

_INNER_STEPS = 3
_FAR_LARGER = 3  # doublings


def _length(x: Tensor) -> Tensor:
    return unscaled_norm(x, keepdim=True)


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


def _iterate(
    a: Tensor, mask: Tensor, factors: Factors, damping: Tensor, rtol: float, budget: Tensor
) -> tuple[Factors, Tensor, Tensor, Tensor]:
    """The factors; and each item's sweeps, relative residual and convergence."""
    a_adjoint, mask_transposed = adjoint(a), transposed(mask)
    size, share = _length(a), mask.mean((1, 2, 3), keepdim=True)
    (u, s, vh), iterations = factors, torch.zeros_like(budget)
    while True:
        error = a - multiply(u * s[:, None, :, None], vh).mul_(mask)
        misfit = _length(error)
        gradient = _length(multiply_ABh(error, vh)).hypot(_length(multiply_AhB(u, error)))
        # On the way to an exact fit the gradient is small too, but not beside the misfit.
        converged = (misfit <= rtol * size) | (gradient <= (rtol * size).minimum(0.1 * misfit))
        done = converged | (iterations == budget)
        if done.all():
            return (u, s, vh), iterations, divide_or_zero(misfit, size), converged
        # λ follows what the factors can still gain, and must reach zero even if that stalls.
        damping = divide_or_zero(gradient, 2 * share).clamp(0.5 * damping, 0.9 * damping)
        transposed_factors = _half_sweep(a, mask, (u, s, vh), damping)
        new_u, new_s, new_vh = _half_sweep(a_adjoint, mask_transposed, transposed_factors, damping)
        u, vh = torch.where(done, u, new_u), torch.where(done, vh, new_vh)
        s = torch.where(done[:, 0, 0], s, new_s)
        iterations += ~done


def _median(x: Tensor) -> Tensor:
    """Of each row without its NaNs. CUDA's ``nanmedian`` is refused in deterministic mode."""
    middle = ((~x.isnan()).sum(1, keepdim=True) - 1).clamp_min(0) // 2
    return x.sort(1).values.gather(1, middle)


def _log_sizes(a: Tensor) -> tuple[Tensor, Tensor]:
    """Of the rows ``(b, m)`` and the columns ``(b, n)``, beside the median one.

    They are geometric means, which one large entry hardly moves.
    """
    moduli = entrywise_modulus(a)
    logarithms = moduli.log2().masked_fill_(moduli == 0, torch.nan)
    columns = torch.zeros_like(logarithms[:, 0])
    for _ in range(4):
        rows = (logarithms - columns[:, None]).nanmean(2)
        columns = (logarithms - rows[:, :, None]).nanmean(1)
    rows, columns = (x - _median(x) for x in (rows, columns))
    return rows.nan_to_num_(-torch.inf), columns.nan_to_num_(-torch.inf)


def _scaled(factors: Factors, rows: Tensor, columns: Tensor) -> Factors:
    """The SVD of the matrix with its rows and columns multiplied by these."""
    for sizes in (rows, columns.transpose(1, 2)):
        u, s, vh = factors
        u, s, rotation = band_svd(u * sizes * s[:, None, :, None], False)
        factors = adjoint(multiply(rotation, vh)), s, adjoint(u)
    return factors


def complete_matrices(
    a: Tensor, mask: Tensor, rank: int, rtol: float, max_iter: int
) -> tuple[Tensor, ...]:
    """U S Vᴴ ≈ A where the ``mask`` ``(b, m, n, 1)`` is 1, for an A that is zero elsewhere.

    Returns U, S and Vᴴ, then each item's sweeps, relative residual and convergence. A row or column
    far larger than the others would take a direction for itself, and hide their errors from the
    test of convergence. So such ones are scaled down for the fit, which changes no rank.
    """
    # With the largest rows first, reflectors leave each row accurate beside its own size.
    (rows, down), (columns, across) = (x.sort(descending=True, stable=True) for x in _log_sizes(a))
    a, mask = (take_columns(take_rows(x, down), across) for x in (a, mask))
    rows, columns = (torch.where(x > _FAR_LARGER, x.round().exp2(), 1.0) for x in (rows, columns))
    rows, columns = rows[:, :, None, None], columns[:, None, :, None]
    even = a / rows / columns
    scale = scale_of(even)
    even /= scale
    vh = adjoint(householder_qr(adjoint(sketch_rows(even, rank)), rank)[0])
    u, s, rotation = band_svd(multiply_ABh(even, vh), False)
    damping = divide_or_zero(_length(even), mask.mean((1, 2, 3), keepdim=True))
    budget = torch.full_like(damping, min(max_iter, 2**62), dtype=torch.int64)
    start = u, s, multiply(rotation, vh)
    factors, sweeps, _, converged = _iterate(even, mask, start, damping, rtol, budget)
    converged &= is_determined(mask, factors, rtol)
    # With noise the least-squares fit depends on the scaling, so it is finished on A itself.
    start = _scaled(factors, rows * scale, columns)
    (u, s, vh), more, residual, holds = _iterate(a, mask, start, 0 * damping, rtol, budget - sweeps)
    u, vh = take_rows(u, down.argsort(1)), take_columns(vh, across.argsort(1))
    return u, s, vh, *(figure.flatten() for figure in (sweeps + more, residual, converged & holds))
