"""Alternating h-greedy MaxVol."""

from torch import Tensor

from ..._arguments import integer, nonnegative
from ..._kernels.select.gmva import gmva
from ..._kernels.select.greedy_maxvol import pivot_start
from ..._kernels.select.tall_maxvol import DEFAULT_EPS, default_max_swaps
from ..registry import method


@method("gmva")
def choose(
    a: Tensor, rank: int, *, candidates: int = 3, eps: float = DEFAULT_EPS
) -> tuple[Tensor, Tensor]:
    options = integer(candidates, "candidates", 1), nonnegative(eps, "eps"), default_max_swaps(rank)
    found = gmva(a, pivot_start(a, rank), *options)
    return found.rows, found.columns
