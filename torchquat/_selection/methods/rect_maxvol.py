"""MaxVol's columns, and more rows by RectMaxVol: the cross core becomes a least-squares fit."""

from torch import Tensor

from ..._arguments import integer
from ..._kernels.select.rect_maxvol import Goal, rectangular_maxvol
from ..._kernels.select.tall_maxvol import orthonormal_columns
from ..registry import method
from . import maxvol


@method("rect_maxvol", square=False)
def choose(a: Tensor, rank: int, *, row_count: int | None = None) -> tuple[Tensor, Tensor]:
    m = a.shape[1]
    count = min(m, 2 * rank) if row_count is None else row_count
    count = integer(count, "row_count", rank, m, "between the rank and the rows of A")
    rows, columns = maxvol.choose(a, rank)
    found = rectangular_maxvol(
        orthonormal_columns(a, columns), rows, Goal(0.0, count, count), False
    )
    return found.rows, columns
