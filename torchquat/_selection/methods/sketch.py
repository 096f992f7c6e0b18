"""A randomized range finder, then MaxVol on each of its two bases."""

from torch import Tensor

from ..._arguments import integer, nonnegative
from ..._kernels.factor.subspace import leading_bases
from ..._kernels.select.schedule import DEFAULT_EPS
from ..._kernels.select.source import Source, fill_empty_slots
from ..._kernels.select.tall_maxvol import rows_of_basis
from ..registry import method


@method("sketch", fixed_work=True)
def choose(
    source: Source,
    rank: int,
    *,
    power_iterations: int = 1,
    eps: float = DEFAULT_EPS,
    swaps: int | None = None,
) -> tuple[Tensor, Tensor]:
    a = source.matrices()
    eps, swaps = nonnegative(eps, "eps"), None if swaps is None else integer(swaps, "swaps", 0)
    bases = leading_bases(a, rank, integer(power_iterations, "power_iterations", 0))
    rows, columns = (rows_of_basis(basis, eps, swaps) for basis in bases)
    return fill_empty_slots(a, rows, columns)
