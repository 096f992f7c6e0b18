"""Singular values and Hermitian eigenvalues as functions of the matrix, with second derivatives.

Through the vectors, a second derivative would divide rounding by rounding wherever values repeat.
Lewis and Sendov's formula has divided differences of the loss's gradient g instead. Their limit at
a repeat is zero if g is constant there, as for the nuclear norm, and otherwise it is refused.
"""

from typing import Any

import torch
from torch import Tensor

from ..algebra.matrices import adjoint, diagonal
from ..algebra.product import chain, matmul, matmul_ABh, matmul_AhB
from ..runtime.internals import in_func_transform
from ..runtime.tracing import is_tracked


def _is_constant_at(places: Tensor, g: Tensor, a: Tensor) -> bool:
    if not g.requires_grad:
        return True
    if in_func_transform():
        return False
    weights = places * torch.linspace(1, 2, g.shape[-1], dtype=g.dtype, device=g.device).sqrt()
    (change,) = torch.autograd.grad(g, a, weights, retain_graph=True, allow_unused=True)
    return change is None or not change.any()


def _divided(rise: Tensor, run: Tensor, values: Tensor, g: Tensor, a: Tensor) -> Tensor:
    """``rise / run`` for pairs of values ``(..., k, k)``, with its limit where they coincide."""
    eps = torch.finfo(values.dtype).eps
    size = values.detach().abs().amax(-1, keepdim=True)[..., None]
    coincide = run.abs() <= 16 * values.shape[-1] ** 0.5 * eps * size
    if not a.is_meta and torch.func.debug_unwrap(coincide).any():
        has_kink = torch.func.debug_unwrap(coincide & (rise != 0)).any()
        if has_kink or not _is_constant_at(coincide.any(-1), g, a):
            raise RuntimeError(
                "the second derivative isn't implemented where singular values or eigenvalues that "
                "the loss depends on repeat, or singular values vanish; write the loss with norms "
                "or products, or perturb the matrix"
            )
    return torch.where(coincide, 0.0, rise / torch.where(coincide, 1.0, run))[..., None]


class _Gradient(torch.autograd.Function):
    """U diag(g) Vᴴ, as a function of A and g."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        a: Tensor, g: Tensor, u: Tensor, values: Tensor, vh: Tensor, singular: bool
    ) -> Tensor:
        return matmul(u * g[..., None, :, None], vh)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:5])
        ctx.singular = inputs[5]

    @staticmethod
    def backward(ctx: Any, change: Tensor) -> tuple[Tensor | None, ...]:
        a, g, u, s, vh = ctx.saved_tensors
        left, right = matmul_AhB(u, change), matmul_ABh(change, vh)
        p = matmul_ABh(left, vh)
        if not ctx.needs_input_grad[0] or s.numel() == 0:
            return None, diagonal(p)[..., 0], None, None, None, None
        eye = torch.eye(s.shape[-1], dtype=torch.bool, device=s.device)
        gaps = (s[..., None] - s[..., None, :]).masked_fill(eye, torch.inf)
        middle = (p + adjoint(p)) / 2 * _divided(g[..., None] - g[..., None, :], gaps, s, g, a)
        outside: Tensor | float = 0.0
        if ctx.singular:
            # Each singular value is also an eigenvalue −σ of [[0, A], [Aᴴ, 0]].
            mirrored = _divided(
                g[..., None] + g[..., None, :], s[..., None] + s[..., None, :], s, g, a
            )
            middle = middle + (p - adjoint(p)) / 2 * mirrored
            slopes = diagonal(mirrored)
            outside = matmul((right - matmul(u, p)) * slopes[..., None, :, :], vh)
            outside = outside + matmul(u, (left - matmul(p, vh)) * slopes[..., None])
        return chain(u, middle, vh) + outside, diagonal(p)[..., 0], None, None, None, None


class _Values(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor, u: Tensor, values: Tensor, vh: Tensor, singular: bool) -> Tensor:
        return values.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:4])
        ctx.singular = inputs[4]

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        a, *factors = ctx.saved_tensors
        return _Gradient.apply(a, g, *factors, ctx.singular), None, None, None, None


def as_singular_values_of(a: Tensor, u: Tensor, values: Tensor, vh: Tensor) -> Tensor:
    k = values.shape[-1]
    return _Values.apply(a, u[..., :k, :], values, vh[..., :k, :, :], True)


def as_eigenvalues_of(a: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
    return _Values.apply(a, vectors, values, adjoint(vectors), False)


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(grad: Tensor, reason: str) -> Tensor:
        return grad.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str], output: Tensor) -> None:
        ctx.reason = inputs[1]

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> Any:
        raise RuntimeError(f"the second derivative isn't implemented {ctx.reason}")


class _FirstOrderOnly(_Refusal):
    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _Refusal.apply(grad, ctx.reason), None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, _: None) -> Tensor:
        return _Refusal.apply(change, ctx.reason)


def first_order_only(a: Tensor, reason: str) -> Tensor:
    """A copy of ``a``, whose derivative raises if it is differentiated."""
    return _FirstOrderOnly.apply(a, reason)


class _NoDerivative(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor, value: Tensor, reason: str) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, str], output: Tensor) -> None:
        ctx.reason = inputs[2]

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> Any:
        raise NotImplementedError(ctx.reason)


def without_derivative(a: Tensor, value: Tensor, reason: str) -> Tensor:
    """``value`` as a function of ``a`` that raises if it is differentiated, and isn't just zero."""
    return _NoDerivative.apply(a, value, reason) if is_tracked(a) else value
