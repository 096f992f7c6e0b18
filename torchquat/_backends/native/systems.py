"""Inverses, linear systems and the exponential."""

from typing import Any

import torch
from torch import Tensor

from ..._kernels.factor.exponential import DEGREE, FEW_SQUARINGS, count_squarings
from ..._kernels.factor.solve import inverse_through_phi, solve_through_phi
from ..._kernels.runtime.operators import flatten_batch
from .library import call, is_bundled, kernel
from .memory import dense, empty, flags


def _solve(a: Tensor, b: Tensor | None) -> tuple[Tensor, Tensor]:
    """For batches of one shape. Without ``b`` this is the inverse.

    Whether a tiny pivot comes out as exactly zero depends on the rounding. So those matrices are
    left to the reference, and every back end calls the same ones singular.
    """
    matrices, n = flatten_batch(a), a.shape[-2]
    sides = matrices[:, :, :0] if b is None else flatten_batch(b)
    x, is_solved = empty(a, *(matrices if b is None else sides).shape), flags(matrices)
    name = "solve_systems"
    if is_bundled(matrices, x):
        name, matrices, sides = "solve_bundled", matrices.contiguous(), sides.contiguous()
    call(name, matrices, sides, 16 * n * torch.finfo(a.dtype).eps, x, is_solved)
    info = a.new_zeros(len(x), dtype=torch.int32)
    if not is_solved.all():
        left = ~is_solved
        x[left], info[left] = (
            inverse_through_phi(matrices[left])
            if b is None
            else solve_through_phi(matrices[left], sides[left])
        )
    return x.view(*a.shape[:-3], *x.shape[1:]), info.view(a.shape[:-3])


@kernel
def invert(a: Tensor) -> Any:
    return _solve(a, None) if a.numel() else NotImplemented


@kernel
def solve_system(a: Tensor, b: Tensor) -> Any:
    """The reference factors a matrix only once where a batch shares it."""
    if a.numel() == 0 or b.numel() == 0:
        return NotImplemented
    if a.shape[:-3] != b.shape[:-3]:
        if torch.broadcast_shapes(a.shape[:-3], b.shape[:-3]) != a.shape[:-3]:
            return NotImplemented
        b = dense(b, (*a.shape[:-3], *b.shape[-3:]))
    return _solve(a, b)


@kernel
def matrix_exponential(a: Tensor) -> Any:
    if not is_bundled(a):
        return NotImplemented
    matrices = flatten_batch(a).double().contiguous()
    squarings = count_squarings(matrices)
    if not squarings.max() <= FEW_SQUARINGS:
        return NotImplemented
    result = empty(matrices, *matrices.shape)
    call("exponential_bundled", matrices, squarings, DEGREE[a.dtype], result)
    return result.to(a.dtype).view(a.shape)
