"""Entrywise quaternion arithmetic and the simplest matrices. All of it is differentiable."""

import torch
from torch import Tensor

from ..runtime.constants import Constant
from ..runtime.operators import is_traced, is_tracked
from .scaling import norm, scale_of

_CONJUGATION = Constant([1, -1, -1, -1])
_ONE = Constant([1, 0, 0, 0])


def from_real(x: Tensor) -> Tensor:
    return torch.nn.functional.pad(x.unsqueeze(-1), (0, 3))


def conjugate(q: Tensor) -> Tensor:
    return q * _CONJUGATION.like(q)


def transposed(a: Tensor) -> Tensor:
    """The transpose, as a new contiguous tensor."""
    plain = not (is_traced(a) or is_tracked(a))
    if not (
        plain
        and a.shape[-3] * a.shape[-2] >= 64
        and a.is_contiguous()
        and a.storage_offset() % 4 == 0
    ):
        return a.transpose(-3, -2).clone(memory_format=torch.contiguous_format)
    # A copy is several times faster without an inner loop over four numbers: move 16 bytes as one.
    blocks = a.view(torch.complex128).transpose(-3, -2)
    return blocks.clone(memory_format=torch.contiguous_format).view(a.dtype)


def adjoint(a: Tensor) -> Tensor:
    """The conjugate transpose, as a new contiguous tensor."""
    # One row of signs as long as a matrix row lets the product vectorize.
    return transposed(a).mul_(_CONJUGATION.like(a).expand(a.shape[-3], 4).contiguous())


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


def _positions(a: Tensor) -> tuple[Tensor, Tensor]:
    """Each number's row ``(m, 1, 1)`` and column ``(n, 4)``; full rows let the masks vectorize."""
    m, n = a.shape[-3:-1]
    columns = torch.arange(4 * n, device=a.device).view(n, 4) // 4
    return torch.arange(m, device=a.device)[:, None, None], columns


def upper_triangle(a: Tensor, offset: int = 0) -> Tensor:
    rows, columns = _positions(a)
    return torch.where(columns >= rows + offset, a, 0.0)


def lower_triangle(a: Tensor, offset: int = 0) -> Tensor:
    rows, columns = _positions(a)
    return torch.where(columns <= rows + offset, a, 0.0)


def with_real_diagonal(a: Tensor) -> Tensor:
    """``a`` without the vector parts of its diagonal."""
    result = a.clone()
    diagonal(result)[..., 1:].zero_()
    return result


def hermitian_from_lower(a: Tensor) -> Tensor:
    """The Hermitian matrix that the lower triangle of ``a`` stands for."""
    return with_real_diagonal(lower_triangle(a)) + adjoint(lower_triangle(a, -1))
