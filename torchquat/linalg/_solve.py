"""Inverses and square systems."""

from typing import Any

import torch
from torch import Tensor

from .._kernels.algebra.matrices import adjoint, diagonal, identity
from .._kernels.algebra.product import matmul_AhB
from .._kernels.factor import solve as kernels
from .._kernels.runtime.failures import raise_where
from .._tensor import QuaternionTensor
from ._inputs import (
    check_matrix,
    check_sides,
    is_vector_side,
    linalg,
    matrix,
    quaternions,
    results,
)

_SINGULAR = "the matrix is singular; pinv and lstsq take singular matrices"


@linalg("linalg.inv_ex")
def inv_ex(A: Tensor, *, check_errors: bool = False) -> Any:
    """Compute the inverse like ``inv``, but report a singular matrix instead of raising.

    Returns ``(inverse, info)``. ``info`` has shape ``(...)``, and is positive where a matrix is
    singular. With ``check_errors=True`` such a matrix raises ``LinAlgError``.

    >>> torch.linalg.inv_ex(tq.zeros(2, 2)).info
    tensor(1, dtype=torch.int32)
    """
    inverse, info = kernels.inverse(matrix(A, "inv", square=True))
    if check_errors:
        raise_where(info, "inv", _SINGULAR)
    return results.linalg_inv_ex((QuaternionTensor(inverse), info))


@linalg("linalg.inv", "inverse")
def inv(A: Tensor) -> QuaternionTensor:
    """Compute the inverse of a square matrix ``(..., n, n)``.

    It is the inverse from both sides: A A⁻¹ = A⁻¹ A = I. A singular matrix raises ``LinAlgError``.

    >>> A = tq.randn(3, 3, dtype=torch.float64)
    >>> torch.allclose(torch.linalg.inv(A) @ A, tq.eye(3, dtype=torch.float64))
    True
    """
    return inv_ex(A, check_errors=True).inverse


@linalg("linalg.solve_ex")
def solve_ex(A: Tensor, B: Tensor, *, left: bool = True, check_errors: bool = False) -> Any:
    """Solve a square system like ``solve``, but report a singular matrix instead of raising.

    Returns ``(result, info)``. ``info`` has shape ``(...)``, and is positive where a matrix is
    singular. With ``check_errors=True`` such a matrix raises ``LinAlgError``.

    >>> torch.linalg.solve_ex(tq.eye(2), tq.randn(2)).info
    tensor(0, dtype=torch.int32)
    """
    a, b = quaternions(A=A, B=B)
    check_matrix(a, "solve", square=True)
    vector = is_vector_side(a, b)
    if vector:
        b = b.unsqueeze(-2 if left else -3)
    check_sides(a, b, "solve", left=left)
    x, info = kernels.solve(a, b) if left else kernels.solve(adjoint(a), adjoint(b))
    if check_errors:
        raise_where(info, "solve", _SINGULAR)
    x = x if left else adjoint(x)
    x = x.squeeze(-2 if left else -3) if vector else x
    return results.linalg_solve_ex((QuaternionTensor(x), info))


@linalg("linalg.solve")
def solve(A: Tensor, B: Tensor, *, left: bool = True) -> QuaternionTensor:
    """Solve the square system A X = B for X. A singular matrix raises ``LinAlgError``.

    Args:
        A: A matrix ``(..., n, n)``.
        B: The right-hand sides ``(..., n, k)``, or a vector ``(..., n)``.
        left: If false, solve X A = B instead. A matrix B is then ``(..., k, n)``.

    >>> A, b = tq.randn(3, 3, dtype=torch.float64), tq.randn(3, dtype=torch.float64)
    >>> torch.allclose(A @ torch.linalg.solve(A, b), b)
    True
    """
    return solve_ex(A, B, left=left, check_errors=True).result


