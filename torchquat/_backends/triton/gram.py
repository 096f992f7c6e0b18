"""The method "gram" in five launches, none of which reads the device. It needs no groups."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._kernels.factor.pivoting import OVERSAMPLING
from ..._kernels.select.gram import DETAIL, EXPLAINED, NARROW, fold_width
from ..._kernels.select.source import Source
from .algebra import sketch_rows
from .launching import Panels, blocks, fits_one_program, launch, negligible
from .layout import Matrix, adjoint, is_addressable
from .self_check import Kernel, kernel, sample_images

_SQUARE = 64
# A pick gives way to a row that is this many times as far from the other picks. With more, the
# picks' own rounding would outweigh a faint part of the matrix.
_PREFERENCE = 16


def _try_selection(select: Kernel, like: Tensor) -> Iterator[Tensor]:
    planes, scale = sample_images(like)
    gray = planes[:, :1]
    planes = planes / 8 + (gray[..., :6, None] * gray[:, :, None, :6]).sum(3) / 3
    # MaxVol goes for these few pixels. Otherwise the torch kernel might return its picks.
    planes[:, 0, 40:].diagonal(dim1=1, dim2=2)[:, :6] = 3
    for indices in select(*Source.of_planes(planes, scale), 5):
        yield indices.sort().values


@kernel(_try_selection)
def select_by_gram(entries: Tensor, scale: Tensor | None, rank: int) -> Any:
    batch, m, n, count = entries.shape
    if not (fits_one_program(rank, m, n) and is_addressable(entries)):
        return NotImplemented
    a, sides, limits = Matrix(entries, scale), 2 * batch, torch.finfo(entries.dtype)
    sizes = [blocks(size, _SQUARE) * _SQUARE for size in (m, n)]
    length = max(sizes)
    picks = entries.new_empty(2, batch, rank, dtype=torch.int64)
    shares, diagonals = (entries.new_empty(sides, length) for _ in range(2))
    grams = entries.new_empty(batch, 2 * sum(size * size for size in sizes))
    tiny = {"NEGLIGIBLE": negligible(entries)}
    width = max(x * count if x <= NARROW else min(x, fold_width(rank)) for x in (m, n))
    folds = a, Matrix(entries.new_empty(sides, max(m, n), width, 1)), fold_width(rank)
    given: tuple[Any, ...] = *folds, picks, shares, batch, rank, length
    launch("gram.fold", sides, entries, *given, NARROW=NARROW, DETAIL=DETAIL, **tiny)
    given = *folds, picks, shares, grams, diagonals, batch, rank, length
    squares = sides * (length // _SQUARE) ** 2
    launch("gram.gram_tiles", squares, entries, *given, NARROW=NARROW, SQUARE=_SQUARE)
    sketches = [adjoint(sketch_rows(x, rank + OVERSAMPLING)) for x in (adjoint(a), a)]
    panels = Panels(entries, sides, length, rank + OVERSAMPLING)
    launch(
        "gram.pick_rows",
        sides,
        entries,
        *(*panels.arguments, a, *sketches, picks, grams, diagonals, batch, rank, length),
        **{"EXPLAINED": EXPLAINED * limits.eps, "FLOOR": limits.tiny**0.5, **tiny, **panels.tile},
        PREFERENCE=_PREFERENCE,
        SQUARE=_SQUARE,
    )
    return picks[0], picks[1]
