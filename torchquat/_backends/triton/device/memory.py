"""Loads and stores at rows ``i`` and columns ``j``. Outside a matrix, all is zero and stays so."""

from typing import NamedTuple

import triton
import triton.language as tl

from ..layout import PackedMatrix
from .quaternions import Block


class View(NamedTuple):
    """One matrix of a batch. What is loaded or stored is multiplied by the factors."""

    origin: tl.tensor
    rows: tl.tensor
    columns: tl.tensor
    row_stride: tl.tensor
    column_stride: tl.tensor
    component_stride: tl.tensor
    first_component: tl.tensor
    real_factor: tl.tensor
    vector_factor: tl.tensor


@triton.jit
def _fields(word: tl.tensor) -> tl.tuple:
    return (word >> 31 & 0x3FFFFFFF).to(tl.int32), (word >> 1 & 0x3FFFFFFF).to(tl.int32)


@triton.jit
def view(a: PackedMatrix, item: tl.tensor, FOR_STORES: tl.constexpr = False) -> View:
    rows, columns = _fields(a.shape)
    row_stride, column_stride = _fields(a.strides)
    component_stride, flags = _fields(a.components)
    first = flags >> 3 & 3
    origin = a.data + item * (a.item_stride >> 1 & 0xFFFFFFFFFFFFFFF) + (flags >> 5)
    scale = tl.load(a.scale + item, flags & 4 != 0, 1)  # a power of two
    factor = tl.where(flags & 2 != 0, -1, 1) * (scale if FOR_STORES else 1 / scale)
    return View(
        origin - first * component_stride, rows, columns, row_stride, column_stride,
        component_stride, first, factor, tl.where(flags & 1 != 0, -factor, factor),
    )  # fmt: skip


@triton.jit
def adjoint(a: View) -> View:
    return View(
        a.origin, a.columns, a.rows, a.column_stride, a.row_stride,
        a.component_stride, a.first_component, a.real_factor, -a.vector_factor,
    )  # fmt: skip


@triton.jit
def either(takes_first: tl.tensor, first: View, second: View) -> View:
    """One of two matrices, so that the code which follows is compiled once for both."""
    chosen = second
    if takes_first:
        chosen = first
    return chosen


@triton.jit
def column_range(a: View, first: tl.tensor, count: tl.tensor) -> View:
    return View(
        a.origin + first * a.column_stride, a.rows, count, a.row_stride, a.column_stride,
        a.component_stride, a.first_component, a.real_factor, a.vector_factor,
    )  # fmt: skip


@triton.jit
def places_of(a: View, i: tl.tensor, j: tl.tensor, component: tl.tensor) -> tl.tuple:
    """Where each number lies or would lie, and whether it exists."""
    inside = (i >= 0) & (i < a.rows) & ((j >= 0) & (j < a.columns))
    offsets = i * a.row_stride + (j * a.column_stride + component * a.component_stride)
    return a.origin + offsets, inside & (component >= a.first_component)


@triton.jit
def factor_of(a: View, component: tl.tensor) -> tl.tensor:
    return tl.where(component > 0, a.vector_factor, a.real_factor)


@triton.jit
def load_components(a: View, i: tl.tensor, j: tl.tensor, component: tl.tensor) -> tl.tensor:
    places, inside = places_of(a, i, j, component)
    return tl.load(places, inside, 0) * factor_of(a, component)


@triton.jit
def store_components(
    a: View, i: tl.tensor, j: tl.tensor, component: tl.tensor, values: tl.tensor
) -> None:
    places, inside = places_of(a, i, j, component)
    tl.store(places, values * factor_of(a, component), inside)


@triton.jit
def load(a: View, i: tl.tensor, j: tl.tensor) -> Block:
    return Block(
        load_components(a, i, j, 0),
        load_components(a, i, j, 1),
        load_components(a, i, j, 2),
        load_components(a, i, j, 3),
    )


@triton.jit
def store(a: View, i: tl.tensor, j: tl.tensor, q: Block) -> None:
    store_components(a, i, j, 0, q.w)
    store_components(a, i, j, 1, q.x)
    store_components(a, i, j, 2, q.y)
    store_components(a, i, j, 3, q.z)


class Lookup(NamedTuple):
    """A list of ``count`` indices, in which -1 is an empty slot. A count of 0 stands for all."""

    indices: tl.tensor
    count: tl.tensor


@triton.jit
def looked_up(lookup: Lookup, places: tl.tensor) -> tl.tensor:
    found = tl.load(lookup.indices + places, (places >= 0) & (places < lookup.count), -1)
    return tl.where(lookup.count > 0, found.to(tl.int32), places)
