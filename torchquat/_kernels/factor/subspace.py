"""Leading subspaces by randomized subspace iteration."""

from collections.abc import Callable

from torch import Tensor

from ..algebra.matrices import adjoint
from ..algebra.product import matmul, matmul_AhB
from ..algebra.sketch import sketch_rows
from .bases import orthonormalize_rows


def range_finder(
    a: Tensor, probes: Tensor, power_iterations: int, orthonormalize: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Columns that nearly span the leading left singular vectors, and the last right ones."""
    left, right = orthonormalize(matmul(a, probes)), probes
    for _ in range(power_iterations):
        right = orthonormalize(matmul_AhB(a, left))
        left = orthonormalize(matmul(a, right))
    return left, right


def leading_bases(a: Tensor, rank: int, power_iterations: int) -> tuple[Tensor, Tensor]:
    """Both bases of a matrix of moderate scale, with zero columns past its rank."""

    def orthonormalize(columns: Tensor) -> Tensor:
        return adjoint(orthonormalize_rows(adjoint(columns))[0])

    probes = adjoint(orthonormalize_rows(sketch_rows(a, rank))[0])
    return range_finder(a, probes, power_iterations, orthonormalize)
