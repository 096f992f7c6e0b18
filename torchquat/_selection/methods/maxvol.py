"""Greedy MaxVol from pivots: the paper's method."""

from torch import Tensor

from ..._arguments import integer, nonnegative
from ..._kernels.select.coefficients import Precision
from ..._kernels.select.greedy_maxvol import DEFAULT_SWEEPS, alternate, pivot_start, take_turns
from ..._kernels.select.tall_maxvol import DEFAULT_EPS
from ..registry import method


@method("maxvol", fixed_work=True)
def choose(
    a: Tensor,
    rank: int,
    *,
    eps: float = DEFAULT_EPS,
    max_sweeps: int = DEFAULT_SWEEPS,
    swaps: int | None = None,
) -> tuple[Tensor, Tensor]:
    eps, max_sweeps = nonnegative(eps, "eps"), integer(max_sweeps, "max_sweeps", 0)
    start = pivot_start(a, rank)
    if swaps is not None:
        return take_turns(a, *start, eps, integer(swaps, "swaps", 0))
    # Nothing is promised of dominance here, so the last check is spared.
    return alternate(a, *start, eps, 2 * max_sweeps, Precision(), False)[:2]
