"""The least Frobenius error with the projection core."""

from torch import Tensor

from ..._arguments import integer
from ..._kernels.select.residual import DEFAULT_ROUNDS, select_by_residual
from ..._kernels.select.source import Source
from ..registry import method


@method("residual", fixed_work=True)
def choose(source: Source, rank: int, *, rounds: int = DEFAULT_ROUNDS) -> tuple[Tensor, Tensor]:
    return select_by_residual(*source, rank, integer(rounds, "rounds", 0))
