"""Entrywise quaternion arithmetic. All of it is differentiable."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..runtime.backends import replaceable
from ..runtime.constants import Constant
from ..runtime.shortcuts import shortcut
from ..runtime.tracing import is_plainly_tracked, is_traced
from .scaling import divide_or_zero, norm, scale_of

CONJUGATION = Constant([1, -1, -1, -1])
_ONE = Constant([1, 0, 0, 0])
_MANY_NUMBERS = 2**13


def in_float32(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Compute for half-precision operands in float32, whose range holds the steps between."""

    @functools.wraps(function)
    def widened(*operands: Tensor) -> Tensor:
        if operands[0].itemsize >= 4:
            return function(*operands)
        return function(*(operand.float() for operand in operands)).to(operands[0].dtype)

    return widened


def is_zero(q: Tensor) -> Tensor:
    """``(..., 1)``."""
    return (q == 0).all(-1, keepdim=True)


def from_real(x: Tensor) -> Tensor:
    return torch.nn.functional.pad(x.unsqueeze(-1), (0, 3))


@replaceable
def entrywise_conjugate(q: Tensor) -> Tensor:
    return q * CONJUGATION.like(q)


class _Conjugate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, q: Tensor) -> Tensor:
        return entrywise_conjugate(q).detach()  # a view couldn't be changed in place

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return conjugate(grad)


def conjugate(q: Tensor) -> Tensor:
    """torch multiplies slowly along an axis of four, which only a large tensor feels."""
    if is_traced(q) or q.numel() < _MANY_NUMBERS:
        return q * CONJUGATION.like(q)
    return _Conjugate.apply(q) if is_plainly_tracked(q) else entrywise_conjugate(q)


@replaceable
def entrywise_product(p: Tensor, q: Tensor) -> Tensor:
    pw, px, py, pz = p.unbind(-1)
    qw, qx, qy, qz = q.unbind(-1)
    w = pw * qw - px * qx - py * qy - pz * qz
    x = pw * qx + px * qw + py * qz - pz * qy
    y = pw * qy - px * qz + py * qw + pz * qx
    z = pw * qz + px * qy - py * qx + pz * qw
    return torch.stack((w, x, y, z), -1)


@replaceable
def entrywise_ABh(p: Tensor, q: Tensor) -> Tensor:
    return hamilton(p, conjugate(q))


@replaceable
def entrywise_AhB(p: Tensor, q: Tensor) -> Tensor:
    return hamilton(conjugate(p), q)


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
        grad_p = None if q is None else entrywise_ABh(grad, q)
        return grad_p, None if p is None else entrywise_AhB(p, grad)


def hamilton(p: Tensor, q: Tensor) -> Tensor:
    if is_plainly_tracked(p, q):
        return _Hamilton.apply(p, q)
    return entrywise_product(p, q)


@replaceable
def entrywise_modulus(q: Tensor) -> Tensor:
    return norm(q, (-1,)).squeeze(-1)


@replaceable
def modulus_gradient(q: Tensor, grad: Tensor) -> Tensor:
    return grad[..., None] * sign(q)


class _Modulus(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, q: Tensor) -> Tensor:
        ctx.save_for_backward(q)
        return entrywise_modulus(q).detach()  # a view couldn't be changed in place

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        (q,) = ctx.saved_tensors
        result = modulus_gradient(q, grad)
        if not (is_plainly_tracked(grad) and (flat := is_zero(q)[..., 0] & (grad == 0)).any()):
            return result
        # A loss such as |q|² is smooth at zero. There grad / |q| tends to the slope of grad in |q|.
        modulus_itself = GradientEdge(ctx, 0)
        (slope,) = torch.autograd.grad(
            grad, modulus_itself, flat.to(grad), retain_graph=True, allow_unused=True
        )
        return result if slope is None else result + (slope * flat)[..., None] * q


def modulus(q: Tensor) -> Tensor:
    # A copy, so that q may be changed in place afterwards, as in q /= abs(q).
    return _Modulus.apply(q.clone()) if is_plainly_tracked(q) else entrywise_modulus(q)


@in_float32
def _over(p: Tensor, q: Tensor) -> Tensor:
    """p q⁻¹, for a quaternion ``p`` or a real one ``(1,)``. An infinite q gives zero."""
    is_infinite = (q.isinf().any(-1) & ~q.isnan().any(-1))[..., None]
    q = torch.where(is_infinite, 1.0, q)
    scale = scale_of(q, (-1,))
    q = q / scale
    inverse = conjugate(q) / q.square().sum(-1, keepdim=True) * ~is_infinite
    return inverse * (p / scale) if p.shape[-1] == 1 else hamilton(p / scale, inverse)


@replaceable
def entrywise_quotient(p: Tensor, q: Tensor) -> Tensor:
    return _over(p, q)


@replaceable
def quotient_gradients(p: Tensor, q: Tensor, grad: Tensor) -> tuple[Tensor, Tensor]:
    """Those of p and q, in the shape of the quotient."""
    for_p = entrywise_quotient(grad, conjugate(q))
    return for_p, -entrywise_AhB(entrywise_quotient(p, q), for_p)


def quotient(p: Tensor, q: Tensor) -> Tensor:
    """p q⁻¹."""
    return shortcut(entrywise_quotient, lambda grad, p, q: quotient_gradients(p, q, grad), p, q)


@replaceable
def entrywise_reciprocal(q: Tensor) -> Tensor:
    return _over(q.new_ones(1), q)


def reciprocal(q: Tensor) -> Tensor:
    return shortcut(
        entrywise_reciprocal, lambda g, q: quotient_gradients(_ONE.like(q), q, g)[1:], q
    )


@in_float32
def phase(q: Tensor) -> Tensor:
    """``q / |q|``, and 1 where ``q`` is zero."""
    q = torch.where(is_zero(q), _ONE.like(q), q / scale_of(q, (-1,)))
    return q / q.square().sum(-1, keepdim=True).sqrt()


@replaceable
def entrywise_sign(q: Tensor) -> Tensor:
    return torch.where(is_zero(q), 0.0, phase(q))


@replaceable
@in_float32
def sign_gradient(q: Tensor, grad: Tensor) -> Tensor:
    unit = entrywise_sign(q)
    across = grad - unit * (unit * grad).sum(-1, keepdim=True)
    return divide_or_zero(across, entrywise_modulus(q)[..., None])


def sign(q: Tensor) -> Tensor:
    """``q / |q|``, and 0 where ``q`` is zero."""
    return shortcut(entrywise_sign, lambda grad, q: (sign_gradient(q, grad),), q)
