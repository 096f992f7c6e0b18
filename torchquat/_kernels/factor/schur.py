"""Hessenberg and Schur forms, without derivatives.

LAPACK's Schur vectors of Φ lose the structure where eigenvalues are real or repeat. But each single
eigenvector of Φ is one of A, and quaternion reflectors make any of those unitary.
"""

import torch
from torch import Tensor

from ..algebra.embedding import from_complex_columns, to_complex
from ..algebra.entrywise import conjugate, from_real, hamilton, modulus, phase
from ..algebra.gemm import multiply, multiply_AhB
from ..algebra.indices import take_columns
from ..algebra.matrices import adjoint, diagonal, identity, lower_triangle, upper_triangle
from ..algebra.scaling import MATRIX, scale_of
from ..algebra.sketch import uniform
from ..runtime.operators import flatten_batch, operator, restore_batch
from .householder import (
    householder_qr,
    pivot_order,
    reflect_columns_,
    reflect_rows_,
    reflector,
    unitary_rows,
)
from .pivoting import column_norms


def _empty_pair(a: Tensor) -> tuple[Tensor, Tensor]:
    return a.new_empty(a.shape), a.new_empty(a.shape)


@operator(_empty_pair)
def hessenberg_form(a: Tensor) -> tuple[Tensor, Tensor]:
    """H and Q with A = Q H Qᴴ."""
    if a.numel() == 0:
        return _empty_pair(a)
    scale = scale_of(flatten_batch(a))
    work = (flatten_batch(a) / scale).contiguous()
    batch, n = work.shape[:2]
    reflectors = work.new_zeros(batch, max(n - 2, 0), n, 4)
    for j in range(n - 2):
        v = reflector(conjugate(work[:, j + 1 :, j]), reflectors[:, j, j + 1 :])
        reflect_columns_(work[:, j + 1 :, j:], v)
        reflect_rows_(work[:, :, j + 1 :], v)
    rows = unitary_rows(reflectors, work[:, 0, :0], n, shift=1)
    return restore_batch(a, upper_triangle(work, -1).mul_(scale), adjoint(rows))


def _nested_invariant_spaces(a: Tensor) -> Tensor:
    """A unitary matrix whose first columns span eigenvectors, the most independent ones first."""
    n = a.shape[1]
    # LAPACK balances a matrix first, which can spoil its vectors. A mixed one it leaves alone.
    mixer, _ = householder_qr(uniform(n, 4 * n, a).sub_(0.5).view(1, n, n, 4), n)
    _, found = torch.linalg.eig(to_complex(multiply_AhB(mixer, multiply(a, mixer))))
    vectors = multiply(mixer, from_complex_columns(found))
    return householder_qr(take_columns(vectors, pivot_order(vectors)[:, :n]), n)[0]


def _standardizing_units(q: Tensor) -> Tensor:
    """Units u for which ū q u is complex, with a nonnegative imaginary part."""
    _, x, y, z = phase(q - from_real(q[..., 0])).unbind(-1)
    zero = torch.zeros_like(x)
    # Each form cancels in the other's half.
    forward, backward = torch.stack((1 + x, zero, -z, y), -1), torch.stack((-z, y, 1 - x, zero), -1)
    return phase(torch.where(x[..., None] >= 0, forward, backward))


def _standardized(t: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    entries = diagonal(t)
    units, real = _standardizing_units(entries), entries[..., 0]
    imaginary, zero = modulus(entries - from_real(real)), torch.zeros_like(real)
    t = hamilton(hamilton(conjugate(units)[:, :, None], t), units[:, None])
    diagonal(t).copy_(torch.stack((real, imaginary, zero, zero), -1))
    return t, hamilton(z, units[:, None])


def _empty_triangle(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return *_empty_pair(a), a.new_empty(a.shape[:-3], dtype=torch.bool)


@operator(_empty_triangle, reads_device=True)
def schur_form(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """T and Z of A = Z T Zᴴ, with the standard eigenvalues on T's diagonal; and where that failed.

    Each round keeps the columns that it has cleared to rounding, and at least one. Later ones may
    fall short, as far as the eigenvectors are ill-conditioned.
    """
    scale = scale_of(flatten_batch(a))
    t = (flatten_batch(a) / scale).double().contiguous()
    n, done = t.shape[1], 0
    z = identity(n, n, t).repeat(len(t), 1, 1, 1)
    rounding = torch.finfo(a.dtype).eps * torch.linalg.vector_norm(t, dim=MATRIX)[:, None]
    while done < n - 1 and len(t):
        unitary = _nested_invariant_spaces(t[:, done:, done:])
        t[:, done:, done:] = multiply_AhB(unitary, t[:, done:, done:])
        for matrix in (t, z):
            matrix[:, :, done:] = multiply(matrix[:, :, done:], unitary)
        is_cleared = (column_norms(lower_triangle(t[:, done:, done:], -1)) <= 4 * rounding).all(0)
        done += max(int(is_cleared.cumprod(0).sum()), 1)
    holds = (column_norms(lower_triangle(t, -1)) <= 30 * n * rounding).all(1)
    t, z = _standardized(upper_triangle(t), z)
    return restore_batch(a, t.to(a.dtype) * scale, z.to(a.dtype), ~holds)
