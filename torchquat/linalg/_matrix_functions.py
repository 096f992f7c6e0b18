"""The exponential and the powers of a square matrix."""

from torch import Tensor

from .._arguments import integer
from .._kernels.algebra.analytic import repeated_product
from .._kernels.algebra.matrices import identity
from .._kernels.algebra.product import matmul
from .._kernels.factor.exponential import exponential
from .._tensor import QuaternionTensor
from ._inputs import linalg, matrix
from ._solve import inv


@linalg("linalg.matrix_exp", "matrix_exp")
def matrix_exp(A: Tensor) -> QuaternionTensor:
    """Compute the exponential Σ Aᵏ / k! of a square matrix ``(..., n, n)``.

    >>> torch.linalg.matrix_exp(tq.zeros(1, 1))
    quaternion([[1+0i+0j+0k]])
    """
    return QuaternionTensor(exponential(matrix(A, "matrix_exp", square=True)))


@linalg("linalg.matrix_power", "matrix_power")
def matrix_power(A: Tensor, n: int) -> QuaternionTensor:
    """Raise a square matrix ``(..., m, m)`` to the integer power ``n``, which may be negative.

    >>> torch.linalg.matrix_power(2 * tq.eye(1), -2)
    quaternion([[0.25+0i+0j+0k]])
    """
    a = matrix(A, "matrix_power", square=True)
    n = integer(n, "n", -(2**63))
    if n == 0:
        return QuaternionTensor(a.clone().zero_() + identity(a.shape[-2], a.shape[-2], a))
    return QuaternionTensor(repeated_product(a if n > 0 else inv(A).components, abs(n), matmul))
