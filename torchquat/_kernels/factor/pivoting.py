"""Gram–Schmidt with pivoting: independent rows, the numerical rank, and orthonormal bases.

The work is fixed by the shapes, and the input is of moderate scale.
"""

import torch
from torch import Tensor

from ..algebra.basics import (
    adjoint,
    identity,
    lower_triangle,
    real_diagonal_matrix,
    with_real_diagonal,
)
from ..algebra.embedding import to_real
from ..algebra.gemm import multiply, multiply_by_adjoint
from ..algebra.indices import packed, take_filled_rows, take_slots
from ..algebra.sketch import mix_columns, mix_rows
from ..runtime.operators import flatten_batch, operator, restore_batch
from .solve import cholesky, solve_real_diagonal

# More pivots than ONE_BY_ONE are found _BLOCK at a time, on a sketch of the residual.
ONE_BY_ONE = 64
_BLOCK = 32
_OVERSAMPLING = 12


def row_norms(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(a, dim=(-2, -1))


def column_norms(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(torch.linalg.vector_norm(a, dim=-3), dim=-1)


def rounding_floor(a: Tensor, count: int) -> Tensor:
    """``(b, 1)``: the residual norm that rounding alone leaves in a row after ``count`` pivots."""
    tolerance = torch.finfo(a.dtype).eps * (8 + 4 * count**0.5)
    return row_norms(a).amax(1, keepdim=True) * tolerance


def remove_span_(a: Tensor, basis: Tensor) -> None:
    """Take from each row of A its part along the orthonormal rows of ``basis``."""
    flat, embedded = a.flatten(2), to_real(basis)
    flat.baddbmm_(torch.bmm(embedded, flat.mT).mT, embedded, alpha=-1)


def _pivot_one_by_one_(work: Tensor, count: int, floor: Tensor) -> tuple[Tensor, Tensor]:
    batch, m, n, _ = work.shape
    flat, rows = work.flatten(2), work.view(batch * m, 1, n, 4)
    offsets = torch.arange(batch, device=work.device) * m
    floor, infinity = floor.view(batch), floor.new_full((batch,), torch.inf)
    pivots, divisors, directions = [], [], []
    for _ in range(count):
        size, pivot = torch.linalg.vector_norm(flat, dim=2).max(1)
        divisor = torch.where(size > floor, size, infinity)
        place = pivot + offsets
        direction = rows.index_select(0, place).div_(divisor.view(batch, 1, 1, 1))
        rows.index_fill_(0, place, 0)  # or its rounding could be picked again
        remove_span_(work, direction)
        pivots.append(pivot)
        divisors.append(divisor)
        directions.append(direction)
    found = torch.stack(pivots, 1).masked_fill_(torch.stack(divisors, 1).isinf(), -1)
    return found, torch.cat(directions, 1)


def _polish(basis: Tensor, pivots: Tensor) -> Tensor:
    """One step of Cholesky-QR, which restores what Gram–Schmidt lost of orthogonality."""
    gram = multiply_by_adjoint(basis, basis) + real_diagonal_matrix((pivots < 0).to(basis.dtype))
    eye = identity(gram.shape[1], gram.shape[1], gram)
    return multiply(solve_real_diagonal(cholesky(gram)[0], eye, upper=False), basis)


def pivot_rows_(work: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Pick ``count`` rows of ``(b, m, n, 4)``, each the farthest from those before it.

    Returns their indices, -1 once only rounding is left, and nearly orthonormal rows of the same
    nested spans, zero in the empty slots. ``work`` is used up.
    """
    floor = rounding_floor(work, count)
    if count <= ONE_BY_ONE:
        return _pivot_one_by_one_(work, count, floor)
    pivots, bases = [], []
    for start in range(0, count, _BLOCK):
        size = min(_BLOCK, count - start)
        sketch = mix_columns(work, size + _OVERSAMPLING, stream=start + 2)
        candidates, _ = _pivot_one_by_one_(sketch, size, floor / 2)
        order, basis = _pivot_one_by_one_(take_filled_rows(work, candidates), size, floor)
        pivots.append(take_slots(candidates, order))
        bases.append(_polish(basis, order))
        if start + size < count:
            remove_span_(work, bases[-1])
    return torch.cat(pivots, 1), torch.cat(bases, 1)


def pivot_all_rows_(work: Tensor) -> Tensor:
    """One row for each column, however small its residual; -1 only once that is exactly zero."""
    return _pivot_one_by_one_(work, work.shape[2], work.new_zeros(len(work)))[0]


def pivot_columns(a: Tensor, count: int) -> Tensor:
    """The first ``count`` pivots of QR, taken on a sketch if A is taller than it need be."""
    if a.shape[1] > count + _OVERSAMPLING:
        a = mix_rows(a, count + _OVERSAMPLING)
    return packed(pivot_rows_(adjoint(a), count)[0])


def _empty_basis(a: Tensor) -> tuple[Tensor, Tensor]:
    return a.new_empty(a.shape), a.new_empty(*a.shape[:-2], a.shape[-3], 4)


@operator(_empty_basis)
def orthonormalize_rows(a: Tensor) -> tuple[Tensor, Tensor]:
    """Q and T with Q = T A, where Q's rows are orthonormal or zero and span those of A."""
    rows = flatten_batch(a)
    k = rows.shape[1]
    pivots, basis = pivot_rows_(rows.clone(memory_format=torch.contiguous_format), k)
    basis = _polish(basis, pivots)
    lower = with_real_diagonal(
        lower_triangle(multiply_by_adjoint(take_filled_rows(rows, pivots), basis))
    )
    lower += real_diagonal_matrix((pivots < 0).to(a.dtype))
    picks = take_filled_rows(identity(k, k, a).expand_as(lower), pivots)
    return restore_batch(a, basis, solve_real_diagonal(lower, picks, upper=False))


@operator(_empty_basis)
def orthonormalize_rows_softly(a: Tensor) -> tuple[Tensor, Tensor]:
    """For float32 rows of a matrix of size one: Q = T A with QᴴQ = Aᴴ (A Aᴴ + δ²)⁻¹ A.

    That is the projector on A's rows, fading out at the rounding floor δ. In float64 the Gram
    matrix of float32 numbers loses nothing, so one Cholesky-QR does it, with no loop and no pivots.
    T is good for derivatives only: along dependent rows it is as large as 1/δ.
    """
    rows = flatten_batch(a)
    k = rows.shape[1]
    floor = rounding_floor(rows, k).double().clamp_min_(torch.finfo(a.dtype).eps)
    rows, eye = rows.double(), identity(k, k, floor)
    gram = multiply_by_adjoint(rows, rows) + floor.square_()[..., None, None] * eye
    t = solve_real_diagonal(cholesky(gram)[0], eye, upper=False)
    return restore_batch(a, multiply(t, rows).to(a.dtype), t.to(a.dtype))
