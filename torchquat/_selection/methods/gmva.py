"""Alternating h-greedy MaxVol."""

from torch import Tensor

from ..._arguments import integer, nonnegative
from ..._kernels.select.gmva import gmva
from ..._kernels.select.greedy_maxvol import pivot_start
from ..._kernels.select.schedule import DEFAULT_EPS, default_max_swaps
from ..._kernels.select.source import Source, fill_empty_slots
from ..registry import method


@method("gmva")
def choose(
    source: Source, rank: int, *, candidates: int = 3, eps: float = DEFAULT_EPS
) -> tuple[Tensor, Tensor]:
    a = source.matrices()
    options = integer(candidates, "candidates", 1), nonnegative(eps, "eps"), default_max_swaps(rank)
    found = gmva(a, pivot_start(a, rank), *options)
    return fill_empty_slots(a, found.rows, found.columns)
