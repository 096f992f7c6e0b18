"""Orthonormal bases, and QR."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._kernels.algebra.scaling import finite_scale
from ..._kernels.factor.pivoting import rounding_level
from ..._kernels.runtime.operators import flatten_batch, restore_batch
from .launching import Panels, fits_one_program, launch, negligible, rank_class
from .layout import Matrix, absent, adjoint, is_addressable
from .self_check import Kernel, kernel, sample

# The identity that becomes Q is stacked under A, so the work grows with the square of this.
MAX_QR_ROWS = 128


def orthonormalize(
    a: Matrix,
    stack: Matrix,
    *,
    rows: Tensor | None = None,
    columns: Tensor | None = None,
    companion: Matrix | None = None,
    damped: bool = True,
    sides: int = 1,
) -> Tensor:
    """Fill a stack with [T X, T, T Y], and say where the rows of X are dependent.

    X is A[rows][:, columns], and Y those rows of ``companion``. With two ``sides``, X is A[rows]
    for the left part of the stack, and Aᴴ[columns] for the right part.
    """
    data, k = a.data, stack.rows
    is_deficient = data.new_empty(len(data), dtype=torch.bool)
    width = stack.columns if sides == 1 else max(a.rows, a.columns) + k
    panels = Panels(data, sides * len(data), k, width, tile_rows=rank_class(k))
    unused = data.new_empty(1, dtype=torch.int64)
    lists = [(unused, 0) if x is None else (x.contiguous(), x.shape[1]) for x in (rows, columns)]
    matrices = a, companion or absent(a), stack
    options = is_deficient, sides, int(damped), rounding_level(k, data)
    given = *panels.arguments, *matrices, *lists[0], *lists[1], *options
    launch(
        "bases.orthonormalize",
        sides * len(data),
        data,
        *given,
        NEGLIGIBLE=negligible(data),
        **panels.tile,
    )
    return is_deficient


def _row_basis(a: Tensor, companion: Tensor | None) -> Any:
    rows = flatten_batch(a)
    (batch, k, n, _), extra = rows.shape, 0 if companion is None else companion.shape[-2]
    sides = [flatten_batch(companion)] if companion is not None and extra else []
    if not fits_one_program(k, n, extra) or not is_addressable(rows, *sides):
        return NotImplemented
    stack, beside = a.new_empty(batch, k, n + k + extra, 4), Matrix(sides[0]) if sides else None
    is_deficient = orthonormalize(
        Matrix(rows), Matrix(stack), companion=beside, damped=companion is not None
    )
    q, t, solved = (part.clone() for part in stack.split((n, k, extra), 2))
    return restore_batch(a, q, t, is_deficient, solved)


def _class_of_rows(a: Tensor, *_: Any) -> tuple[int]:
    return (rank_class(a.shape[-3]),)


def _graded_rows(like: Tensor, count: int) -> Tensor:
    """Their lengths differ enough that rounding doesn't decide the order of the pivots."""
    rows, place = sample(like, 2, count, 150, 4), torch.arange(count, device=like.device)
    lengths = torch.linalg.vector_norm(rows, dim=(2, 3), keepdim=True)
    return rows / lengths * (1.1**place).to(like)[:, None, None]


def _try_plain_basis(basis: Kernel, like: Tensor, rank: int) -> Iterator[Tensor]:
    yield from basis(_graded_rows(like, rank // 2 + 1))


@kernel(_try_plain_basis, _class_of_rows)
def orthonormalize_rows(a: Tensor) -> Any:
    found = _row_basis(a, None)
    return found if found is NotImplemented else found[:2]


def _try_damped_basis(basis: Kernel, like: Tensor, rank: int) -> Iterator[Tensor]:
    rows = _graded_rows(like, rank // 2 + 1)
    yield from basis(rows, rows.flip(2))


@kernel(_try_damped_basis, _class_of_rows)
def damped_basis(a: Tensor, companion: Tensor) -> Any:
    return _row_basis(a, companion)


def _try_qr(qr: Kernel, like: Tensor) -> Iterator[Tensor]:
    yield from qr(sample(like, 2, 70, 5, 4), 5)


@kernel(_try_qr)
def householder_qr(a: Tensor, q_columns: int) -> Any:
    matrices = flatten_batch(a)
    batch, m, n, _ = matrices.shape
    if m > MAX_QR_ROWS or not (fits_one_program(1, n) and is_addressable(matrices)):
        return NotImplemented
    columns = matrices.transpose(1, 2).contiguous()
    scales = finite_scale(columns.view(batch * n, 1, m, 4)).view(batch, n, 1, 1)
    q, r = a.new_empty(batch, m, q_columns, 4), a.new_empty(batch, min(m, n), n, 4)
    panels = Panels(a, batch, n + m + 1, m)
    factors = Matrix(q) if q_columns else absent(Matrix(r)), adjoint(Matrix(r))
    given = *panels.arguments, Matrix(columns / scales, is_conjugated=True), *factors
    tiny = torch.finfo(a.dtype).tiny
    launch("bases.householder_qr", batch, a, *given, TINY=tiny, LENGTH=MAX_QR_ROWS, **panels.tile)
    return restore_batch(a, q, r.mul_(scales.transpose(1, 2)))
