"""A baseline: Tensor-CUR's sampling, in proportion to squared norms and without replacement."""

import torch
from torch import Tensor

from ..._kernels.algebra.sketch import sample
from ..._kernels.factor.pivoting import column_norms, row_norms
from ..._kernels.select.source import Source
from ..registry import method


@method("tensor_cur", fixed_work=True)
def choose(
    source: Source, rank: int, *, generator: torch.Generator | None = None
) -> tuple[Tensor, Tensor]:
    a = source.matrices()
    rows = sample(row_norms(a).square(), rank, generator)
    return rows, sample(column_norms(a).square(), rank, generator, stream=1)
