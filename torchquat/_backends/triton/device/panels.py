"""A *panel*: a program's working copy of a matrix, row by row and padded to whole tiles.

It has two halves. A pass reads the half of its ``turn`` and writes the other, so it needs no
barrier until its end, and the programs that share a tall panel can all read the pivot's row.
A row's *seat* is its place among the selected rows, or -1.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from .memory import Lookup, View, load, looked_up, store
from .quaternions import Block, real, replaced


class Panel(NamedTuple):
    """This program owns the rows from ``start`` to ``stop``. ``i`` and ``j`` span a tile."""

    data: tl.tensor
    seats: tl.tensor
    height: tl.tensor
    width: tl.tensor
    start: tl.tensor
    stop: tl.tensor
    rows: tl.tensor
    i: tl.tensor
    j: tl.tensor


@triton.jit
def panel_of(
    work: tl.tensor,
    seats: tl.tensor,
    down: tl.tensor,
    across: tl.tensor,
    number: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> Panel:
    """From the arguments of ``launching.Panels``: so many tiles ``down`` and ``across``."""
    height, width, first = down * ROWS, across * COLUMNS, number.to(tl.int64) * (down * ROWS)
    i, j = tl.arange(0, ROWS)[:, None], tl.arange(0, COLUMNS)[None, :]
    return Panel(
        work + first * (8 * width), seats + first, height, width, 0 * height, height, height, i, j
    )


@triton.jit
def cropped(room: Panel, rows: tl.tensor, columns: tl.tensor, below: tl.tensor = 0) -> Panel:
    """The part that a matrix of this size takes, with rows ``below`` it that are never chosen."""
    ROWS: tl.constexpr = room.i.shape[0]
    COLUMNS: tl.constexpr = room.j.shape[1]
    height, width = tl.cdiv(rows + below, ROWS) * ROWS, tl.cdiv(columns, COLUMNS) * COLUMNS
    return Panel(room.data, room.seats, height, width, room.start, height, rows, room.i, room.j)


@triton.jit
def last_rows(room: Panel, rows: tl.tensor, columns: tl.tensor) -> Panel:
    """A second panel, at the end of the room."""
    small = cropped(room, rows, columns)
    top = room.height - small.height
    return Panel(
        room.data + top * (8 * room.width), room.seats + top, small.height, small.width,
        small.start, small.stop, rows, room.i, room.j,
    )  # fmt: skip


@triton.jit
def part_of(panel: Panel, part: tl.tensor, tiles: tl.tensor) -> Panel:
    span = tiles * panel.i.shape[0]
    stop = tl.minimum(part * span + span, panel.height)
    return Panel(
        panel.data, panel.seats, panel.height, panel.width, part * span, stop, panel.rows,
        panel.i, panel.j,
    )  # fmt: skip


@triton.jit
def zero_tile(panel: Panel) -> tl.tensor:
    return tl.full((panel.i.shape[0], panel.j.shape[1]), 0, panel.data.dtype.element_ty)


@triton.jit
def _places(panel: Panel, turn: tl.tensor, i: tl.tensor, j: tl.tensor) -> tl.tensor:
    """The lanes of a warp run along a row, so that a sum over a row needs no barrier."""
    half = (turn & 1) * (4 * panel.width * panel.height)
    return panel.data + half + (i * (4 * panel.width) + j)


@triton.jit
def read(panel: Panel, turn: tl.tensor, i: tl.tensor, j: tl.tensor) -> Block:
    w, step = _places(panel, turn, i, j), panel.width
    return Block(tl.load(w), tl.load(w + step), tl.load(w + 2 * step), tl.load(w + 3 * step))


@triton.jit
def read_column(panel: Panel, turn: tl.tensor, top: tl.tensor, j: tl.tensor) -> Block:
    """One column of a tile. Through ``read``, each of its numbers would be loaded four times."""
    q = read(panel, turn, top + tl.arange(0, panel.i.shape[0]), j)
    return Block(q.w[:, None], q.x[:, None], q.y[:, None], q.z[:, None])


@triton.jit
def read_seats(panel: Panel, top: tl.tensor) -> tl.tensor:
    return tl.load(panel.seats + top + tl.arange(0, panel.i.shape[0]))[:, None]


@triton.jit
def write(
    panel: Panel, turn: tl.tensor, i: tl.tensor, j: tl.tensor, q: Block, mask: tl.tensor = None
) -> None:
    w, step = _places(panel, turn, i, j), panel.width
    tl.store(w, q.w, mask)
    tl.store(w + step, q.x, mask)
    tl.store(w + 2 * step, q.y, mask)
    tl.store(w + 3 * step, q.z, mask)


@triton.jit
def fill(panel: Panel, a: View, rows: Lookup, columns: Lookup, first: tl.tensor = 0) -> None:
    """Copy A[rows][:, columns] into turn 0, from column ``first`` on and with zeros around it."""
    for top in range(panel.start, panel.stop, panel.i.shape[0]):
        i = top + panel.i
        for left in range(0, panel.width, panel.j.shape[1]):
            j = left + panel.j
            tile = load(a, looked_up(rows, i), looked_up(columns, j - first))
            write(panel, 0 * top, i, j, tile, j >= first)
    tl.debug_barrier()


@triton.jit
def drain(panel: Panel, turn: tl.tensor, out: View, kept: tl.tensor) -> None:
    """Copy the panel into ``out``, with zeros in the columns whose bit ``kept`` lacks."""
    for top in range(panel.start, panel.stop, panel.i.shape[0]):
        i = top + panel.i
        for left in range(0, panel.width, panel.j.shape[1]):
            j = left + panel.j
            store(out, i, j, replaced(read(panel, turn, i, j), kept >> j & 1 == 0, 0))


@triton.jit
def set_diagonal(
    panel: Panel,
    turn: tl.tensor,
    top: tl.tensor,
    left: tl.tensor,
    count: tl.tensor,
    value: tl.tensor,
) -> None:
    for first in range(0, count, 64):
        t = first + tl.arange(0, 64)
        entries = real(tl.full((64,), 0, panel.data.dtype.element_ty) + value)
        write(panel, turn, top + t, left + t, entries, t < count)
    tl.debug_barrier()


@triton.jit
def seat_rows(panel: Panel, rows: Lookup) -> tl.tensor:
    """Give each of ``rows`` its place in the list as its seat. Returns how many there are."""
    for top in range(panel.start, panel.stop, panel.i.shape[0]):
        tl.store(panel.seats + top + panel.i, -1)
    tl.debug_barrier()
    count = 0
    for first in range(0, rows.count, 64):
        t = first + tl.arange(0, 64)
        i = looked_up(rows, t)
        tl.store(panel.seats + i, t, (i >= panel.start) & (i < panel.stop))
        count += tl.sum((i >= 0).to(tl.int32))
    tl.debug_barrier()
    return count


@triton.jit
def seat_row(panel: Panel, row: tl.tensor, seat: tl.tensor) -> None:
    tl.store(panel.seats + row, seat, (row >= panel.start) & (row < panel.stop))
    tl.debug_barrier()
