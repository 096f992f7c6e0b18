"""Rows by orthogonal pivots, in a list of at most 64 slots."""

import triton
import triton.language as tl

from .memory import Lookup
from .panels import Panel, seat_row, seat_rows
from .passes import project


@triton.jit
def pivot_rows(
    panel: Panel,
    rows: tl.tensor,
    count: tl.tensor,
    level: tl.tensor,
    NEGLIGIBLE: tl.constexpr,
) -> tl.tensor:
    """Store up to ``count`` rows, each the farthest from those before. Returns how many.

    It stops at ``level`` times the length of the first.
    """
    DTYPE: tl.constexpr = panel.data.dtype.element_ty
    found = seat_rows(panel, Lookup(rows, 0 * count))
    longest, _ = project(panel, found, found, tl.full((), 0, DTYPE), found)
    floor = tl.maximum(longest.score * level * level, tl.full((), NEGLIGIBLE, DTYPE))
    while (found < count) & (longest.score > floor):
        tl.store(rows + found, longest.place)
        found += 1
        if found < count:
            seat_row(panel, longest.place, found - 1)
            longest, _ = project(panel, found, longest.place, 1 / longest.score, found - 1)
    return found


@triton.jit
def end_list(indices: tl.tensor, count: tl.tensor, rank: tl.tensor, completes: tl.tensor) -> None:
    """Empty the slots from ``count`` on, or give them the smallest unused numbers."""
    t = tl.arange(0, 64)
    found = tl.load(indices + t, t < count, -1).to(tl.int32)
    for slot in range(count, tl.where(completes, rank, count)):
        is_used = tl.max((t[:, None] == found[None, :]).to(tl.int32), 1) > 0
        found = tl.where(t == slot, tl.min(tl.where(is_used, 64, t)), found)
    tl.debug_barrier()
    tl.store(indices + t, found, t < rank)
    tl.debug_barrier()
