"""Products of many quaternions, with earlier ones on the left. All of it is differentiable.

Neighbours are multiplied in pairs, so n factors take about log n steps. A pair might overflow where
the result doesn't, so the factors first give up powers of two, which the result gets back.
"""

import math

import torch
from torch import Tensor

from .entrywise import from_real, hamilton, in_float32
from .scaling import norm


def _times_two_to(q: Tensor, exponents: Tensor) -> Tensor:
    """In two finite halves, so that a zero stays zero."""
    most = -math.log2(torch.finfo(q.dtype).tiny)
    half = (exponents / 2).floor()
    return q * half.clamp(-most, most).exp2() * (exponents - half).clamp(-most, most).exp2()


def _balanced(q: Tensor) -> tuple[Tensor, Tensor]:
    """Factors of which every run has a product of size one, and the exponents that they lost."""
    totals = norm(q.detach(), (-1,)).log2().nan_to_num(0, 0, 0).cumsum(0).round()
    exponents = totals.diff(dim=0, prepend=torch.zeros_like(totals[:1]))
    return _times_two_to(q, -exponents), exponents


@in_float32
def total_product(q: Tensor) -> Tensor:
    """q₀ q₁ … of ``(n, ..., 4)``, as a new tensor ``(..., 4)``."""
    if len(q) == 0:
        return from_real(q[..., 0].prod(0))
    q, exponents = _balanced(q)
    while len(q) > 1:
        pairs = hamilton(q[:-1:2], q[1::2])
        q = torch.cat((pairs, q[-1:])) if len(q) % 2 else pairs
    return _times_two_to(q[0], exponents.sum(0))


@in_float32
def running_products(q: Tensor) -> Tensor:
    """q₀, q₀ q₁, … of ``(n, ..., 4)``."""
    q, exponents = _balanced(q)
    return _times_two_to(_scan(q), exponents.cumsum(0))


def _scan(q: Tensor, groups: Tensor | None = None) -> Tensor:
    """The running products, which start anew wherever the sorted ``groups`` changes."""
    if len(q) < 2:
        return q

    def extended(left: Tensor, first: int) -> Tensor:
        """Every second entry from ``first`` on, times the product ``left`` that ends before it."""
        right = q[first::2]
        product = hamilton(left[: len(right)], right)
        if groups is None:
            return product
        return torch.where(groups[first - 1 : -1 : 2] == groups[first::2], product, right)

    odd = _scan(extended(q[::2], 1), None if groups is None else groups[1::2])
    even = torch.cat((q[:1], extended(odd, 2)))
    woven = torch.stack((even[: len(odd)], odd), 1).flatten(0, 1)
    return torch.cat((woven, even[-1:])) if len(q) % 2 else woven


def multiply_at(q: Tensor, factors: Tensor, places: Tensor) -> Tensor:
    """``(n, 4)`` times each of ``(k, 4)`` in turn, from the right, at its entry of ``places``."""
    own = torch.arange(len(q), device=q.device)
    groups, order = torch.cat((own, places)).sort(stable=True)
    last = torch.searchsorted(groups, own, right=True) - 1

    @in_float32
    def products(line: Tensor) -> Tensor:
        line, exponents = _balanced(line)
        totals = exponents.new_zeros(len(q), 1).index_add(0, groups, exponents)
        return _times_two_to(_scan(line, groups[:, None])[last], totals)

    return products(torch.cat((q, factors))[order])
