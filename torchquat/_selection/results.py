"""What the selectors return. Indices are int64, and ``...`` is the batch's shape."""

from dataclasses import dataclass

from torch import Tensor

from .._tensor import QuaternionTensor


@dataclass(frozen=True)
class Selection:
    """Chosen ``rows`` ``(..., r)`` and ``cols`` ``(..., k)``."""

    rows: Tensor
    cols: Tensor


@dataclass(frozen=True)
class MaxVolResult:
    """``rows`` ``(..., k)`` and ``coefficients`` ``(..., m, k)``; the others are ``(...)``."""

    rows: Tensor
    coefficients: QuaternionTensor
    rank: Tensor
    swaps: Tensor
    converged: Tensor


@dataclass(frozen=True)
class GreedyMaxVolResult:
    """``rows`` and ``cols`` ``(..., k)`` and ``core`` ``(..., k, k)``; the others are ``(...)``."""

    rows: Tensor
    cols: Tensor
    core: QuaternionTensor
    rank: Tensor
    swaps: Tensor
    converged: Tensor


@dataclass(frozen=True)
class RectMaxVolResult:
    """``rows`` ``(..., r)`` and ``coefficients`` ``(..., m, r)``; the others are ``(...)``.

    Past an item's ``count``, ``rows`` is -1 and the coefficients are zero.
    """

    rows: Tensor
    count: Tensor
    coefficients: QuaternionTensor
    rank: Tensor
    converged: Tensor
