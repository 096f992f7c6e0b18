"""A baseline: uniform sampling without replacement."""

import torch
from torch import Tensor

from ..._kernels.algebra.sketch import sample
from ..._kernels.select.source import Source
from ..registry import method


@method("random", fixed_work=True)
def choose(
    source: Source, rank: int, *, generator: torch.Generator | None = None
) -> tuple[Tensor, Tensor]:
    a = source.entries
    batch, m, n, _ = a.shape
    rows = sample(a.new_ones(batch, m), rank, generator)
    return rows, sample(a.new_ones(batch, n), rank, generator, stream=1)
