"""A baseline: evenly spaced rows and columns, whatever the entries are."""

import torch
from torch import Tensor

from ..._kernels.select.source import Source
from ..registry import method


@method("grid", fixed_work=True)
def choose(source: Source, rank: int) -> tuple[Tensor, Tensor]:
    """The middle of each of ``rank`` equal stretches."""
    batch, m, n, _ = source.entries.shape
    odd = torch.arange(1, 2 * rank, 2, device=source.entries.device).expand(batch, -1)
    return odd * m // (2 * rank), odd * n // (2 * rank)
