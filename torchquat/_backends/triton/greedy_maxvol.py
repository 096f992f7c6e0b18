"""Algorithm 1, with a program for each matrix. Only the count of phases is read from the device."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._kernels.factor.division import LUDivisor
from ..._kernels.factor.pivoting import OVERSAMPLING, rounding_level
from ..._kernels.select.coefficients import Precision
from ..._kernels.select.schedule import DEFAULT_EPS, DEFAULT_SWEEPS, Schedule
from ..._kernels.select.source import Source
from ..._kernels.select.swaps import squared_limit
from .algebra import sketch_rows
from .launching import Panels, fits_one_program, launch, negligible
from .layout import LARGEST_FIELD, Matrix, absent, adjoint, is_addressable
from .self_check import Kernel, kernel, sample_images


def _fits(entries: Tensor, rank: int) -> bool:
    return fits_one_program(rank, *entries.shape[1:3]) and is_addressable(entries)


def _constants(like: Tensor, panels: Panels) -> dict[str, Any]:
    return {"EPS": torch.finfo(like.dtype).eps, "NEGLIGIBLE": negligible(like), **panels.tile}


def _search(
    a: Matrix,
    rank: int,
    eps: float,
    schedule: Schedule,
    start: tuple[Tensor, Tensor] | None = None,
    *,
    completes: bool = False,
) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, the columns, and each item's swaps and phases. A ``start`` is overwritten."""
    data, batch = a.data, len(a.data)
    rows, cols = start or (data.new_empty(batch, rank, dtype=torch.int64) for _ in range(2))
    sketch = absent(a) if start else adjoint(sketch_rows(a, rank + OVERSAMPLING))
    width = rank if start else sketch.columns
    panels = Panels(data, batch, max(a.rows, a.columns), width, second_rows=2 * rank)
    counts = rows.new_empty(batch, 2)
    steps = schedule.phase_length, min(schedule.steps, LARGEST_FIELD), int(completes)
    limits = rounding_level(rank, data), squared_limit(1 + eps, data)
    given = *panels.arguments, a, sketch, rows, cols, counts, rank, *steps, *limits
    launch("cross.greedy_maxvol", batch, data, *given, **_constants(data, panels))
    return rows, cols, counts


def _sample_matrices(like: Tensor) -> Tensor:
    return Source.of_planes(*sample_images(like)).matrices()


def _sample_start(like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    indices = torch.arange(10, device=like.device).view(2, 5)
    return _sample_matrices(like), 13 * indices, 2 * indices


def _try_selection(select: Kernel, like: Tensor) -> Iterator[Tensor]:
    source = Source.of_planes(*sample_images(like))
    yield from select(*source, 5, DEFAULT_EPS, Schedule.of_sweeps(DEFAULT_SWEEPS, 5))


@kernel(_try_selection)
def select_by_maxvol(
    entries: Tensor, scale: Tensor | None, rank: int, eps: float, schedule: Schedule
) -> Any:
    if not _fits(entries, rank):
        return NotImplemented
    return _search(Matrix(entries, scale), rank, eps, schedule, completes=True)[:2]


def _try_start(start: Kernel, like: Tensor) -> Iterator[Tensor]:
    yield from start(_sample_matrices(like), 5)


@kernel(_try_start)
def pivot_start(a: Tensor, rank: int) -> Any:
    if not _fits(a, rank):
        return NotImplemented
    return _search(Matrix(a), rank, 0, Schedule.of_steps(0))[:2]


def _try_search(search: Kernel, like: Tensor) -> Iterator[Tensor]:
    yield from search(*_sample_start(like), DEFAULT_EPS, Schedule.of_steps(4), Precision())[:3]


@kernel(_try_search)
def greedy_maxvol(
    a: Tensor, rows: Tensor, columns: Tensor, eps: float, schedule: Schedule, precision: Precision
) -> Any:
    if precision.divisor is not LUDivisor or not _fits(a, rows.shape[1]):
        return NotImplemented
    if precision.in_float64 and a.dtype != torch.float64:  # which has its own trial
        return greedy_maxvol(a.double(), rows, columns, eps, schedule, precision)
    rows, columns = (x.clone(memory_format=torch.contiguous_format) for x in (rows, columns))
    _, _, counts = _search(Matrix(a), rows.shape[1], eps, schedule, (rows, columns))
    return rows, columns, counts[:, 0], int(counts[:, 1].amax())


def _try_coefficients(coefficients: Kernel, like: Tensor) -> Iterator[Tensor]:
    for side in (0, 1):
        yield coefficients(*_sample_start(like), side, Precision())[0]


@kernel(_try_coefficients)
def side_coefficients(
    a: Tensor, rows: Tensor, columns: Tensor, side: int, precision: Precision
) -> Any:
    batch, k = rows.shape
    if precision.divisor is not LUDivisor or not _fits(a, k):
        return NotImplemented
    if precision.in_float64 and a.dtype != torch.float64:
        return side_coefficients(a.double(), rows, columns, side, precision)
    source, indices = (
        (adjoint(Matrix(a)), (columns, rows)) if side else (Matrix(a), (rows, columns))
    )
    m = source.rows
    panels, out, error = (
        Panels(a, batch, m + k, k),
        a.new_empty(batch, k, 4, m + k),
        a.new_empty(batch),
    )
    given = source, *map(Tensor.contiguous, indices), Matrix(out.movedim(3, 1)), error, k
    launch("cross.coefficients", batch, a, *panels.arguments, *given, **_constants(a, panels))
    error *= torch.linalg.vector_norm(out[..., m:], dim=(1, 2, 3))
    return out[..., :m].contiguous(), error.nan_to_num_(torch.inf, torch.inf)[:, None]
