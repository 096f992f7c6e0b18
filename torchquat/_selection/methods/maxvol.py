"""Greedy MaxVol from pivots: the paper's method."""

from torch import Tensor

from ..._arguments import integer, nonnegative
from ..._kernels.select.greedy import pivot_start, two_sided_fixed_work, two_sided_unchecked
from ..._kernels.select.maxvol import DEFAULT_EPS
from ..registry import method


@method("maxvol", fixed_work=True)
def choose(
    a: Tensor,
    rank: int,
    *,
    eps: float = DEFAULT_EPS,
    max_sweeps: int = 50,
    swaps: int | None = None,
) -> tuple[Tensor, Tensor]:
    eps, max_sweeps = nonnegative(eps, "eps"), integer(max_sweeps, "max_sweeps", 0)
    start = pivot_start(a, rank)
    if swaps is not None:
        return two_sided_fixed_work(a, start, eps, integer(swaps, "swaps", 0))
    return two_sided_unchecked(a, start, eps, max_sweeps)
