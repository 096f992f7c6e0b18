"""Passes over whole images."""

import triton
import triton.language as tl

from ..layout import PackedMatrix
from . import entry
from .memory import View, load_components, store_components, view


@entry
def keep_reproduced(
    images: tl.tensor,
    scales: tl.tensor,
    output: tl.tensor,
    flags: tl.tensor,
    size: tl.int32,
    level: tl.float32,
    SIZE: tl.constexpr,
) -> None:
    """Of the images that ``flags`` marks, copy those that ``output`` is within ``level`` of.

    The others lose their flag. The images are contiguous.
    """
    item, lane = tl.program_id(0), tl.arange(0, SIZE)
    if tl.load(flags + item):
        first, scale = item.to(tl.int64) * size, tl.load(scales + item)
        error, energy = tl.full((SIZE,), 0, scale.dtype), tl.full((SIZE,), 0, scale.dtype)
        for start in range(0, size, SIZE):
            i = start + lane
            given = tl.load(images + first + i, i < size, 0) / scale
            difference = tl.load(output + first + i, i < size, 0) / scale - given
            error += difference * difference
            energy += given * given
        is_reproduced = tl.sum(error) <= tl.sum(energy) * level * level
        tl.debug_barrier()
        tl.store(flags + item, is_reproduced)
        if is_reproduced:
            for start in range(0, size, SIZE):
                i = start + lane
                tl.store(output + first + i, tl.load(images + first + i, i < size), i < size)


@triton.jit
def _add(a: View, i: tl.tensor, j: tl.tensor, component: tl.tensor, change: tl.tensor) -> None:
    total = load_components(a, i, j, component) + change
    tl.debug_barrier()
    store_components(a, i, j, component, total)
    tl.debug_barrier()


@entry
def finish_gradient(
    results: PackedMatrix,
    grads: PackedMatrix,
    for_columns: PackedMatrix,
    for_rows: PackedMatrix,
    for_cores: PackedMatrix,
    all_rows: tl.tensor,
    all_columns: tl.tensor,
    unchanged: tl.tensor,
    scales: tl.tensor,
    ROWS: tl.constexpr,
) -> None:
    """Add the gradients of C, R and B to a strip of the result. Indices may repeat.

    With a gradient of B the result starts from zero. An ``unchanged`` image gets ``grads`` itself.
    """
    program, component = tl.program_id(0), tl.arange(0, 4)[None, :]
    strips = tl.cdiv(view(results, 0 * program).rows, ROWS)
    item, top, lane = program // strips, program % strips * ROWS, tl.arange(0, ROWS)[:, None]
    result, grad, for_b = view(results, item), view(grads, item), view(for_cores, item)
    for_c, for_r, is_unchanged = (
        view(for_columns, item),
        view(for_rows, item),
        tl.load(unchanged + item),
    )
    k = tl.where(is_unchanged, 0, for_c.columns)
    rows, columns = all_rows + item.to(tl.int64) * k, all_columns + item.to(tl.int64) * k
    if is_unchanged | (for_b.rows > 0):
        blank = 0 * tl.load(scales + item)  # NaN for an image that isn't finite
        for i in range(top, tl.minimum(top + ROWS, result.rows)):
            for left in range(0, result.columns, ROWS):
                values = load_components(grad, i, left + lane, component)
                store_components(
                    result, i, left + lane, component, tl.where(is_unchanged, values, blank)
                )
        tl.debug_barrier()
    for t in range(k):
        i, j = tl.load(rows + t).to(tl.int32), tl.load(columns + t).to(tl.int32)
        change = load_components(for_c, top + lane, t, component)
        for s in range(for_b.rows):
            is_in_core = top + lane == tl.load(rows + s)
            change += load_components(for_b, tl.where(is_in_core, s, -1), t, component)
        _add(result, top + lane, j, component, change)
        if (i >= top) & (i < top + ROWS):
            for left in range(0, result.columns, ROWS):
                _add(
                    result,
                    i,
                    left + lane,
                    component,
                    load_components(for_r, t, left + lane, component),
                )
