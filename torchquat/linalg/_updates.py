"""Inverses after a change of low rank. In every formula the order of the factors matters."""

import torch
from torch import Tensor

from .._kernels.algebra.entrywise import conjugate, modulus, reciprocal
from .._kernels.algebra.matrices import adjoint, identity
from .._kernels.algebra.product import chain, matmul
from .._kernels.algebra.scaling import norm
from .._kernels.factor import solve
from .._kernels.runtime.failures import raise_where
from .._tensor import QuaternionTensor
from ._inputs import check_matrix, linalg, quaternions

_SINGULAR = "the updated matrix is singular"


def _check_vector(vector: Tensor, length: int, function: str, name: str) -> Tensor:
    if vector.shape[-2:-1] != (length,):
        raise RuntimeError(
            f"linalg.{function}: {name} must have shape (..., {length}), "
            f"not {tuple(vector.shape[:-1])}"
        )
    return vector


def _scalar_inverse(d: Tensor, terms: Tensor, function: str) -> Tensor:
    """d⁻¹ for a 1×1 d, unless it is only the rounding of a sum of size ``terms``."""
    lost = modulus(d)[..., 0, 0] <= 4 * torch.finfo(d.dtype).eps * terms[..., 0, 0, 0]
    raise_where(lost, function, _SINGULAR)
    return reciprocal(d)


@linalg()
def sherman_morrison(inverse: Tensor, u: Tensor, v: Tensor) -> QuaternionTensor:
    """Update an inverse after a change of rank one: compute (A + u vᴴ)⁻¹ from A⁻¹.

    The formula is A⁻¹ − A⁻¹u (1 + vᴴA⁻¹u)⁻¹ vᴴA⁻¹, which costs O(n²). If the updated matrix is
    singular, it raises ``LinAlgError``.

    Args:
        inverse: A⁻¹, of shape ``(..., n, n)``.
        u: A vector ``(..., n)``.
        v: A vector ``(..., n)``.

    >>> e = tq.eye(1)[0]
    >>> tq.linalg.sherman_morrison(tq.eye(1), e, e)
    quaternion([[0.5+0i+0j+0k]])
    """
    name = "sherman_morrison"
    z, u, v = quaternions(inverse=inverse, u=u, v=v)
    n = check_matrix(z, name, "inverse", square=True).shape[-2]
    vh = conjugate(_check_vector(v, n, name, "v"))[..., None, :, :]
    zu = matmul(z, _check_vector(u, n, name, "u")[..., None, :])
    d = identity(1, 1, z) + matmul(vh, zu)
    terms = 1 + (modulus(vh).mT * modulus(zu)).sum(-2, keepdim=True)[..., None]
    return QuaternionTensor(z - chain(zu, _scalar_inverse(d, terms, name), matmul(vh, z)))


@linalg()
def woodbury(inverse: Tensor, U: Tensor, C: Tensor, V: Tensor) -> QuaternionTensor:
    """Update an inverse after a change of rank k: compute (A + U C V)⁻¹ from A⁻¹.

    The formula is A⁻¹ − A⁻¹U (C⁻¹ + V A⁻¹U)⁻¹ V A⁻¹, which costs O(n²k). It is evaluated without
    C⁻¹, so C may be singular.

    Args:
        inverse: A⁻¹, of shape ``(..., n, n)``.
        U: A matrix ``(..., n, k)``.
        C: A matrix ``(..., k, k)``.
        V: A matrix ``(..., k, n)``.

    >>> one = tq.eye(1)
    >>> tq.linalg.woodbury(one, one, 3 * one, one)
    quaternion([[0.25+0i+0j+0k]])
    """
    z, u, c, v = quaternions(inverse=inverse, U=U, C=C, V=V)
    n = check_matrix(z, "woodbury", "inverse", square=True).shape[-2]
    k = check_matrix(c, "woodbury", "C", square=True).shape[-2]
    if u.shape[-3:-1] != (n, k) or v.shape[-3:-1] != (k, n):
        raise RuntimeError(
            f"linalg.woodbury: U and V must have shapes (..., {n}, {k}) and (..., {k}, {n}), "
            f"not {tuple(u.shape[:-1])} and {tuple(v.shape[:-1])}"
        )
    # (C⁻¹ + V A⁻¹U)⁻¹ = (I + C V A⁻¹U)⁻¹ C, which needs no C⁻¹.
    cvz = chain(c, v, z)
    correction, info = solve.solve(identity(k, k, z) + matmul(cvz, u), cvz)
    raise_where(info, "woodbury", _SINGULAR)
    return QuaternionTensor(z - chain(z, u, correction))


