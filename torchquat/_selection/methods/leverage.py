"""A baseline: the rows and columns with the largest leverage scores at the given rank."""

import torch
from torch import Tensor

from ..._kernels.algebra.indices import largest
from ..._kernels.factor.pivoting import column_norms, row_norms
from ..._kernels.factor.spectral import band_svd
from ..._kernels.select.source import Source
from ..registry import method


@method("leverage")
def choose(source: Source, rank: int) -> tuple[Tensor, Tensor]:
    a = source.matrices()
    u, values, vh = band_svd(a, False)
    # The vectors of zero singular values are arbitrary, and must not vote.
    votes = values[:, :rank] > torch.finfo(a.dtype).eps * max(a.shape[1:3]) * values[:, :1]
    u, vh = u[:, :, :rank] * votes[:, None, :, None], vh[:, :rank] * votes[:, :, None, None]
    return largest(row_norms(u), rank), largest(column_norms(vh), rank)
