"""Powers of two that bring numbers to size one. Where a number isn't finite, the scale is NaN."""

import triton
import triton.language as tl

from ..layout import PackedMatrix
from . import entry
from .memory import load_components, view


@triton.jit
def _modulus_bits(values: tl.tensor) -> tl.tensor:
    """As integers, moduli keep their order, and NaN comes after infinity."""
    BITS: tl.constexpr = tl.int32 if tl.float32 == values.dtype else tl.int64
    return tl.abs(values).to(BITS, bitcast=True)


@triton.jit
def _scale(largest_bits: tl.tensor, DTYPE: tl.constexpr, TINY: tl.constexpr) -> tl.tensor:
    infinity = tl.full((), float("inf"), DTYPE)
    power = (largest_bits & _modulus_bits(infinity)).to(DTYPE, bitcast=True)
    power = tl.where(largest_bits == 0, 1, tl.maximum(power, tl.full((), TINY, DTYPE)))
    return tl.where(power < infinity, power, infinity - infinity)


@entry
def finite_scales(
    numbers: tl.tensor, scales: tl.tensor, size: tl.int32, TINY: tl.constexpr, SIZE: tl.constexpr
) -> None:
    """``algebra.scaling.finite_scale``, a program for each item of ``size`` contiguous numbers."""
    DTYPE: tl.constexpr = scales.dtype.element_ty
    item, top = tl.program_id(0), _modulus_bits(tl.full((SIZE,), 0, DTYPE))
    for start in range(0, size, SIZE):
        i = start + tl.arange(0, SIZE)
        values = tl.load(numbers + item.to(tl.int64) * size + i, i < size, 0)
        top = tl.maximum(top, _modulus_bits(values))
    tl.store(scales + item, _scale(tl.max(top), DTYPE, TINY))


@entry
def column_scales(
    matrices: PackedMatrix, scales: tl.tensor, TINY: tl.constexpr, ROWS: tl.constexpr
) -> None:
    """``select.passes.equilibrating_scales`` without weights, a program for each column."""
    DTYPE: tl.constexpr = scales.dtype.element_ty
    program, component = tl.program_id(0), tl.arange(0, 4)
    columns = view(matrices, 0 * program).columns
    a, top = view(matrices, program // columns), _modulus_bits(tl.full((ROWS, 4), 0, DTYPE))
    for start in range(0, a.rows, ROWS):
        i = start + tl.arange(0, ROWS)[:, None]
        values = load_components(a, i, program % columns, component[None, :])
        top = tl.maximum(top, _modulus_bits(values))
    tl.store(scales + 4 * program.to(tl.int64) + component, _scale(tl.max(top), DTYPE, TINY))
