"""The exponential of a matrix: Taylor's series of A / 2ˢ, squared s times.

It is computed in float64, since in float32 the squaring costs a digit or more.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..algebra.entrywise import entrywise_modulus
from ..algebra.gemm import multiply
from ..algebra.matrices import adjoint, diagonal
from ..algebra.scaling import scale_of
from ..runtime.derivatives import with_derivatives
from ..runtime.operators import flatten_batch, operator
from ..runtime.tracing import is_tracked
from .balancing import norm_reducing_scales

# For a norm of at most 1, what so many terms of Taylor's series leave out is far below rounding.
DEGREE = {torch.float32: 12, torch.float64: 20}
# Each squaring doubles the error. Past this many, the matrix is balanced, and the first squarings
# keep the identity apart.
FEW_SQUARINGS = 10


def count_squarings(a: Tensor) -> Tensor:
    """The halvings that bring the 1-norm to at most 1; NaN if it isn't finite."""
    count = entrywise_modulus(a).sum(-2).amax(-1).log2().ceil().clamp_min(0)
    return count.nan_to_num_(torch.nan, torch.nan)


def _taylor_without_one(a: Tensor, degree: int) -> Tensor:
    """exp(A) − I by Paterson and Stockmeyer's scheme: Horner's rule in A⁴."""
    square = multiply(a, a)
    powers, fourth = (a, square, multiply(square, a)), multiply(square, square)
    result = fourth / math.factorial(degree)
    for first in range(degree - 4, -1, -4):
        for order, power in enumerate(powers, first + 1):
            result.add_(power, alpha=1 / math.factorial(order))
        if first:
            diagonal(result)[..., 0] += 1 / math.factorial(first)
            result = multiply(fourth, result)
    return result


def _square_apart_from_ones(rest: Tensor, ones: Tensor) -> Tensor:
    """(J + E)² − J for E = ``rest``, where J is the diagonal matrix of ``ones``, each 1 or 0.

    Adding a 1 would round away an entry that is still tiny. So it stays apart, unless the
    diagonal entry has decayed, and 1 + E would cancel instead.
    """
    has_decayed = ones * (diagonal(rest)[..., 0] < -0.5)
    diagonal(rest)[..., 0] += has_decayed
    ones -= has_decayed
    return multiply(rest, rest).addcmul_(rest, (ones[:, :, None] + ones[:, None])[..., None])


def _scale_and_square(a: Tensor, squarings: Tensor, degree: int) -> Tensor:
    result = _taylor_without_one(a * (-squarings).exp2()[:, None, None, None], degree)
    ones, most = result.new_ones(a.shape[:2]), int(squarings.nan_to_num().max())

    def square(times: range, step: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        for left in times:
            is_due = (squarings >= left).view(-1, 1, 1, 1)
            x = step(x) if is_due.all() else step(x).where(is_due, x)
        return x

    early = range(most, FEW_SQUARINGS, -1)
    result = square(early, lambda rest: _square_apart_from_ones(rest, ones), result)
    diagonal(result)[..., 0] += ones
    return square(range(min(most, FEW_SQUARINGS), 0, -1), lambda x: multiply(x, x), result)


@operator(lambda a: a.new_empty(a.shape), reads_device=True)
def matrix_exponential(a: Tensor) -> Tensor:
    """A matrix that isn't finite gives NaN throughout."""
    if a.numel() == 0:
        return a.clone()
    matrices = flatten_batch(a).double().contiguous()
    squarings, degree = count_squarings(matrices), DEGREE[a.dtype]
    if not (is_large := squarings > FEW_SQUARINGS).any():
        return _scale_and_square(matrices, squarings, degree).to(a.dtype).view(a.shape)
    # A norm of n or more keeps enough squarings to reach along a chain of n entries.
    moduli = entrywise_modulus(matrices).where(is_large[:, None, None], 0)
    d = norm_reducing_scales(moduli, a.shape[-2])
    ratios = (d[:, None] / d[:, :, None])[..., None]
    balanced = matrices * ratios
    result = _scale_and_square(balanced, count_squarings(balanced), degree) / ratios
    return result.to(a.dtype).view(a.shape)


def _derivative(a: Tensor, change: Tensor) -> Tensor:
    """That of exp at A along E is the upper right block of exp([[A, E], [0, A]])."""
    n = a.shape[-2]
    scale = scale_of(change)  # a large E would add squarings
    upper = torch.cat((a, change / scale / n), -2)
    lower = torch.cat((torch.zeros_like(a), a), -2)
    return exponential(torch.cat((upper, lower), -3))[..., :n, n:, :] * n * scale


class _Exponential:
    @staticmethod
    def forward(a: Tensor) -> Tensor:
        return matrix_exponential(a).detach()  # a view couldn't be changed in place

    @staticmethod
    def save(inputs: tuple[Tensor], output: Tensor) -> tuple[Any, Any]:
        return inputs, ()

    @staticmethod
    def backward(needed: Any, saved: Any, grad: Tensor) -> Tensor:
        return _derivative(adjoint(saved[0]), grad)

    @staticmethod
    def tangent(saved: Any, change: Tensor) -> Tensor:
        return _derivative(saved[0], change)


_tracked_exponential = with_derivatives(_Exponential)


def exponential(a: Tensor) -> Tensor:
    # A copy is saved, so that the caller's may still be changed in place.
    return _tracked_exponential(a.clone()) if is_tracked(a) else matrix_exponential(a)
