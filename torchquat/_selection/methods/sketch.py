"""A randomized range finder, then MaxVol on each of its two bases."""

from torch import Tensor

from ..._arguments import integer, nonnegative
from ..._kernels.algebra.basics import adjoint
from ..._kernels.algebra.panels import to_panel
from ..._kernels.factor.subspace import leading_bases
from ..._kernels.select.maxvol import DEFAULT_EPS, maxvol_of_panel_
from ..registry import method


@method("sketch", fixed_work=True)
def choose(
    a: Tensor,
    rank: int,
    *,
    power_iterations: int = 1,
    eps: float = DEFAULT_EPS,
    swaps: int | None = None,
) -> tuple[Tensor, Tensor]:
    eps, swaps = nonnegative(eps, "eps"), None if swaps is None else integer(swaps, "swaps", 0)
    bases = leading_bases(a, rank, integer(power_iterations, "power_iterations", 0))
    rows, columns = (maxvol_of_panel_(to_panel(adjoint(basis)), eps, swaps) for basis in bases)
    return rows, columns
