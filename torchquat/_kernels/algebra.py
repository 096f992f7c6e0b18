"""Entrywise quaternion arithmetic and the simplest matrices. All of it is differentiable."""

import torch
from torch import Tensor

from .constants import Constant
from .scaling import norm, scale_of

_CONJUGATION = Constant([1, -1, -1, -1])
_ONE = Constant([1, 0, 0, 0])


def from_real(x: Tensor) -> Tensor:
    return torch.nn.functional.pad(x.unsqueeze(-1), (0, 3))


def conjugate(q: Tensor) -> Tensor:
    return q * _CONJUGATION.like(q)


def adjoint(a: Tensor) -> Tensor:
    """The conjugate transpose, as a new contiguous tensor."""
    transposed = a.transpose(-3, -2).clone(memory_format=torch.contiguous_format)
    # One row of signs as long as a matrix row lets the product vectorize.
    signs = _CONJUGATION.like(a).expand(transposed.shape[-2:]).contiguous()
    return transposed.mul_(signs)


def hamilton(p: Tensor, q: Tensor) -> Tensor:
    pw, px, py, pz = p.unbind(-1)
    qw, qx, qy, qz = q.unbind(-1)
    w = pw * qw - px * qx - py * qy - pz * qz
    x = pw * qx + px * qw + py * qz - pz * qy
    y = pw * qy - px * qz + py * qw + pz * qx
    z = pw * qz + px * qy - py * qx + pz * qw
    return torch.stack((w, x, y, z), -1)


def modulus(q: Tensor) -> Tensor:
    return norm(q, (-1,)).squeeze(-1)


def reciprocal(q: Tensor) -> Tensor:
    scale = scale_of(q, (-1,))
    q = q / scale
    return conjugate(q) / q.square().sum(-1, keepdim=True) / scale


def phase(q: Tensor) -> Tensor:
    """``q / |q|``, and 1 where ``q`` is zero."""
    q = torch.where((q == 0).all(-1, keepdim=True), _ONE.like(q), q / scale_of(q, (-1,)))
    return q / torch.linalg.vector_norm(q, dim=-1, keepdim=True)


def identity(rows: int, columns: int, like: Tensor) -> Tensor:
    return from_real(torch.eye(rows, columns, dtype=like.dtype, device=like.device))


def real_diagonal_matrix(values: Tensor) -> Tensor:
    return from_real(torch.diag_embed(values))


def diagonal(a: Tensor, offset: int = 0) -> Tensor:
    return a.diagonal(offset, -3, -2).mT


def _diagonal_offsets(a: Tensor) -> Tensor:
    rows, columns = (torch.arange(size, device=a.device) for size in a.shape[-3:-1])
    return (columns - rows[:, None])[..., None]


def upper_triangle(a: Tensor, offset: int = 0) -> Tensor:
    return torch.where(_diagonal_offsets(a) >= offset, a, 0.0)


def lower_triangle(a: Tensor, offset: int = 0) -> Tensor:
    return torch.where(_diagonal_offsets(a) <= offset, a, 0.0)


def with_real_diagonal(a: Tensor) -> Tensor:
    """``a`` without the vector parts of its diagonal."""
    return torch.where((_diagonal_offsets(a) != 0) | (_ONE.like(a) == 1), a, 0.0)


def hermitian_from_lower(a: Tensor) -> Tensor:
    """The Hermitian matrix that the lower triangle of ``a`` stands for."""
    return with_real_diagonal(lower_triangle(a)) + adjoint(lower_triangle(a, -1))
