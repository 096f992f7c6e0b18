"""A baseline: the longest rows and columns."""

from torch import Tensor

from ..._kernels.algebra.indices import largest
from ..._kernels.factor.pivoting import column_norms, row_norms
from ..registry import method


@method("norm", fixed_work=True)
def choose(a: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    return largest(row_norms(a), rank), largest(column_norms(a), rank)
