"""What the selectors return. Indices are int64, and ``...`` is the batch's shape."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._results import Result
from .._tensor import QuaternionTensor


@dataclass(frozen=True)
class Selection(Result):
    """The indices of the rows and columns that were selected from a matrix.

    Attributes:
        rows: The row indices, int64 ``(..., r)``, where ``...`` is the shape of the batch.
        cols: The column indices, int64 ``(..., k)``.

    >>> tq.Selection(torch.tensor([0, 2]), torch.tensor([1, 3])).cols
    tensor([1, 3])
    """

    rows: Tensor
    cols: Tensor


# So that an exported or mapped layer can take and return one.
torch.export.register_dataclass(Selection, serialized_type_name="torchquat.Selection")


@dataclass(frozen=True)
class MaxVolResult(Result):
    """The result of ``maxvol``: k selected rows, and how to rebuild the matrix from them.

    Attributes:
        rows: The indices of the selected rows, int64 ``(..., k)``.
        coefficients: The weights ``(..., m, k)`` for which ``coefficients @ A[rows]`` equals A.
            They are None if they weren't asked for.
        rank: The numerical rank of each matrix, ``(...)``.
        swaps: The number of swaps that were made for each matrix, ``(...)``.
        converged: Whether no coefficient has a modulus above 1 + eps, ``(...)``.
        bound: The largest modulus of a coefficient, ``(...)``.

    >>> picked = tq.maxvol(tq.randn(2, 30, 4))
    >>> picked.rank, picked.converged
    (tensor([4, 4]), tensor([True, True]))
    """

    rows: Tensor
    coefficients: QuaternionTensor | None
    rank: Tensor
    swaps: Tensor
    converged: Tensor
    bound: Tensor | None = None


@dataclass(frozen=True)
class GreedyMaxVolResult(Result):
    """The result of ``greedy_maxvol`` or ``gmva``: k rows, k columns, and their intersection.

    Attributes:
        rows: The indices of the selected rows, int64 ``(..., k)``.
        cols: The indices of the selected columns, int64 ``(..., k)``.
        core: The submatrix B = ``A[rows][:, cols]``, of shape ``(..., k, k)``.
        rank: The rank at which the search ran, ``(...)``. It is below k if the numerical rank of
            the matrix is.
        swaps: The number of swaps that were made for each matrix, ``(...)``.
        converged: Whether no swap of one row or column can multiply the volume of B by more than
            1 + eps, ``(...)``.

    >>> A = tq.randn(30, 20)
    >>> picked = tq.greedy_maxvol(A, 4)
    >>> torch.equal(picked.core, A[picked.rows][:, picked.cols])
    True
    """

    rows: Tensor
    cols: Tensor
    core: QuaternionTensor
    rank: Tensor
    swaps: Tensor
    converged: Tensor


@dataclass(frozen=True)
class RectMaxVolResult(Result):
    """The result of ``rect_maxvol``: the selected rows, and how to rebuild the matrix from them.

    The matrices of a batch may need different numbers of rows, and r is the largest number.

    Attributes:
        rows: The indices of the selected rows, int64 ``(..., r)``. Unused places hold -1.
        count: The number of rows that were selected from each matrix, ``(...)``.
        coefficients: The weights ``(..., m, r)`` that rebuild each row from the selected rows.
            They are zero in the unused places, and None if they weren't asked for.
        rank: The numerical rank of each matrix, ``(...)``.
        converged: Whether the coefficients of every unselected row have a norm of at most
            ``tau``, ``(...)``.
        bound: The largest of those norms, ``(...)``, or 0 if every row is selected.

    >>> picked = tq.rect_maxvol(tq.randn(2, 50, 3))
    >>> torch.equal(picked.count, (picked.rows >= 0).sum(-1))
    True
    """

    rows: Tensor
    count: Tensor
    coefficients: QuaternionTensor | None
    rank: Tensor
    converged: Tensor
    bound: Tensor | None = None
