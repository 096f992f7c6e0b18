"""Orthonormal bases, with fixed work, for input of moderate scale.

Which one to take:

- ``orthonormal_columns`` (Householder QR) makes no decision about the rank. MaxVol works in it,
  once pivots have chosen the columns.
- ``orthonormalize_rows`` (Gram–Schmidt with pivots) drops dependent rows, and gives T with Q = T A.
  It is the default.
- ``damped_basis`` is the same with a bound on T. The CUR's cores take it, since they multiply by T.
- ``cholesky_basis`` (Cholesky-QR in float64) has no loop, so it is the fastest in torch. It needs
  float32 input, or rows that are nearly orthonormal already.

``pivoting.pivot_rows_`` is the Gram–Schmidt inside the second and third. Call it for its pivots.
"""

import torch
from torch import Tensor

from ..algebra.gemm import multiply, multiply_ABh
from ..algebra.indices import take_filled_columns, take_filled_rows
from ..algebra.matrices import identity, lower_triangle, real_diagonal_matrix, with_real_diagonal
from ..algebra.scaling import MATRIX
from ..runtime.operators import flatten_batch, operator, restore_batch
from .cholesky import cholesky_of_gram
from .householder import householder_qr
from .pivoting import pivot_rows_, reorthogonalize, rounding_floor
from .solve import solve_real_diagonal


def orthonormal_columns(a: Tensor, columns: Tensor) -> Tensor:
    """A basis of A[:, columns], zero in the empty slots.

    It has A's coefficients, and in it a dominant core is well-conditioned whatever A is.
    """
    basis, _ = householder_qr(take_filled_columns(a, columns), columns.shape[1])
    return basis.mul_((columns >= 0)[:, None, :, None])


def _orthonormalize(
    rows: Tensor, scored_columns: int, companion: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Q = T A, T times ``companion``, and the pivots."""
    work = rows.clone(memory_format=torch.contiguous_format)
    pivots, basis = pivot_rows_(work, rows.shape[1], scored_columns)
    basis = reorthogonalize(basis, pivots)
    lower = multiply_ABh(take_filled_rows(rows, pivots), basis)
    lower = with_real_diagonal(lower_triangle(lower)) + real_diagonal_matrix((pivots < 0).to(rows))
    solved = solve_real_diagonal(lower, take_filled_rows(companion, pivots), upper=False)
    return basis, solved, pivots


def _identities(rows: Tensor) -> Tensor:
    return identity(rows.shape[1], rows.shape[1], rows).expand(len(rows), -1, -1, -1)


def _empty_basis(a: Tensor) -> tuple[Tensor, Tensor]:
    return a.new_empty(a.shape), a.new_empty(*a.shape[:-2], a.shape[-3], 4)


@operator(_empty_basis)
def orthonormalize_rows(a: Tensor) -> tuple[Tensor, Tensor]:
    """Q and T with Q = T A, where Q's rows are orthonormal or zero and span those of A."""
    rows = flatten_batch(a)
    return restore_batch(a, *_orthonormalize(rows, rows.shape[2], _identities(rows))[:2])


def _has_small_values(t: Tensor, damping: Tensor) -> Tensor:
    """‖δ T‖² counts the singular values below δ."""
    return torch.linalg.vector_norm(t * damping, dim=MATRIX) > 0.5**0.5


def _empty_cholesky_basis(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return *_empty_basis(a), a.new_empty(a.shape[:-3], dtype=torch.bool)


def _empty_damped_basis(a: Tensor, companion: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    return *_empty_cholesky_basis(a), companion.new_empty(companion.shape)


@operator(_empty_damped_basis)
def damped_basis(a: Tensor, companion: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Q, T, whether A's rows are dependent, and T ``companion``, more accurate than the product.

    Pivots can all be large while A is singular to rounding, as Kahan's matrices show. So Q = T A is
    the basis of [A, δI] with δ at rounding level, which bounds T by 1/δ.
    """
    rows = flatten_batch(a)
    _, k, n, _ = rows.shape
    eye, damping = _identities(rows), rounding_floor(rows, k)[..., None, None] / 4
    sides = torch.cat((eye, flatten_batch(companion)), 2)
    basis, solved, pivots = _orthonormalize(torch.cat((rows, damping * eye), 2), n, sides)
    t = solved[:, :, :k].clone()
    is_deficient = (pivots < 0).any(1) | _has_small_values(t, damping)
    return restore_batch(a, basis[:, :, :n], t, is_deficient, solved[:, :, k:].clone())


@operator(_empty_cholesky_basis)
def cholesky_basis(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For float32 rows of a matrix of size one: Q = T A with QᴴQ = Aᴴ (A Aᴴ + δ²)⁻¹ A.

    That is the projector on A's rows, damped below the rounding floor δ. In float64 the Gram
    matrix of float32 numbers loses nothing, so one Cholesky-QR does it, with no loop and no pivots.
    T is good for derivatives only: along dependent rows it is as large as 1/δ. The last result says
    whether there are such.
    """
    rows = flatten_batch(a)
    floor = rounding_floor(rows, rows.shape[1]).double().clamp_min_(torch.finfo(a.dtype).eps)
    rows, damping = rows.double(), floor[..., None, None]
    gram = multiply_ABh(rows, rows) + damping.square() * _identities(rows)
    t = solve_real_diagonal(cholesky_of_gram(gram), _identities(rows), upper=False)
    return restore_batch(
        a, multiply(t, rows).to(a.dtype), t.to(a.dtype), _has_small_values(t, damping)
    )
