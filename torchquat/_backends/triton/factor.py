"""Orthonormal bases."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._kernels.factor.pivoting import rounding_level
from ..._kernels.runtime.operators import flatten_batch, restore_batch
from .launching import fits_one_program, launch, negligible, tile_for
from .layout import ABSENT, Matrix, adjoint, is_addressable, matrix
from .self_check import Kernel, kernel, sample


def orthonormalize(
    a: Matrix, stack: Matrix, companion: Matrix = ABSENT, *, damped: bool = True
) -> Tensor:
    """Fill ``stack`` with [A T; T; ``companion`` T], and say where A's columns are dependent."""
    data = a.data
    is_deficient = data.new_empty(len(data), dtype=torch.bool)
    levels = damped, rounding_level(a.columns, data), negligible(data)
    given = a, companion, stack, is_deficient
    launch("bases.orthonormalize", len(data), data, *given, *levels, **tile_for(a.columns))
    return is_deficient


def _row_basis(a: Tensor, companion: Tensor | None) -> Any:
    rows = flatten_batch(a)
    (batch, k, n, _), extra = rows.shape, 0 if companion is None else companion.shape[-2]
    sides = [flatten_batch(companion)] if companion is not None and extra else []
    if not fits_one_program(k, n, extra) or not is_addressable(rows, *sides):
        return NotImplemented
    stack = a.new_empty(batch, k, n + k + extra, 4)
    operands = (adjoint(matrix(x)) for x in (rows, stack, *sides))
    is_deficient = orthonormalize(*operands, damped=companion is not None)
    q, t, solved = (part.clone() for part in stack.split((n, k, extra), 2))
    return restore_batch(a, q, t, is_deficient, solved)


def _try_plain_basis(basis: Kernel, like: Tensor) -> Iterator[Tensor]:
    yield from basis(sample(like, 2, 5, 150, 4))


@kernel(_try_plain_basis)
def orthonormalize_rows(a: Tensor) -> Any:
    found = _row_basis(a, None)
    return found if found is NotImplemented else found[:2]


def _try_damped_basis(basis: Kernel, like: Tensor) -> Iterator[Tensor]:
    yield from basis(*sample(like, 2, 2, 5, 150, 4))


@kernel(_try_damped_basis)
def damped_basis(a: Tensor, companion: Tensor) -> Any:
    return _row_basis(a, companion)
