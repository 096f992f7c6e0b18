"""Quaternion Householder reflectors, and QR from them.

LAPACK's factors of Φ need not be embeddings where columns are dependent. Reflectors built from
quaternions are unitary whatever the input. A reflector is a row v with |v|² = 2, for
H = I − vᴴv; it acts on rows, which are contiguous, so QR factors Aᴴ = L Qᴴ.
"""

import torch
from torch import Tensor

from .algebra import (
    adjoint,
    conjugate,
    diagonal,
    identity,
    lower_triangle,
    phase,
    with_real_diagonal,
)
from .embedding import sum_over_units, to_real, turn_rows
from .operators import flatten_batch, operator, restore_batch
from .scaling import norm, scale_of

_BLOCK = 32


def reflector(x: Tensor) -> Tensor:
    """The v for which x H is zero past its first entry; both are ``(b, n, 4)``."""
    limits = torch.finfo(x.dtype)
    v = x / x.abs().amax((1, 2), keepdim=True).clamp_min_(limits.tiny)
    head = v[:, :1]
    # A nudge far below rounding gives a zero head, or a zero row, a direction.
    real = head[..., 0]
    real.copy_(real.abs().clamp_min_(limits.eps**2).copysign_(real))
    length = torch.linalg.vector_norm(v, dim=(1, 2), keepdim=True)
    head_length = torch.linalg.vector_norm(head, dim=2, keepdim=True)
    total = length + head_length
    head.mul_(total / head_length)
    return v.mul_(total.mul_(length).rsqrt_())


def reflect_rows_(a: Tensor, v: Tensor) -> None:
    """A ← A H."""
    flat, embedded = a.flatten(2), to_real(v[:, None])
    flat.baddbmm_(torch.bmm(flat, embedded.mT), embedded, alpha=-1)


def reflect_columns_(a: Tensor, v: Tensor) -> None:
    """A ← H A."""
    flat = a.flatten(2)
    combination = sum_over_units(torch.bmm(v.mT, flat).unflatten(2, (-1, 4)))
    flat.baddbmm_(conjugate(v), to_real(combination[:, None]), alpha=-1)


def _reflect_rows_by_block_(a: Tensor, block: Tensor, *, reverse: bool) -> None:
    """A ← A H₁ ⋯ Hₜ, or the reverse order, as A (I − Vᴴ T V) with T⁻¹ = I + triu(V Vᴴ, 1)."""
    flat, embedded = a.flatten(2), to_real(block)
    gram = torch.bmm(block.flatten(2), embedded.mT).unflatten(2, (-1, 4))
    inverse_t = to_real(lower_triangle(gram, -1))
    weights = torch.linalg.solve_triangular(
        inverse_t if reverse else inverse_t.mT,
        torch.bmm(flat, embedded.mT),
        upper=not reverse,
        left=False,
        unitriangular=True,
    )
    flat.baddbmm_(weights, embedded, alpha=-1)


def unitary_rows(reflectors: Tensor, count: int, shift: int = 0) -> Tensor:
    """The first rows of Hₜ ⋯ H₁, for reflectors ``(b, t, n, 4)``; number j starts at j + shift."""
    batch, steps, n, _ = reflectors.shape
    rows = identity(count, n, reflectors).repeat(batch, 1, 1, 1)
    for start in reversed(range(0, steps, _BLOCK)):
        corner = start + shift
        block = reflectors[:, start : start + _BLOCK, corner:]
        _reflect_rows_by_block_(rows[:, corner:, corner:], block, reverse=True)
    return rows


def _triangularize_(work: Tensor) -> Tensor:
    """Make ``work`` lower triangular by reflections from the right, and return them."""
    batch, n, m, _ = work.shape
    steps = min(n, m)
    reflectors = work.new_zeros(batch, steps, m, 4)
    for start in range(0, steps, _BLOCK):
        stop = min(start + _BLOCK, steps)
        for j in range(start, stop):
            v = reflectors[:, j, j:] = reflector(work[:, j, j:])
            reflect_rows_(work[:, j:stop, j:], v)
        if stop < n:
            block = reflectors[:, start:stop, start:]
            _reflect_rows_by_block_(work[:, stop:, start:], block, reverse=False)
    return reflectors


def _empty_qr(a: Tensor, q_columns: int) -> tuple[Tensor, Tensor]:
    *batch, m, n, _ = a.shape
    return a.new_empty(*batch, m, q_columns, 4), a.new_empty(*batch, min(m, n), n, 4)


@operator(_empty_qr)
def householder_qr(a: Tensor, q_columns: int) -> tuple[Tensor, Tensor]:
    """The first ``q_columns`` (0, or at least min(m, n)) of Q, and the reduced R."""
    matrices = flatten_batch(a)
    scale = scale_of(matrices, (1, 3))
    work = adjoint(matrices / scale)
    reflectors = _triangularize_(work)
    steps = reflectors.shape[1]
    turn = phase(diagonal(work))
    r = turn_rows(turn, adjoint(lower_triangle(work[:, :, :steps])))
    if q_columns:
        rows = unitary_rows(reflectors, q_columns)
        rows[:, :steps] = turn_rows(turn, rows[:, :steps])
    else:
        rows = reflectors[:, :0]
    return restore_batch(a, adjoint(rows), with_real_diagonal(r) * scale)


def _empty_order(a: Tensor) -> Tensor:
    return a.new_empty((*a.shape[:-3], a.shape[-2]), dtype=torch.int64)


@operator(_empty_order)
def pivot_order(a: Tensor) -> Tensor:
    """The column order of Businger and Golub's QR: the largest residual first, at every step."""
    work = adjoint(flatten_batch(a / scale_of(a)))
    batch, n, m, _ = work.shape
    items = torch.arange(batch, device=a.device)
    order = torch.arange(n, device=a.device).repeat(batch, 1)
    for j in range(min(m, n)):
        pivot = j + norm(work[:, j:, j:], (2, 3)).flatten(1).argmax(1)
        for tensor in (work, order):
            chosen = tensor[items, pivot]
            tensor[items, pivot] = tensor[:, j].clone()
            tensor[:, j] = chosen
        reflect_rows_(work[:, j:, j:], reflector(work[:, j, j:]))
    return restore_batch(a, order)[0]
