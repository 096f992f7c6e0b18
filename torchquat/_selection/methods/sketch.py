"""A randomized range finder, then MaxVol on each of its two bases."""

from torch import Tensor

from ..._arguments import integer, nonnegative
from ..._kernels.algebra.matrices import adjoint
from ..._kernels.factor.subspace import leading_bases
from ..._kernels.select.maxvol import DEFAULT_EPS, maxvol_rows, rows_after_swaps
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
    rows, columns = (
        maxvol_rows(basis, eps) if swaps is None else rows_after_swaps(basis, eps, swaps)
        for basis in map(adjoint, bases)
    )
    return rows, columns
