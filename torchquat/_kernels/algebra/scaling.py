"""Exact rescaling, so that squares neither overflow nor vanish."""

import math

import torch
from torch import Tensor

from ..runtime.backends import replaceable
from ..runtime.hosting import hosted
from ..runtime.tracing import is_tracked

MATRIX = (-3, -2, -1)
SHORT_SUM = 2**14  # terms, which may be added one by one


def largest_component(x: Tensor, dims: tuple[int, ...] = MATRIX) -> Tensor:
    """The largest absolute value over ``dims``, which are kept; NaN if there is one."""
    x = x.detach()
    if x.numel() == 0:
        return x.sum(dims, keepdim=True)
    return torch.maximum(x.amax(dims, keepdim=True), -x.amin(dims, keepdim=True))


@hosted
def power_of_two(size: Tensor) -> Tensor:
    """A power of two within a factor 2 of ``size``, or 1 where that is zero or not finite."""
    normal = size.clamp_min(torch.finfo(size.dtype).tiny)
    power = normal / (2 * torch.frexp(normal).mantissa)
    return torch.where((size > 0) & size.isfinite(), power, 1.0)


def scale_of(x: Tensor, dims: tuple[int, ...] = MATRIX) -> Tensor:
    """A constant that brings ``x`` to size one over ``dims``, and divides it without rounding."""
    return power_of_two(largest_component(x, dims))


@replaceable
def finite_scale(a: Tensor) -> Tensor:
    """``scale_of`` each item of a batch with four axes, and NaN for one that isn't finite."""
    largest = largest_component(a)
    return torch.where(largest.isfinite(), power_of_two(largest), torch.nan)


def column_scales(a: Tensor) -> Tensor:
    """``scale_of`` each column of ``(..., m, n, 4)``."""
    return scale_of(a, (-3, -1))


def finite_column_scales(a: Tensor) -> Tensor:
    """``column_scales``, but NaN throughout a matrix that isn't finite.

    A result that is scaled by them is then NaN too. Some LAPACKs make a finite one from Inf.
    """
    largest = largest_component(a, (-3, -1))
    return torch.where(largest.isfinite().all(-2, keepdim=True), power_of_two(largest), torch.nan)


def unscaled_norm(x: Tensor, dims: tuple[int, ...] = MATRIX, keepdim: bool = False) -> Tensor:
    """The Euclidean norm of numbers of moderate size, without a derivative.

    On a CPU ``vector_norm`` adds the squares one by one, and loses digits where they are many.
    """
    if math.prod(x.shape[dim] for dim in dims) <= SHORT_SUM:
        return torch.linalg.vector_norm(x, dim=dims, keepdim=keepdim)
    return x.square().sum(dims, keepdim=keepdim).sqrt_()


def norm(x: Tensor, dims: tuple[int, ...] = MATRIX) -> Tensor:
    """The Euclidean norm over ``dims``, which are kept, at any scale."""
    scale = scale_of(x, dims)
    wide = torch.promote_types(x.dtype, torch.float32)
    squares = (x / scale).to(wide).square().sum(dims, keepdim=True)
    if not is_tracked(x):
        return (squares.sqrt() * scale).to(x.dtype)
    # torch's own norm has a wrong second derivative along the numbers that are zero.
    vanishes = squares == 0
    return (torch.where(vanishes, 0.0, torch.where(vanishes, 1.0, squares).sqrt()) * scale).to(
        x.dtype
    )


def divide_or_zero(numerator: Tensor | float, denominator: Tensor) -> Tensor:
    """``numerator / denominator``, and zero where the denominator is zero."""
    vanishes = denominator == 0
    return torch.where(vanishes, 0.0, numerator / torch.where(vanishes, 1.0, denominator))
