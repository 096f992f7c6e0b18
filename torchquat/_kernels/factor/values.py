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
from ..runtime.derivatives import with_derivatives
from ..runtime.failures import may_hold
from ..runtime.internals import in_forward_mode, in_func_transform
from ..runtime.refusals import without_derivative
from .repeats import gaps, sums, vanishes

_AT_A_REPEAT = (
    "the second derivative isn't implemented where singular values or eigenvalues that the loss "
    "depends on repeat, or singular values vanish; write the loss with norms or products, or "
    "perturb the matrix"
)


def _is_constant_at(places: Tensor, g: Tensor, a: Tensor) -> bool:
    """Only the graph of the backward pass can tell."""
    if in_forward_mode():
        return False
    if not g.requires_grad:
        return True
    if in_func_transform():
        return False
    weights = places * torch.linspace(1, 2, g.shape[-1], dtype=g.dtype, device=g.device).sqrt()
    (change,) = torch.autograd.grad(g, a, weights, retain_graph=True, allow_unused=True)
    return change is None or not change.any()


def _divided(rise: Tensor, run: Tensor, values: Tensor, g: Tensor, a: Tensor) -> Tensor:
    """``rise / run`` for pairs of values ``(..., k, k)``, with its limit where they coincide."""
    coincide = vanishes(run, values)
    if (
        not a.is_meta
        and may_hold(coincide)
        and (may_hold(coincide & (rise != 0)) or not _is_constant_at(coincide.any(-1), g, a))
    ):
        raise NotImplementedError(_AT_A_REPEAT)
    return torch.where(coincide, 0.0, rise / torch.where(coincide, 1.0, run))[..., None]


def _slopes(u: Tensor, change: Tensor, vh: Tensor) -> Tensor:
    """The real diagonal of Uᴴ E V."""
    return (matmul_AhB(u, change) * vh).sum((-2, -1))


def _curvature(saved: Any, change: Tensor) -> Tensor:
    """The change of U diag(g) Vᴴ along a change of A. As a Hessian, it is its own transpose."""
    a, g, u, s, vh, singular = saved
    if s.numel() == 0:
        return torch.zeros_like(change)
    left = matmul_AhB(u, change)
    p = matmul_ABh(left, vh)
    middle = (p + adjoint(p)) / 2 * _divided(g[..., None, :] - g[..., None], gaps(s), s, g, a)
    if not singular:
        return chain(u, middle, vh)
    mirrored = _divided(sums(g), sums(s), s, g, a)
    middle, slopes = middle + (p - adjoint(p)) / 2 * mirrored, diagonal(mirrored)
    outside = matmul((matmul_ABh(change, vh) - matmul(u, p)) * slopes[..., None, :, :], vh)
    return chain(u, middle, vh) + outside + matmul(u, (left - matmul(p, vh)) * slopes[..., None])


class _Gradient:
    """U diag(g) Vᴴ, as a function of A and g."""

    @staticmethod
    def forward(a: Tensor, g: Tensor, u: Tensor, s: Tensor, vh: Tensor, singular: bool) -> Tensor:
        return matmul(u * g[..., None, :, None], vh)

    @staticmethod
    def save(inputs: tuple[Any, ...], output: Tensor) -> tuple[Any, Any]:
        return inputs[:-1], inputs[-1:]

    @staticmethod
    def backward(needed: Any, saved: Any, change: Tensor) -> tuple[Tensor | None, ...]:
        _, _, u, _, vh, _ = saved
        for_a = _curvature(saved, change) if needed[0] else None
        return for_a, _slopes(u, change, vh), None, None, None, None

    @staticmethod
    def tangent(saved: Any, along_a: Tensor, along_g: Tensor, *_: Any) -> Tensor:
        result = _Gradient.forward(saved[0], along_g, *saved[2:])
        return result + _curvature(saved, along_a) if may_hold(along_a != 0) else result


_gradient = with_derivatives(_Gradient)


class _Values:
    """It passes its gradient on to a ``listener`` as well."""

    @staticmethod
    def forward(
        a: Tensor, u: Tensor, values: Tensor, vh: Tensor, listener: Tensor, singular: bool
    ) -> Tensor:
        return values.clone()

    @staticmethod
    def save(inputs: tuple[Any, ...], output: Tensor) -> tuple[Any, Any]:
        return inputs[:4], inputs[-1:]

    @staticmethod
    def backward(needed: Any, saved: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        return _gradient(saved[0], g, *saved[1:]), None, None, None, g.detach(), None

    @staticmethod
    def tangent(saved: Any, change: Tensor, *_: Any) -> Tensor:
        """Its own derivative goes through the vectors, and knows nothing of the loss."""
        _, u, s, vh, singular = saved
        if s.numel() and may_hold(vanishes(gaps(s), s) | (vanishes(sums(s), s) & singular)):
            u = without_derivative(u, u, _AT_A_REPEAT)
        return _slopes(u, change, vh)


_values = with_derivatives(_Values)


def as_singular_values_of(
    a: Tensor, u: Tensor, values: Tensor, vh: Tensor, listener: Tensor
) -> Tensor:
    return _values(a, u, values, vh, listener, True)


def as_eigenvalues_of(a: Tensor, values: Tensor, vectors: Tensor, listener: Tensor) -> Tensor:
    return _values(a, vectors, values, adjoint(vectors), listener, False)
