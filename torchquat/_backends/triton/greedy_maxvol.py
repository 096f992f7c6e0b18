"""Algorithm 1 in three launches, with a program for each matrix. Nothing reads the device."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._kernels.factor.pivoting import OVERSAMPLING, rounding_level
from ..._kernels.select.schedule import DEFAULT_EPS, DEFAULT_SWEEPS, Schedule
from ..._kernels.select.source import Source
from ..._kernels.select.swaps import squared_limit
from .algebra import sketch_rows
from .launching import fits_one_program, launch, negligible, tile_for
from .layout import ABSENT, adjoint, is_addressable, matrix, scratch
from .self_check import Kernel, kernel, sample_images

_MOST_STEPS = 2**30  # the kernel counts in 32 bits


def _try_selection(select: Kernel, like: Tensor) -> Iterator[Tensor]:
    source = Source.of_planes(*sample_images(like))
    for indices in select(*source, 5, DEFAULT_EPS, Schedule.of_sweeps(DEFAULT_SWEEPS, 5)):
        yield indices.sort().values


@kernel(_try_selection)
def select_by_maxvol(
    entries: Tensor, scale: Tensor | None, rank: int, eps: float, schedule: Schedule
) -> Any:
    if not (fits_one_program(rank, *entries.shape[1:3]) and is_addressable(entries)):
        return NotImplemented
    a, batch, tiny = matrix(entries, scale), len(entries), negligible(entries)
    rows, cols = (entries.new_empty(batch, rank, dtype=torch.int64) for _ in range(2))

    sketch = adjoint(sketch_rows(a, rank + OVERSAMPLING))
    given = sketch, scratch(entries, sketch.rows, sketch.columns), ABSENT, cols, rank
    levels = rounding_level(rank, entries), tiny
    launch("cross.pivot_columns", batch, entries, *given, *levels, **tile_for(sketch.columns))

    panels = (scratch(entries, max(a.rows, a.columns), rank) for _ in range(2))
    steps = schedule.phase_length, min(schedule.steps, _MOST_STEPS)
    search = a, adjoint(a), *panels, rows, cols, rank, *steps
    limits = squared_limit(1 + eps, entries), torch.finfo(entries.dtype).eps, tiny
    launch("cross.greedy_maxvol", batch, entries, *search, *limits, **tile_for(rank))
    return rows, cols
