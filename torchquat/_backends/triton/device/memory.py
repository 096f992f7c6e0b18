"""Loads and stores at rows ``i`` and columns ``j``. Outside a matrix, all is zero and stays so."""

import triton
import triton.language as tl

from ..layout import Matrix
from .quaternions import Block


@triton.jit
def _places(a: Matrix, item: tl.tensor, i: tl.tensor, j: tl.tensor) -> tl.tuple:
    """Where each real part lies or would lie, and whether its entry exists."""
    origin = a.data + item.to(tl.int64) * a.item_stride - a.first * a.component_stride
    inside = (i >= 0) & (i < a.rows) & ((j >= 0) & (j < a.columns))
    return origin + (i * a.row_stride + j * a.column_stride), inside


@triton.jit
def load_components(
    a: Matrix, item: tl.tensor, i: tl.tensor, j: tl.tensor, component: tl.tensor
) -> tl.tensor:
    places, inside = _places(a, item, i, j)
    values = tl.load(places + component * a.component_stride, inside & (component >= a.first), 0)
    if a.scale is not None:
        values = values / tl.load(a.scale + item)
    return tl.where(component > 0, values * a.vector_sign, values)


@triton.jit
def store_components(
    a: Matrix, item: tl.tensor, i: tl.tensor, j: tl.tensor, component: tl.tensor, values: tl.tensor
) -> None:
    places, inside = _places(a, item, i, j)
    if a.scale is not None:
        values = values * tl.load(a.scale + item)
    values = tl.where(component > 0, values * a.vector_sign, values)
    tl.store(places + component * a.component_stride, values, inside & (component >= a.first))


@triton.jit
def load(a: Matrix, item: tl.tensor, i: tl.tensor, j: tl.tensor) -> Block:
    places, inside = _places(a, item, i, j)
    w = tl.load(places, inside & (a.first <= 0), 0)
    x = tl.load(places + a.component_stride, inside & (a.first <= 1), 0) * a.vector_sign
    y = tl.load(places + 2 * a.component_stride, inside & (a.first <= 2), 0) * a.vector_sign
    z = tl.load(places + 3 * a.component_stride, inside, 0) * a.vector_sign
    if a.scale is not None:
        scale = tl.load(a.scale + item)
        w, x, y, z = w / scale, x / scale, y / scale, z / scale
    return Block(w, x, y, z)


@triton.jit
def store(a: Matrix, item: tl.tensor, i: tl.tensor, j: tl.tensor, q: Block) -> None:
    """Into a matrix with all four components and no scale."""
    places, inside = _places(a, item, i, j)
    tl.store(places, q.w, inside)
    tl.store(places + a.component_stride, q.x * a.vector_sign, inside)
    tl.store(places + 2 * a.component_stride, q.y * a.vector_sign, inside)
    tl.store(places + 3 * a.component_stride, q.z * a.vector_sign, inside)


@triton.jit
def overwrite(a: Matrix, item: tl.tensor, i: tl.tensor, j: tl.tensor, q: Block) -> None:
    """``store``, once every warp has read what was there."""
    tl.debug_barrier()
    store(a, item, i, j, q)
