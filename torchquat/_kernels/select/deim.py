"""Adaptive block DEIM (the paper's appendix B.2, with Gidisu and Hochstenbach's inner routine)."""

import torch
from torch import Tensor

from ..algebra import panels
from ..algebra.embedding import scale_rows
from ..algebra.entrywise import reciprocal
from ..algebra.indices import membership
from ..factor.elimination import eliminate_
from .tall_maxvol import default_max_swaps, dominant_rows


def _block_rows(block: Tensor, eps: float) -> Tensor:
    """MaxVol's rows for a panel, from those that plain DEIM would take."""
    rows, _ = eliminate_(block)
    return dominant_rows(
        panels.from_panel(block), rows, eps, default_max_swaps(block.shape[1])
    ).rows


def adaptive_block_deim(basis: Tensor, block_size: int, rho: float, eps: float) -> Tensor:
    """One row for each of the orthonormal columns of ``(b, m, k, 4)``.

    The batch moves column by column. An item that opens a block plans its rows by MaxVol, and
    draws its next pivots from those alone.
    """
    residual = panels.to_panel(basis)
    batch, k, _, m = residual.shape
    free = residual.new_ones(batch, m, dtype=torch.bool)
    planned = torch.zeros_like(free)
    pivots = []
    for j in range(k):
        column = residual[:, j : j + 1]
        squares = panels.squared_moduli(column)[:, 0].masked_fill_(~free, -1)
        if block_size > 1 and j + block_size <= k:
            first, second = squares.topk(2).values.split(1, 1)
            opens = (second >= rho**2 * first) & ~planned.any(1, keepdim=True)
            if opens.any():
                block = residual[:, j : j + block_size] * free[:, None, None]
                planned |= membership(_block_rows(block, eps), m) & opens & free
        allowed = planned | ~planned.any(1, keepdim=True)
        pivot = squares.masked_fill_(~allowed, -1).argmax(1, keepdim=True)
        free.scatter_(1, pivot, False)
        planned &= free
        pivots.append(pivot)
        if j + 1 < k:
            row = panels.rows_of(residual[:, j:], pivot)
            multipliers = scale_rows(reciprocal(row[:, :, 0]), row[:, :, 1:])
            panels.subtract_product_(residual[:, j + 1 :], column, multipliers)
    return torch.cat(pivots, 1)