def _replace_row(z: Tensor, index: int | Tensor, row: Tensor, function: str) -> Tensor:
    n = z.shape[-2]
    position = torch.as_tensor(index, device=z.device)
    if position.is_floating_point() or position.dtype == torch.bool:
        raise TypeError(f"linalg.{function}: index must be an integer or a tensor of integers")
    if ((position < -n) | (position >= n)).any():
        raise IndexError(f"linalg.{function}: index {index} is out of range for size {n}")
    unit = identity(n, n, z)[position][..., None, :, :]
    # The old row times A⁻¹ is the unit row e_qᴴ, so the paper's formula needs no A.
    column, weights = matmul(z, adjoint(unit)), matmul(row[..., None, :, :], z)
    terms = (modulus(row) * modulus(column)[..., 0]).sum(-1)[..., None, None, None]
    pivot = _scalar_inverse(matmul(weights, adjoint(unit)), terms, function)
    return z - chain(column, pivot, weights - unit)


@linalg()
def inv_replace_row(inverse: Tensor, index: int | Tensor, row: Tensor) -> QuaternionTensor:
    """Update the inverse of A after one row is replaced, as in ``A[index, :] = row``.

    This costs O(n²). If the updated matrix is singular, it raises ``LinAlgError``.

    Args:
        inverse: A⁻¹ before the change, of shape ``(..., n, n)``.
        index: The row to replace: an int, or a tensor ``(...)`` with one index for each matrix.
        row: The new row ``(..., n)``.

    >>> tq.linalg.inv_replace_row(tq.eye(2), 0, torch.tensor([2.0, 1.0])).real
    tensor([[ 0.5000, -0.5000],
            [ 0.0000,  1.0000]])
    """
    name = "inv_replace_row"
    z, row = quaternions(inverse=inverse, row=row)
    _check_vector(row, check_matrix(z, name, "inverse", square=True).shape[-2], name, "row")
    return QuaternionTensor(_replace_row(z, index, row, name))


@linalg()
def inv_replace_column(inverse: Tensor, index: int | Tensor, column: Tensor) -> QuaternionTensor:
    """Update the inverse of A after one column is replaced, as in ``A[:, index] = column``.

    This costs O(n²). If the updated matrix is singular, it raises ``LinAlgError``.

    Args:
        inverse: A⁻¹ before the change, of shape ``(..., n, n)``.
        index: The column to replace: an int, or a tensor ``(...)`` with one index for each matrix.
        column: The new column ``(..., n)``.

    >>> tq.linalg.inv_replace_column(tq.eye(1), 0, torch.tensor([4.0]))
    quaternion([[0.25+0i+0j+0k]])
    """
    name = "inv_replace_column"
    z, column = quaternions(inverse=inverse, column=column)
    _check_vector(column, check_matrix(z, name, "inverse", square=True).shape[-2], name, "column")
    return QuaternionTensor(adjoint(_replace_row(adjoint(z), index, conjugate(column), name)))


@linalg()
def pinv_append_row(pseudoinverse: Tensor, row: Tensor) -> QuaternionTensor:
    """Update the pseudoinverse of an r×k matrix B after a row is appended below it.

    B must have full column rank. The result has shape ``(..., k, r + 1)``, and costs O(rk). Write
    the row as aᴴ, and let sᴴ = aᴴB⁺, c = B⁺s and d = 1 + ‖s‖². Then the result is
    ``[B⁺ − c sᴴ/d, c/d]``.

    Args:
        pseudoinverse: B⁺ before the change, of shape ``(..., k, r)``.
        row: The new row ``(..., k)``.

    >>> tq.linalg.pinv_append_row(tq.eye(1), torch.ones(1)).real
    tensor([[0.5000, 0.5000]])
    """
    name = "pinv_append_row"
    z, row = quaternions(pseudoinverse=pseudoinverse, row=row)
    _check_vector(row, check_matrix(z, name, "pseudoinverse").shape[-3], name, "row")
    sh = matmul(row[..., None, :, :], z)
    gain = matmul(z, adjoint(sh)) / (1 + norm(sh).square())  # c = B⁺s and d = 1 + |s|²
    return QuaternionTensor(torch.cat((z - matmul(gain, sh), gain), -2))
