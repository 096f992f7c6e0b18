"""The least Frobenius error with the projection core: greedy choices, then exchanges.

That error is ‖A‖² − ‖P_C A P_R‖². With the rows fixed, the columns should span as much of A P_R as
they can, and the other way round; so the two sides alternate.
"""

from torch import Tensor

from ..algebra.gemm import multiply, multiply_ABh, multiply_AhB
from ..algebra.indices import take_columns, take_filled_rows, take_rows
from ..algebra.matrices import adjoint
from ..algebra.scaling import unscaled_norm
from ..factor.bases import damped_basis, orthonormalize_rows
from ..factor.subspace import leading_bases
from ..runtime.backends import replaceable
from .exchange import best_rows
from .greedy_maxvol import select_by_maxvol
from .schedule import DEFAULT_EPS, Schedule
from .source import Source, fill_empty_slots

DEFAULT_ROUNDS = 2
# A few swaps correct plain pivots where they mislead, as on Kahan's matrices.
PIVOT_SWAPS = Schedule.of_steps(8)


def _error(a: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    thin = adjoint(take_columns(a, columns)), take_rows(a, rows)
    p, q = (damped_basis(x, x[:, :, :0])[0] for x in thin)
    approximation = multiply(multiply_AhB(p, multiply(p, multiply_ABh(a, q))), q)
    return unscaled_norm(approximation.sub_(a))


@replaceable
def select_by_residual(
    entries: Tensor, scale: Tensor | None, rank: int, rounds: int
) -> tuple[Tensor, Tensor]:
    a = Source(entries, scale).matrices()
    # Until there are rows, the leading singular vectors stand in for them.
    other_basis = adjoint(leading_bases(a, rank, power_iterations=1)[1])
    sides = adjoint(a), a
    chosen: list[Tensor] = []
    for phase in range(2 * max(rounds, 1)):
        x, start = sides[phase % 2], chosen[-2] if phase >= 2 else None
        if chosen:
            other_basis = orthonormalize_rows(take_filled_rows(sides[1 - phase % 2], chosen[-1]))[0]
        chosen.append(best_rows(x, multiply(other_basis, x), rank, start, sweeps=min(rounds, 1)))
    exchanged = fill_empty_slots(a, chosen[-1], chosen[-2])
    # Gains are squares, so below an error of √eps they are rounding, and plain pivots do better.
    pivots = select_by_maxvol(a, None, rank, DEFAULT_EPS, PIVOT_SWAPS)
    keep = (_error(a, *exchanged) < _error(a, *pivots))[:, None]
    return exchanged[0].where(keep, pivots[0]), exchanged[1].where(keep, pivots[1])
