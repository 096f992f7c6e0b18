"""The least Frobenius error with the projection core: greedy choices, then exchanges.

That error is ‖A‖² − ‖P_C A P_R‖². With the rows fixed, the columns should span as much of A P_R as
they can, and the other way round; so the two sides take turns.
"""

import torch
from torch import Tensor

from ..algebra.gemm import multiply
from ..algebra.indices import take_filled_rows
from ..algebra.matrices import adjoint
from ..algebra.scaling import MATRIX
from ..factor.bases import orthonormalize_rows
from ..factor.subspace import leading_bases
from ..runtime.backends import replaceable
from ..skeleton.cores import skeleton
from .exchange import best_rows
from .greedy_maxvol import pivot_start, take_turns
from .tall_maxvol import DEFAULT_EPS

DEFAULT_ROUNDS = 2


def _error(a: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    approximation = skeleton(a, rows.clamp_min(0), columns.clamp_min(0), "projection").product()
    return torch.linalg.vector_norm(approximation.sub_(a), dim=MATRIX)


@replaceable
def least_residual(a: Tensor, rank: int, rounds: int) -> tuple[Tensor, Tensor]:
    # Until there are rows, the leading singular vectors stand in for them.
    _, other_basis = leading_bases(a, rank, power_iterations=1)
    sides = adjoint(a), a
    chosen: list[Tensor] = []
    for turn in range(2 * max(rounds, 1)):
        x, start = sides[turn % 2], chosen[-2] if turn >= 2 else None
        if chosen:
            other_basis = orthonormalize_rows(take_filled_rows(sides[1 - turn % 2], chosen[-1]))[0]
        chosen.append(best_rows(x, multiply(other_basis, x), rank, start, sweeps=min(rounds, 1)))
    # Gains are squares, so below an error of √eps they are rounding, and plain pivots do better.
    # A few swaps mend the pivots where they mislead, as on Kahan's matrices.
    exchanged = chosen[-1], chosen[-2]
    pivots = take_turns(a, *pivot_start(a, rank), DEFAULT_EPS, 8)
    keep = (_error(a, *exchanged) < _error(a, *pivots))[:, None]
    return exchanged[0].where(keep, pivots[0]), exchanged[1].where(keep, pivots[1])
