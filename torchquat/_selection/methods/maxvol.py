"""Greedy MaxVol from pivots: the paper's method."""

from torch import Tensor

from ..._arguments import integer, nonnegative
from ..._kernels.select.greedy_maxvol import select_by_maxvol
from ..._kernels.select.schedule import DEFAULT_EPS, DEFAULT_SWEEPS, Schedule
from ..._kernels.select.source import Source
from ..registry import method


@method("maxvol", fixed_work=True)
def choose(
    source: Source,
    rank: int,
    *,
    eps: float = DEFAULT_EPS,
    max_sweeps: int = DEFAULT_SWEEPS,
    swaps: int | None = None,
) -> tuple[Tensor, Tensor]:
    eps, max_sweeps = nonnegative(eps, "eps"), integer(max_sweeps, "max_sweeps", 0)
    if swaps is None:
        return select_by_maxvol(*source, rank, eps, Schedule.of_sweeps(max_sweeps, rank))
    return select_by_maxvol(*source, rank, eps, Schedule.of_steps(integer(swaps, "swaps", 0)))
