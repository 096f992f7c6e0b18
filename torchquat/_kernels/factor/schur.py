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


def _pair_up(points: Tensor) -> Tensor:
    """Match each of 2n points with its nearest, and return the earlier one of each pair."""
    taken, firsts = torch.zeros_like(points, dtype=torch.bool), []
    for _ in range(points.shape[-1] // 2):
        firsts.append(taken.to(torch.uint8).argmin(-1, keepdim=True))
        taken.scatter_(-1, firsts[-1], True)
        distances = (points - points.gather(-1, firsts[-1])).abs().masked_fill_(taken, torch.inf)
        taken.scatter_(-1, distances.argmin(-1, keepdim=True), True)
    return torch.cat(firsts, -1)


def _spaces_in_lapacks_order(a: Tensor) -> Tensor:
    """A unitary matrix whose first columns span eigenvectors, if the eigenvalues are distinct.

    That order keeps the zeros and the grading of A, so small eigenvalues keep their digits.
    """
    values, vectors = torch.linalg.eig(to_complex(a))
    one_of_each = _pair_up(torch.complex(values.real, values.imag.abs()))
    q, _ = householder_qr(take_columns(from_complex_columns(vectors), one_of_each), a.shape[1])
    is_triangular = ~lower_triangle(a, -1).flatten(1).any(1)
    return torch.where(is_triangular[:, None, None, None], identity(a.shape[1], a.shape[1], a), q)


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

    The first round clears every column below the diagonal, unless eigenvalues repeat or the vectors
    are ill-conditioned. Each further round starts at the first column that is left.
    """
    scale = scale_of(flatten_batch(a))
    t = (flatten_batch(a) / scale).double().contiguous()
    n = t.shape[1]
    rounding = torch.finfo(a.dtype).eps * torch.linalg.vector_norm(t, dim=MATRIX)[:, None]
    z = _spaces_in_lapacks_order(t) if t.numel() else t
    t = multiply(multiply_AhB(z, t), z)
    for j in range(n - 1):
        is_left = column_norms(t[:, j + 1 :, j : j + 1])[:, 0] > 4 * rounding[:, 0]
        if is_left.any():
            unitary = _nested_invariant_spaces(t[is_left, j:, j:])
            t[is_left, j:] = multiply_AhB(unitary, t[is_left, j:])
            for matrix in (t, z):
                matrix[is_left, :, j:] = multiply(matrix[is_left, :, j:], unitary)
    holds = (column_norms(lower_triangle(t, -1)) <= 30 * n * rounding).all(1)
    t, z = _standardized(upper_triangle(t), z)
    return restore_batch(a, t.to(a.dtype) * scale, z.to(a.dtype), ~holds)
