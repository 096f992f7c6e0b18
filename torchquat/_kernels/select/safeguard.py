"""Plain pivots, for the matrices on which a selection by gains in energy goes wrong.

Gains are squares, so below an error of √eps they are rounding. Pivots still find the rank there.
"""

from torch import Tensor

from ..algebra.gemm import multiply, multiply_ABh, multiply_AhB
from ..algebra.indices import take_columns, take_rows
from ..algebra.matrices import adjoint
from ..algebra.scaling import unscaled_norm
from ..factor.bases import damped_basis
from .greedy_maxvol import select_by_maxvol
from .schedule import DEFAULT_EPS, Schedule

# A few swaps correct plain pivots where they mislead, as on Kahan's matrices.
PIVOT_SWAPS = Schedule.of_steps(8)


def _error(a: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    thin = adjoint(take_columns(a, columns)), take_rows(a, rows)
    p, q = (damped_basis(x, x[:, :, :0])[0] for x in thin)
    approximation = multiply(multiply_AhB(p, multiply(p, multiply_ABh(a, q))), q)
    return unscaled_norm(approximation.sub_(a))


def or_pivots(a: Tensor, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """These indices or the pivots, whichever give the projection core the smaller error."""
    pivots = select_by_maxvol(a, None, rows.shape[1], DEFAULT_EPS, PIVOT_SWAPS)
    keep = (_error(a, rows, columns) < _error(a, *pivots))[:, None]
    return rows.where(keep, pivots[0]), columns.where(keep, pivots[1])
