"""Tall matrices with their long axis last: an m×k *panel* is ``(b, k, 4, m)``.

In this layout moduli and searches vectorize along the rows, and a product with a small matrix is
one real GEMM.
"""

import torch
from torch import Tensor

from .embedding import to_real
from .gemm import subtract_real_product_
from .indices import take_rows


def to_panel(a: Tensor) -> Tensor:
    """A panel that shares no memory with ``a``."""
    return a.permute(0, 2, 3, 1).clone(memory_format=torch.contiguous_format)


def from_panel(panel: Tensor) -> Tensor:
    return panel.permute(0, 3, 1, 2).contiguous()


def _spread(rows: Tensor, panel: Tensor) -> Tensor:
    return rows[:, None, None, :].expand(-1, panel.shape[1], 4, -1)


def rows_of(panel: Tensor, rows: Tensor) -> Tensor:
    """The given rows ``(b, r)`` as a matrix ``(b, r, k, 4)``."""
    return panel.gather(3, _spread(rows, panel)).permute(0, 3, 1, 2).contiguous()


def add_to_rows_(panel: Tensor, rows: Tensor, matrix: Tensor) -> None:
    panel.scatter_add_(3, _spread(rows, panel), matrix.permute(0, 2, 3, 1))


def multiply(panel: Tensor, matrix: Tensor) -> Tensor:
    """The panel of P M."""
    return torch.bmm(to_real(matrix).mT, panel.flatten(1, 2)).unflatten(1, (matrix.shape[2], 4))


def multiply_to_matrix(panel: Tensor, matrix: Tensor) -> Tensor:
    """P M as ``(b, m, n, 4)``, with no transposing pass."""
    return torch.bmm(panel.flatten(1, 2).mT, to_real(matrix)).unflatten(2, (matrix.shape[2], 4))


def scale_columns_(panel: Tensor, factors: Tensor) -> None:
    """Multiply each column from the right by its entry of ``(b, k, 4)``."""
    panel.copy_(to_real(factors[:, :, None, None]).mT @ panel)


def columns_of(panel: Tensor, columns: Tensor) -> Tensor:
    """The panel of the given columns ``(b, c)``."""
    return take_rows(panel, columns)


def subtract_product_(panel: Tensor, left: Tensor, matrix: Tensor) -> None:
    """P ← P − L M, for a panel L."""
    subtract_real_product_(panel.flatten(1, 2), to_real(matrix).mT, left.flatten(1, 2))


def squared_moduli(panel: Tensor) -> Tensor:
    """``(b, k, m)``."""
    return panel.square().sum(2)
