"""The exponential of a matrix, from quaternion products in float64."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._kernels.algebra.entrywise import entrywise_modulus
from ..._kernels.algebra.gemm import multiply
from ..._kernels.algebra.matrices import diagonal
from ..._kernels.runtime.operators import flatten_batch
from .library import call, is_bundled, kernel
from .memory import empty

# For a norm of at most 1, what so many terms of Taylor's series leave out is far below rounding.
_DEGREE = {torch.float32: 12, torch.float64: 20}


def _squarings(a: Tensor) -> Tensor:
    """The halvings that bring the 1-norm to at most 1."""
    return entrywise_modulus(a).sum(-2).amax(-1).log2().ceil().clamp_min(0)


def _taylor(a: Tensor, degree: int) -> Tensor:
    """Paterson and Stockmeyer's scheme: Horner's rule in A⁴."""
    square = multiply(a, a)
    powers, fourth = (a, square, multiply(square, a)), multiply(square, square)
    result = fourth / math.factorial(degree)
    for first in range(degree - 4, -1, -4):
        for order, power in enumerate(powers, first + 1):
            result.add_(power, alpha=1 / math.factorial(order))
        diagonal(result)[..., 0] += 1 / math.factorial(first)
        result = multiply(fourth, result) if first else result
    return result


@kernel
def matrix_exponential(a: Tensor) -> Any:
    if a.numel() == 0:
        return NotImplemented
    matrices = flatten_batch(a).to(torch.float64, memory_format=torch.contiguous_format)
    squarings = _squarings(matrices)
    # Many squarings lose digits that torch keeps, where the powers of A are far below its norm.
    if not (most := squarings.max().item()) <= 10:
        return NotImplemented
    if is_bundled(matrices):
        result = empty(matrices, *matrices.shape)
        call("exponential_bundled", matrices, squarings, _DEGREE[a.dtype], result)
    else:
        result = _taylor(matrices * (-squarings).exp2()[:, None, None, None], _DEGREE[a.dtype])
        for done in range(int(most)):
            squared, goes_on = multiply(result, result), squarings > done
            result = squared if goes_on.all() else squared.where(goes_on.view(-1, 1, 1, 1), result)
    return result.to(a.dtype).view(a.shape)
