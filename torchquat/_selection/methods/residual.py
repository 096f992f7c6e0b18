"""The least Frobenius error with the projection core."""

from torch import Tensor

from ..._arguments import integer
from ..._kernels.select.residual import DEFAULT_ROUNDS, least_residual
from ..registry import method


@method("residual", fixed_work=True)
def choose(a: Tensor, rank: int, *, rounds: int = DEFAULT_ROUNDS) -> tuple[Tensor, Tensor]:
    return least_residual(a, rank, integer(rounds, "rounds", 0))
