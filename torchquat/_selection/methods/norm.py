"""A baseline: the longest rows and columns."""

from torch import Tensor

from ..._kernels.algebra.indices import largest
from ..._kernels.factor.pivoting import column_norms, row_norms
from ..._kernels.select.source import Source
from ..registry import method


@method("norm", fixed_work=True)
def choose(source: Source, rank: int) -> tuple[Tensor, Tensor]:
    a = source.matrices()
    return largest(row_norms(a), rank), largest(column_norms(a), rank)
