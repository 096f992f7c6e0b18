"""Entrywise quaternion arithmetic. All of it is differentiable."""

from typing import Any

import torch
from torch import Tensor

from ..runtime.backends import replaceable
from ..runtime.constants import Constant
from ..runtime.tracing import is_traced, is_tracked, is_transformed
from .scaling import norm, scale_of

CONJUGATION = Constant([1, -1, -1, -1])
_ONE = Constant([1, 0, 0, 0])


def from_real(x: Tensor) -> Tensor:
    return torch.nn.functional.pad(x.unsqueeze(-1), (0, 3))


def conjugate(q: Tensor) -> Tensor:
    return q * CONJUGATION.like(q)


@replaceable
def entrywise_product(p: Tensor, q: Tensor) -> Tensor:
    pw, px, py, pz = p.unbind(-1)
    qw, qx, qy, qz = q.unbind(-1)
    w = pw * qw - px * qx - py * qy - pz * qz
    x = pw * qx + px * qw + py * qz - pz * qy
    y = pw * qy - px * qz + py * qw + pz * qx
    z = pw * qz + px * qy - py * qx + pz * qw
    return torch.stack((w, x, y, z), -1)


class _Hamilton(torch.autograd.Function):
    """One node in the graph instead of 29, and a back end's kernel in both passes."""

    @staticmethod
    def forward(ctx: Any, p: Tensor, q: Tensor) -> Tensor:
        for_p, for_q = ctx.needs_input_grad
        ctx.save_for_backward(p if for_q else None, q if for_p else None)
        return entrywise_product(p, q)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        p, q = ctx.saved_tensors
        grad_p = None if q is None else hamilton(grad, conjugate(q))
        return grad_p, None if p is None else hamilton(conjugate(p), grad)


def hamilton(p: Tensor, q: Tensor) -> Tensor:
    if is_tracked(p, q) and not (is_transformed() or is_traced(p) or torch.jit.is_tracing()):
        return _Hamilton.apply(p, q)
    return entrywise_product(p, q)


@replaceable
def modulus(q: Tensor) -> Tensor:
    return norm(q, (-1,)).squeeze(-1)


def reciprocal(q: Tensor) -> Tensor:
    scale = scale_of(q, (-1,))
    q = q / scale
    return conjugate(q) / q.square().sum(-1, keepdim=True) / scale


@replaceable
def quotient(p: Tensor, q: Tensor) -> Tensor:
    """p q⁻¹."""
    return hamilton(p, reciprocal(q))


def phase(q: Tensor) -> Tensor:
    """``q / |q|``, and 1 where ``q`` is zero."""
    q = torch.where((q == 0).all(-1, keepdim=True), _ONE.like(q), q / scale_of(q, (-1,)))
    return q / torch.linalg.vector_norm(q, dim=-1, keepdim=True)
