"""MaxVol's columns, and more rows by RectMaxVol: the cross core becomes a least-squares fit."""

from torch import Tensor

from ..._arguments import integer
from ..._kernels.factor.bases import orthonormal_columns
from ..._kernels.select.coefficients import Precision
from ..._kernels.select.greedy_maxvol import greedy_maxvol, pivot_start
from ..._kernels.select.rect_maxvol import Goal, verified_rect_maxvol
from ..._kernels.select.schedule import DEFAULT_EPS, DEFAULT_SWEEPS, Schedule
from ..._kernels.select.source import Source, fill_empty_slots
from ..registry import method


@method("rect_maxvol", square=False)
def choose(source: Source, rank: int, *, row_count: int | None = None) -> tuple[Tensor, Tensor]:
    a = source.matrices()
    m = a.shape[1]
    count = min(m, 2 * rank) if row_count is None else row_count
    count = integer(count, "row_count", rank, m, "between the rank and the rows of A")
    # Unlike the method "maxvol", this leaves the slots past the numerical rank empty.
    schedule = Schedule.of_sweeps(DEFAULT_SWEEPS, rank)
    rows, columns, _, _ = greedy_maxvol(
        a, *pivot_start(a, rank), DEFAULT_EPS, schedule, Precision()
    )
    found = verified_rect_maxvol(
        orthonormal_columns(a, columns), rows, Goal(0.0, count, count), False
    )
    return fill_empty_slots(a, found.rows, columns)
