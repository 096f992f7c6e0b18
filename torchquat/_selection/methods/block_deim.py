"""Adaptive block DEIM (the paper's appendix B.2, with Gidisu and Hochstenbach's inner routine)."""

import torch
from torch import Tensor

from ..._arguments import integer, nonnegative
from ..._kernels.algebra import panels
from ..._kernels.algebra.embedding import scale_rows
from ..._kernels.algebra.entrywise import reciprocal
from ..._kernels.algebra.indices import membership
from ..._kernels.algebra.matrices import adjoint
from ..._kernels.factor.elimination import eliminate_
from ..._kernels.factor.spectral import band_svd
from ..._kernels.select.schedule import DEFAULT_EPS, default_max_swaps
from ..._kernels.select.source import Source
from ..._kernels.select.tall_maxvol import dominant_rows
from ..registry import method


def _block_rows(block: Tensor, eps: float) -> Tensor:
    """MaxVol's rows for a panel, from those that plain DEIM would take."""
    rows, _ = eliminate_(block)
    return dominant_rows(
        panels.from_panel(block), rows, eps, default_max_swaps(block.shape[1])
    ).rows


def _adaptive_rows(basis: Tensor, block_size: int, rho: float, eps: float) -> Tensor:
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


@method("block_deim")
def choose(
    source: Source, rank: int, *, block_size: int = 5, rho: float = 0.95, eps: float = DEFAULT_EPS
) -> tuple[Tensor, Tensor]:
    a = source.matrices()
    if nonnegative(rho, "rho") > 1:
        raise ValueError(f"rho must be from 0 to 1, not {rho}")
    options = integer(block_size, "block_size", 1), rho, nonnegative(eps, "eps")
    u, _, vh = band_svd(a, False)
    rows = _adaptive_rows(u[:, :, :rank], *options)
    return rows, _adaptive_rows(adjoint(vh[:, :rank]), *options)
