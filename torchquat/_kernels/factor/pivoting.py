"""Gram–Schmidt with pivoting: independent rows, and the numerical rank.

The work is fixed by the shapes, and the input is of moderate scale.
"""

import torch
from torch import Tensor

from ..algebra.embedding import to_real
from ..algebra.gemm import long_product, multiply, multiply_ABh
from ..algebra.indices import packed, take_filled_rows, take_slots
from ..algebra.matrices import adjoint, identity, real_diagonal_matrix
from ..algebra.scaling import unscaled_norm
from ..algebra.sketch import sketch_columns, sketch_rows
from ..runtime.backends import replaceable
from .cholesky import cholesky_of_gram
from .solve import solve_real_diagonal

# More pivots than _ONE_BY_ONE are found _BLOCK at a time, on a sketch of the residual.
_ONE_BY_ONE = 64
_BLOCK = 32
OVERSAMPLING = 12


def row_norms(a: Tensor) -> Tensor:
    return unscaled_norm(a, (-2, -1))


def column_norms(a: Tensor) -> Tensor:
    return unscaled_norm(a, (-3, -1))


def rounding_level(count: int, like: Tensor) -> float:
    """What rounding alone leaves after ``count`` pivots, relative to the matrix."""
    return torch.finfo(like.dtype).eps * (8 + 4 * count**0.5)


def rounding_floor(a: Tensor, count: int) -> Tensor:
    """``(b, 1)``: the residual norm that rounding alone leaves in a row after ``count`` pivots."""
    return row_norms(a).amax(1, keepdim=True) * rounding_level(count, a)


def remove_span_(a: Tensor, basis: Tensor) -> None:
    """Take from each row of A its part along the orthonormal rows of ``basis``."""
    flat, embedded = a.flatten(2), to_real(basis)
    flat.baddbmm_(long_product(embedded, flat.mT).mT, embedded, alpha=-1)


def _pivot_one_by_one_(
    work: Tensor,
    count: int,
    floor: Tensor,
    scored_columns: int | None = None,
    preference: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    batch, m, n, _ = work.shape
    rows, offsets = work.view(batch * m, 1, n, 4), torch.arange(batch, device=work.device) * m
    pivots, directions = [], []
    for _ in range(count):
        lengths = row_norms(work[:, :, :scored_columns])
        size, pivot = (lengths if preference is None else lengths * preference).max(1)
        found, place = size > floor[:, 0], pivot + offsets
        row = rows.index_select(0, place)
        directions.append(
            row / torch.where(found[:, None], row_norms(row), torch.inf)[..., None, None]
        )
        pivots.append(torch.where(found, pivot, -1))
        rows.index_fill_(0, place, 0)  # or its rounding could be picked again
        remove_span_(work, directions[-1])
    return torch.stack(pivots, 1), torch.cat(directions, 1)


def reorthogonalize(basis: Tensor, pivots: Tensor) -> Tensor:
    """One step of Cholesky-QR, which restores what Gram–Schmidt lost of orthogonality."""
    gram = multiply_ABh(basis, basis) + real_diagonal_matrix((pivots < 0).to(basis.dtype))
    eye = identity(gram.shape[1], gram.shape[1], gram)
    return multiply(solve_real_diagonal(cholesky_of_gram(gram), eye, upper=False), basis)


def pivot_rows_(
    work: Tensor, count: int, scored_columns: int | None = None
) -> tuple[Tensor, Tensor]:
    """Pick ``count`` rows of ``(b, m, n, 4)``, each the farthest from those before it.

    Returns their indices, -1 once only rounding is left, and nearly orthonormal rows of the same
    nested spans, zero in the empty slots. Only the first ``scored_columns`` count in the choice.
    ``work`` is used up.
    """
    floor = rounding_floor(work[:, :, :scored_columns], count)
    if count <= _ONE_BY_ONE:
        return _pivot_one_by_one_(work, count, floor, scored_columns)
    pivots, bases = [], []
    for start in range(0, count, _BLOCK):
        size = min(_BLOCK, count - start)
        sketch = sketch_columns(work[:, :, :scored_columns], size + OVERSAMPLING, stream=start + 2)
        candidates, _ = _pivot_one_by_one_(sketch, size, floor / 2)
        order, basis = _pivot_one_by_one_(
            take_filled_rows(work, candidates), size, floor, scored_columns
        )
        pivots.append(take_slots(candidates, order))
        bases.append(reorthogonalize(basis, order))
        if start + size < count:
            remove_span_(work, bases[-1])
    return torch.cat(pivots, 1), torch.cat(bases, 1)


@replaceable
def pivot_all_rows(a: Tensor, preferred: Tensor | None = None) -> Tensor:
    """One row for each column that isn't zero, however small its residual.

    One of the ``preferred`` rows ``(b, r)`` is taken as long as it isn't below √eps of the best.
    """
    work, preference = a.clone(memory_format=torch.contiguous_format), None
    if preferred is not None:
        preference = a.new_ones(a.shape[:2]).scatter_(
            1, preferred, torch.finfo(a.dtype).eps ** -0.5
        )
    rows, _ = _pivot_one_by_one_(work, a.shape[2], a.new_zeros(len(a), 1), preference=preference)
    filled = (column_norms(a) > 0).sum(1, keepdim=True)
    return rows.masked_fill_(torch.arange(a.shape[2], device=a.device) >= filled, -1)


def pivot_columns(a: Tensor, count: int) -> Tensor:
    """The first ``count`` pivots of QR, taken on a sketch if A is taller than it need be."""
    if a.shape[1] > count + OVERSAMPLING:
        a = sketch_rows(a, count + OVERSAMPLING)
    return packed(pivot_rows_(adjoint(a), count)[0])
