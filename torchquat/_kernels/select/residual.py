"""The least Frobenius error with the projection core: greedy choices, then exchanges.

That error is ‖A‖² − ‖P_C A P_R‖². With the rows fixed, the columns should span as much of A P_R as
they can, and the other way round; so the two sides alternate.
"""

from torch import Tensor

from ..algebra.gemm import multiply
from ..algebra.indices import take_filled_rows
from ..algebra.matrices import adjoint
from ..factor.bases import orthonormalize_rows
from ..factor.subspace import leading_bases
from ..runtime.backends import replaceable
from .exchange import best_rows
from .safeguard import or_pivots
from .source import Source, fill_empty_slots

DEFAULT_ROUNDS = 2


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
    return or_pivots(a, *fill_empty_slots(a, chosen[-1], chosen[-2]))
