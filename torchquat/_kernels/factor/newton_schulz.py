"""The Newton–Schulz iteration X ← 2X − X A X, in quaternion products alone."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra.gemm import multiply
from ..algebra.matrices import adjoint
from ..algebra.scaling import MATRIX, divide_or_zero, norm, scale_of
from ..runtime.operators import without_autograd

MAX_ITERATIONS = 150


class Iteration(NamedTuple):
    pseudoinverse: Tensor
    iterations: Tensor
    converged: Tensor


def _sandwich(x: Tensor, a: Tensor) -> Tensor:
    """X A X, through the smaller of the two squares."""
    if a.shape[-3] >= a.shape[-2]:
        return multiply(multiply(x, a), x)
    return multiply(x, multiply(a, x))


@without_autograd
def newton_schulz(a: Tensor, rtol: float, max_iterations: int = MAX_ITERATIONS) -> Iteration:
    """Iterate until a step is what singular values below ``rtol``·‖A‖_F would make it.

    A singular value σ that X hasn't inverted yet adds 2ᵗσ/‖A‖² to step t. Rounding acts as a σ of
    eps·‖A‖ and would be inverted in the end too, so an item that has converged is frozen.
    """
    rtol = max(rtol, 8 * torch.finfo(a.dtype).eps)
    scale = scale_of(a)
    a = a / scale
    size = norm(a)
    x = adjoint(a) * divide_or_zero(1.0, size.square())
    running = size > 0
    iterations = torch.zeros_like(size, dtype=torch.int64)
    negligible = divide_or_zero(rtol, size)
    for _ in range(max_iterations):
        if not running.any():
            break
        step = x - _sandwich(x, a)
        settled = torch.linalg.vector_norm(step, dim=MATRIX, keepdim=True) <= negligible
        negligible = 2 * negligible
        x = torch.where(running, x + step, x)
        iterations += running
        running &= ~settled
    # X A X drops what has grown in the null spaces; it doubles the error that is left elsewhere.
    x = torch.where(running, x, _sandwich(x, a))
    return Iteration(x / scale, iterations[..., 0, 0, 0], ~running[..., 0, 0, 0])
