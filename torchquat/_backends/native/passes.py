"""Passes over the rows of a tall matrix."""

from torch import Tensor

from .library import call, kernel
from .memory import empty


def _or_none(weights: Tensor | None, a: Tensor) -> Tensor:
    return a.new_empty(len(a), 0) if weights is None else weights.contiguous()


@kernel
def equilibrating_scales(a: Tensor, weights: Tensor | None) -> Tensor:
    scales = a.new_empty(len(a), 1, a.shape[2], 4)
    call("equilibrating_scales", a, _or_none(weights, a), scales)
    return scales


@kernel
def scaled_row_norms(a: Tensor, weights: Tensor | None, scales: Tensor) -> Tensor:
    squares = empty(a, a.shape[1])
    call("scaled_row_norms", a, _or_none(weights, a), scales.contiguous(), squares)
    return squares


@kernel
def multiply_rows(
    a: Tensor,
    weights: Tensor | None,
    scales: Tensor,
    first: Tensor,
    second: Tensor | None,
    kept: int,
    by_largest: bool,
    rough: bool,
) -> tuple[Tensor, Tensor]:
    m = a.shape[1]
    out, sizes = empty(a, 1, m, kept, 4), empty(a, m)
    factors = scales.contiguous(), first, first[:, :0, :0] if second is None else second
    call("multiply_rows", a, _or_none(weights, a), *factors, by_largest, rough, out, sizes)
    return sizes, out
