"""Leading subspaces by randomized subspace iteration, on matrices of moderate scale."""

from torch import Tensor

from ..algebra.gemm import multiply, multiply_ABh
from ..algebra.matrices import adjoint
from ..algebra.sketch import sketch_rows
from .bases import orthonormalize_rows


def leading_bases(a: Tensor, rank: int, power_iterations: int) -> tuple[Tensor, Tensor]:
    """Orthonormal or zero rows that span, nearly, the leading left and right singular vectors."""
    right = orthonormalize_rows(sketch_rows(a, rank))[0]
    for step in range(power_iterations + 1):
        left = orthonormalize_rows(adjoint(multiply_ABh(a, right)))[0]
        if step < power_iterations:
            right = orthonormalize_rows(multiply(left, a))[0]
    return left, right
