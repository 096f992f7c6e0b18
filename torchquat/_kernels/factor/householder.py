"""Quaternion Householder reflectors, and QR from them.

LAPACK's factors of Φ need not be embeddings where columns are dependent. Reflectors built from
quaternions are unitary whatever the input. A reflector is a row v with |v|² = 2, for
H = I − vᴴv; it acts on rows, which are contiguous, so QR factors Aᴴ = L Qᴴ.
"""

import torch
from torch import Tensor

from ..algebra.embedding import scale_rows, sum_over_units, to_real
from ..algebra.entrywise import conjugate, phase
from ..algebra.gemm import long_product, subtract_real_product_
from ..algebra.matrices import adjoint, diagonal, lower_triangle
from ..algebra.scaling import column_scales, norm, scale_of, unscaled_norm
from ..runtime.operators import flatten_batch, operator, restore_batch

_BLOCK = 24


def reflector(x: Tensor, out: Tensor | None = None) -> Tensor:
    """The v for which x H is zero past its first entry; both are ``(b, n, 4)``."""
    # x may be far smaller than its matrix, and v doesn't depend on its size.
    size = x.abs().amax((1, 2), keepdim=True).clamp_min_(torch.finfo(x.dtype).tiny)
    v = x / size if out is None else out.copy_(x).div_(size)
    head = v.narrow(1, 0, 1)
    # This gives a zero head, or a zero row, a direction, and keeps squares from vanishing.
    real = head.select(2, 0)
    torch.copysign(real.abs().clamp_min_(torch.finfo(x.dtype).eps ** 2), real, out=real)
    length = unscaled_norm(v, (1, 2), keepdim=True)
    head_length = torch.linalg.vector_norm(head, dim=2, keepdim=True)
    total = length + head_length
    head.mul_(total / head_length)
    return v.mul_(total.mul_(length).rsqrt_())


def reflect_rows_(a: Tensor, v: Tensor) -> None:
    """A ← A H."""
    flat, embedded = a.flatten(2), to_real(v.unsqueeze(1))
    subtract_real_product_(flat, long_product(embedded, flat.mT).mT, embedded)


def reflect_columns_(a: Tensor, v: Tensor) -> None:
    """A ← H A."""
    flat = a.flatten(2)
    combination = sum_over_units(long_product(v.mT, flat).unflatten(2, (-1, 4)))
    subtract_real_product_(flat, conjugate(v), to_real(combination[:, None]))


def _reflect_rows_by_block_(a: Tensor, block: Tensor, *, reverse: bool) -> None:
    """A ← A H₁ ⋯ Hₜ, or the reverse order, as A (I − Vᴴ T V) with T⁻¹ = I + triu(V Vᴴ, 1)."""
    flat, embedded = a.flatten(2), to_real(block)
    gram = long_product(block.flatten(2), embedded.mT).unflatten(2, (-1, 4))
    inverse_t = to_real(lower_triangle(gram, -1))
    weights = torch.linalg.solve_triangular(
        inverse_t if reverse else inverse_t.mT,
        long_product(flat, embedded.mT),
        upper=not reverse,
        left=False,
        unitriangular=True,
    )
    subtract_real_product_(flat, weights, embedded)


def unitary_rows(reflectors: Tensor, phases: Tensor, count: int, shift: int = 0) -> Tensor:
    """``count`` rows of D Hₜ ⋯ H₁, where the diagonal D begins with ``phases`` and goes on with 1.

    ``reflectors`` is ``(b, t, n, 4)``, and number j starts at column j + ``shift``.
    """
    batch, steps, n, _ = reflectors.shape
    rows = reflectors.new_zeros(batch, count, n, 4)
    diagonal(rows)[..., 0].fill_(1)
    diagonal(rows)[:, : phases.shape[1]] = phases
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
            rows = work.narrow(1, j, stop - j).narrow(2, j, m - j)
            slot = reflectors.select(1, j).narrow(1, j, m - j)
            reflect_rows_(rows, reflector(rows.select(1, 0), slot))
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
    scale = column_scales(matrices)
    work = adjoint(matrices / scale)
    reflectors = _triangularize_(work)
    phases = phase(diagonal(work))
    r = scale_rows(phases, adjoint(lower_triangle(work[:, :, : phases.shape[1]]))).mul_(scale)
    diagonal(r)[..., 1:].zero_()
    rows = unitary_rows(reflectors, phases, q_columns) if q_columns else reflectors[:, :0]
    return restore_batch(a, adjoint(rows), r)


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