@linalg("linalg.solve_triangular")
def solve_triangular(
    A: Tensor, B: Tensor, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> QuaternionTensor:
    """Solve A X = B for X, where A is triangular.

    Args:
        A: A matrix ``(..., n, n)``. Only one of its triangles is read.
        B: The right-hand sides ``(..., n, k)``.
        upper: Whether to read the upper triangle or the lower one.
        left: If false, solve X A = B instead. B is then ``(..., k, n)``.
        unitriangular: Take the diagonal of A to be all ones.

    >>> A, B = tq.randn(3, 3, dtype=torch.float64).triu(), tq.randn(3, 2, dtype=torch.float64)
    >>> torch.allclose(A @ torch.linalg.solve_triangular(A, B, upper=True), B)
    True
    """
    a, b = quaternions(A=A, B=B)
    check_sides(check_matrix(a, "solve_triangular", square=True), b, "solve_triangular", left=left)
    kernel = kernels.solve_triangular if left else kernels.solve_triangular_right
    return QuaternionTensor(kernel(a, b, upper=upper, unit=unitriangular))


@linalg("cholesky_solve")
def cholesky_solve(input: Tensor, input2: Tensor, upper: bool = False) -> QuaternionTensor:
    """Solve A X = B for X, given the Cholesky factor of A.

    Args:
        input: The right-hand sides B, ``(..., n, k)``.
        input2: The factor ``(..., n, n)`` that ``cholesky`` returned.
        upper: Whether that factor is upper triangular.

    >>> L = torch.linalg.cholesky(4 * tq.eye(1))
    >>> torch.cholesky_solve(tq.eye(1), L)
    quaternion([[0.25+0i+0j+0k]])
    """
    b, factor = quaternions(input=input, input2=input2)
    check_sides(check_matrix(factor, "cholesky_solve", "input2", square=True), b, "cholesky_solve")
    lower = adjoint(factor) if upper else factor
    halfway = kernels.solve_triangular(lower, b, upper=False)
    return QuaternionTensor(kernels.solve_triangular(adjoint(lower), halfway, upper=True))


@linalg("cholesky_inverse")
def cholesky_inverse(input: Tensor, upper: bool = False) -> QuaternionTensor:
    """Compute the inverse of a matrix, given its Cholesky factor.

    Args:
        input: The factor ``(..., n, n)`` that ``cholesky`` returned.
        upper: Whether that factor is upper triangular.

    >>> torch.cholesky_inverse(2 * tq.eye(1))
    quaternion([[0.25+0i+0j+0k]])
    """
    factor = matrix(input, "cholesky_inverse", square=True)
    is_singular = (diagonal(factor) == 0).all(-1).any(-1)
    raise_where(is_singular, "cholesky_inverse", "the factor has a zero on its diagonal")
    n, lower = factor.shape[-2], adjoint(factor) if upper else factor
    root = kernels.solve_triangular(lower, identity(n, n, lower), upper=False)
    return QuaternionTensor(matmul_AhB(root, root))


def _row_order(pivots: Tensor, factors: Tensor) -> Tensor:
    if not isinstance(pivots, Tensor) or pivots.dtype != torch.int32:
        raise TypeError("linalg.lu_solve: pivots must be the int32 tensor that lu_factor gave")
    if pivots.shape != factors.shape[:-2]:
        raise RuntimeError(
            f"linalg.lu_solve: pivots must have shape {tuple(factors.shape[:-2])}, one for each "
            f"row of LU, not {tuple(pivots.shape)}"
        )
    if pivots.shape[-1] == 0:
        return pivots.long()
    return torch.lu_unpack(factors[..., 0].detach(), pivots, unpack_data=False)[0].argmax(-2)


def _rows_in(order: Tensor, b: Tensor) -> Tensor:
    b, index = torch.broadcast_tensors(b, order[..., None, None])
    return b.gather(-3, index)


def _lu_solve(factors: Tensor, order: Tensor, b: Tensor, by_adjoint: bool) -> Tensor:
    if not by_adjoint:
        halfway = kernels.solve_triangular(factors, _rows_in(order, b), upper=False, unit=True)
        return kernels.solve_triangular(factors, halfway, upper=True)
    factors = adjoint(factors)
    halfway = kernels.solve_triangular(factors, b, upper=False)
    permuted = kernels.solve_triangular(factors, halfway, upper=True, unit=True)
    return _rows_in(order.argsort(-1), permuted)


def _on_either_side(factors: Tensor, order: Tensor, b: Tensor, left: bool, flip: bool) -> Tensor:
    """X A = B is Aᴴ Xᴴ = Bᴴ."""
    if left:
        return _lu_solve(factors, order, b, flip)
    return adjoint(_lu_solve(factors, order, adjoint(b), not flip))


@linalg("linalg.lu_solve")
def lu_solve(
    LU: Tensor, pivots: Tensor, B: Tensor, *, left: bool = True, adjoint: bool = False
) -> QuaternionTensor:
    """Solve A X = B for X, given the LU decomposition of A.

    Args:
        LU: The factors ``(..., n, n)`` that ``lu_factor`` returned.
        pivots: The pivots ``(..., n)`` that ``lu_factor`` returned.
        B: The right-hand sides ``(..., n, k)``.
        left: If false, solve X A = B instead. B is then ``(..., k, n)``.
        adjoint: Solve with the conjugate transpose Aᴴ in the place of A.

    >>> A, B = tq.randn(3, 3, dtype=torch.float64), tq.randn(3, 2, dtype=torch.float64)
    >>> LU, pivots = torch.linalg.lu_factor(A)
    >>> torch.allclose(A @ torch.linalg.lu_solve(LU, pivots, B), B)
    True
    """
    factors, b = quaternions(LU=LU, B=B)
    check_sides(check_matrix(factors, "lu_solve", "LU", square=True), b, "lu_solve", left=left)
    return QuaternionTensor(_on_either_side(factors, _row_order(pivots, factors), b, left, adjoint))
