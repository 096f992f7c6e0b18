"""Finding a rank that is good enough, by adding to a selection and never starting it again."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from .._kernels.algebra.indices import complete, extended, membership, take_columns, take_rows
from .._kernels.algebra.matrices import adjoint
from .._kernels.algebra.scaling import scale_of
from .._kernels.factor.bases import orthonormalize_rows
from .._kernels.factor.pivoting import pivot_rows_, remove_span_
from .._kernels.runtime.operators import without_autograd
from .._kernels.select.source import Source
from .._kernels.skeleton.cores import skeleton
from .._selection.registry import Chooser

_FIRST_BLOCK = 8


def _outside_span(a: Tensor, rows: Tensor) -> Tensor:
    residual = a.clone()
    remove_span_(residual, orthonormalize_rows(take_rows(a, rows))[0])
    return residual


def _choose_more(
    residual: Tensor, rows: Tensor, cols: Tensor, choose: Chooser, count: int
) -> tuple[Tensor, Tensor]:
    """Run the method on what is left, without the rounding in the rows and columns in use."""
    residual.masked_fill_(membership(rows, residual.shape[1])[:, :, None, None], 0)
    residual.masked_fill_(membership(cols, residual.shape[2])[:, None, :, None], 0)
    return choose(Source(residual.div_(scale_of(residual))), count)


def _by_importance(vectors: Tensor, indices: Tensor) -> Tensor:
    """``indices`` in pivot order, so that the first few of them are a good choice too."""
    order, _ = pivot_rows_(vectors, indices.shape[1])
    return indices.gather(1, complete(order, indices.shape[1]))


def _next_block(
    a: Tensor, rows: Tensor, cols: Tensor, choose: Chooser, core: str, count: int
) -> tuple[Tensor, Tensor]:
    if cols.shape[1] == 0:
        for_rows = for_cols = a
        more_rows, more_cols = choose(Source(a), count)
    elif core == "cross":
        # The Schur complement, whose core's volume multiplies that of the present one.
        for_rows = for_cols = skeleton(a, rows, cols, core).product().sub_(a)
        more_rows, more_cols = _choose_more(for_rows, rows, cols, choose, count)
    else:
        for_cols = adjoint(_outside_span(adjoint(a), cols))
        _, more_cols = _choose_more(for_cols, rows[:, :0], cols, choose, count)
        for_rows = _outside_span(a, rows)
        more_rows, _ = _choose_more(for_rows, rows, cols[:, :0], choose, count)
    if core == "projection":
        more_rows = _by_importance(take_rows(for_rows, more_rows), more_rows)
        more_cols = _by_importance(adjoint(take_columns(for_cols, more_cols)), more_cols)
    return extended(rows, more_rows, a.shape[1]), extended(cols, more_cols, a.shape[2])


@without_autograd
def grow_to_target(
    a: Tensor, choose: Chooser, core: str, is_good: Callable[[Tensor], bool], max_rank: int
) -> tuple[Tensor, Tensor]:
    """Add blocks until ``is_good(C U R)``, then give back what isn't needed of the last one."""
    rows = cols = a.new_empty(a.shape[0], 0, dtype=torch.int64)

    def prefix(rank: int) -> tuple[Tensor, Tensor]:
        return rows[:, : math.ceil(rank * rows.shape[1] / cols.shape[1])], cols[:, :rank]

    def suffices(rank: int) -> bool:
        return is_good(skeleton(a, *prefix(rank), core).product())

    too_few = enough = 0
    while enough == too_few:
        if too_few == max_rank:
            warnings.warn(
                f"the target isn't met at rank {max_rank}, the most allowed", stacklevel=7
            )
            return rows, cols
        count = min(max(_FIRST_BLOCK, too_few // 3), max_rank - too_few)
        rows, cols = _next_block(a, rows, cols, choose, core, count)
        enough = cols.shape[1]
        if not suffices(enough):
            too_few = enough
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if suffices(middle) else (middle, enough)
    return prefix(enough)
