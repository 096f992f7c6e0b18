"""Products with a sparse matrix, differentiable to any order.

A quaternion m×n matrix is the real m×4n matrix of its components, which torch multiplies as CSR.
"""

import functools
import warnings
from typing import Any

import torch
from torch import Tensor

from .._kernels.algebra.embedding import to_real
from .._kernels.algebra.entrywise import conjugate, hamilton
from .._kernels.algebra.product import matmul_ABh
from .._kernels.runtime.derivatives import with_derivatives
from .._kernels.runtime.precision import full_precision
from .._kernels.runtime.tracing import is_transformed


class Pattern:
    """Where the entries are: distinct ``indices`` ``(2, count)``, sorted by row and by column."""

    def __init__(self, indices: Tensor, shape: tuple[int, int]) -> None:
        self.indices, self.shape = indices, shape

    @functools.cached_property
    def compressed(self) -> tuple[Tensor, Tensor]:
        """The row starts and the columns of the real matrix."""
        (rows, columns), (m, n) = self.indices, self.shape
        fits = 4 * max(len(rows), m, n) < 2**31
        dtype = torch.int32 if fits else torch.int64  # the sparse libraries would convert each time
        starts = torch.searchsorted(rows.contiguous(), torch.arange(m + 1, device=rows.device))
        parts = torch.arange(4, dtype=dtype, device=rows.device)
        return 4 * starts.to(dtype), (4 * columns.to(dtype)[:, None] + parts).flatten()

    @functools.cached_property
    def transposed(self) -> tuple["Pattern", Tensor]:
        """The pattern of the transpose, and the order that takes the values there."""
        with torch.inference_mode(False):  # a later call may need them for its gradient
            order = self.indices[1].argsort(stable=True)
            return Pattern(self.indices[:, order].flip(0), self.shape[::-1]), order


def sparse_adjoint(pattern: Pattern, values: Tensor) -> tuple[Pattern, Tensor]:
    transposed, order = pattern.transposed
    return transposed, conjugate(values[order])


@full_precision
def _multiply(pattern: Pattern, values: Tensor, x: Tensor) -> Tensor:
    m, n = pattern.shape
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")  # that the layout is in beta
        real = torch.sparse_csr_tensor(
            *pattern.compressed,
            values.contiguous().view(-1),
            (m, 4 * n),
            device=values.device,
            check_invariants=False,
        )
    product = x.new_zeros(m, x.shape[1], 4)
    product.flatten(1).addmm_(real, to_real(x))
    return product


class _SparseProduct:
    forward = staticmethod(_multiply)

    @staticmethod
    def save(inputs: tuple[Any, ...], output: Tensor) -> tuple[Any, Any]:
        return inputs[1:], inputs[:1]

    @staticmethod
    def backward(needed: Any, saved: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        values, x, pattern = saved
        rows, columns = pattern.indices
        for_values = for_x = None
        if needed[1]:  # G Xᴴ, at the entries alone
            for_values = matmul_ABh(grad[rows, None], x[columns, None])[:, 0, 0]
        if needed[2]:
            for_x = sparse_product(*sparse_adjoint(pattern, values), grad)
        return None, for_values, for_x


_tracked_product = with_derivatives(_SparseProduct)


def sparse_product(pattern: Pattern, values: Tensor, x: Tensor) -> Tensor:
    """A X, for A's ``values`` ``(count, 4)`` and X ``(..., n, p, 4)``."""
    if is_transformed():  # neither vmap nor forward mode takes a sparse tensor
        rows, columns = pattern.indices
        terms = hamilton(values[:, None], x.index_select(-3, columns))
        zeros = x.new_zeros(*x.shape[:-3], pattern.shape[0], *x.shape[-2:])
        return zeros.index_add(-3, rows, terms)
    side_by_side = x.movedim(-3, 0)
    product = _tracked_product(pattern, values, side_by_side.flatten(1, -2))
    return product.view(len(product), *side_by_side.shape[1:]).movedim(0, -3)
