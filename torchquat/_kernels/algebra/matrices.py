"""The simplest matrices, and parts of matrices. All of it is differentiable."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .entrywise import CONJUGATION, from_real

_STRIP = 2**20  # entries


def transposed(a: Tensor) -> Tensor:
    """The transpose, as a new contiguous tensor."""
    return a.transpose(-3, -2).clone(memory_format=torch.contiguous_format)


def adjoint(a: Tensor) -> Tensor:
    """The conjugate transpose, as a new contiguous tensor."""
    return transposed(a).mul_(CONJUGATION.like(a))


def identity(rows: int, columns: int, like: Tensor) -> Tensor:
    return from_real(torch.eye(rows, columns, dtype=like.dtype, device=like.device))


def real_diagonal_matrix(values: Tensor) -> Tensor:
    return from_real(torch.diag_embed(values))


def diagonal(a: Tensor, offset: int = 0) -> Tensor:
    return a.diagonal(offset, -3, -2).mT


def _positions(a: Tensor) -> tuple[Tensor, Tensor]:
    """Each number's row ``(m, 1, 1)`` and column ``(n, 1)``."""
    m, n = a.shape[-3:-1]
    columns = torch.arange(n, device=a.device)[:, None]
    return torch.arange(m, device=a.device)[:, None, None], columns


def upper_triangle(a: Tensor, offset: int = 0) -> Tensor:
    rows, columns = _positions(a)
    return torch.where(columns >= rows + offset, a, 0.0)


def lower_triangle(a: Tensor, offset: int = 0) -> Tensor:
    rows, columns = _positions(a)
    return torch.where(columns <= rows + offset, a, 0.0)


def with_real_diagonal(a: Tensor) -> Tensor:
    """``a`` without the vector parts of its diagonal."""
    result = a.clone()
    diagonal(result)[..., 1:].zero_()
    return result


def hermitian_from_lower(a: Tensor) -> Tensor:
    """The Hermitian matrix that the lower triangle of ``a`` stands for."""
    return with_real_diagonal(lower_triangle(a)) + adjoint(lower_triangle(a, -1))


def row_strips(rows: int, columns: int) -> Iterator[slice]:
    """Ranges of rows that cover a matrix, for work whose memory should stay bounded."""
    step = max(1, _STRIP // columns)
    return (slice(start, start + step) for start in range(0, rows, step))
