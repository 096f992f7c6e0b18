"""Exponentials, logarithms and powers of quaternions, on the principal branch."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from ..runtime.backends import replaceable
from ..runtime.hosting import hosted
from ..runtime.shortcuts import shortcut
from ..runtime.tracing import is_tracked
from .complex_plane import (
    Function,
    from_plane,
    gradient_from_plane,
    gradient_in_plane,
    in_plane,
    to_plane,
)
from .entrywise import entrywise_modulus, from_real, hamilton, in_float32, is_zero, reciprocal
from .scaling import norm

# Within this share of its radius, a series of so many terms is exact to rounding in float64.
_NEAR = 0.01
TERMS = 10
EXP_SERIES = [1 / math.factorial(n) for n in range(TERMS)]

# What a back end may know a function by. A number is the exponent of a power.
Kind = Literal["exp", "log", "sigmoid"] | float | None


def series(u: Tensor, coefficients: Sequence[Tensor | float]) -> Tensor:
    """Σ aₙ uⁿ for a pure ``u`` ``(..., 3)``, whose square is −|u|²."""
    square = -u.square().sum(-1, keepdim=True)
    even = odd = torch.zeros_like(square)
    for n in reversed(range(0, len(coefficients), 2)):
        even, odd = even * square + coefficients[n], odd * square + coefficients[n + 1]
    return torch.cat((even, odd * u), -1)


def _smooth(
    q: Tensor, function: Function, radius: Function, expansion: Any, regular: float
) -> Tensor:
    """``in_plane``, with derivatives of every order at the real axis, where |v| has none."""
    real, vector = q[..., :1], q[..., 1:]
    reach = (_NEAR * radius(real.detach())).nan_to_num(posinf=0)
    is_near = norm(vector.detach(), (-1,)) < reach
    # Each branch gets harmless input where it isn't taken, or its NaN would reach the gradient.
    near = expansion(torch.where(is_near, real, regular), torch.where(is_near, vector, 0.0))
    return torch.where(is_near, near, in_plane(torch.where(is_near, regular, q), function))


@replaceable
def elementary(q: Tensor, function: Function, kind: Kind) -> Tensor:
    return in_plane(q, function)


def gradient_of_any_size(q: Tensor, function: Function, kind: Kind, grad: Tensor) -> Tensor:
    """A power may leave the range of numbers where its gradient doesn't, but not at modulus 1."""
    if not isinstance(kind, float):
        return gradient_in_plane(q, function, grad)
    size = entrywise_modulus(q)[..., None]
    size = torch.where((size > 0) & size.isfinite(), size, 1.0)
    return gradient_in_plane(q / size, function, grad) * size ** (kind - 1)


@replaceable
def elementary_gradient(q: Tensor, function: Function, kind: Kind, grad: Tensor) -> Tensor:
    return gradient_of_any_size(q, function, kind, grad)


@hosted
def lift(
    q: Tensor,
    function: Function,
    radius: Function,
    expansion: Callable[[Tensor, Tensor], Tensor],
    regular: float = 1.0,
    kind: Kind = None,
) -> Tensor:
    """The complex ``function`` on quaternions.

    Higher derivatives need ``expansion(w, v)``, which is the value for |v| well below
    ``radius(w)``, and a real number ``regular`` at which the function is smooth.
    """

    def formula(q: Tensor) -> Tensor:
        if is_tracked(q):
            return _smooth(q, function, radius, expansion, regular)
        return elementary(q, function, kind)

    return shortcut(formula, lambda grad, q: (elementary_gradient(q, function, kind, grad),), q)


def _exp_is_finite(w: Tensor) -> Tensor:
    return w.exp().isfinite()


@in_float32
def exp(q: Tensor) -> Tensor:
    return lift(
        q, torch.exp, _exp_is_finite, lambda w, v: w.exp() * series(v, EXP_SERIES), kind="exp"
    )


@in_float32
def expm1(q: Tensor) -> Tensor:
    def expansion(w: Tensor, v: Tensor) -> Tensor:
        return from_real(w[..., 0].expm1()) + w.exp() * series(v, [0.0, *EXP_SERIES[1:]])

    return lift(q, torch.expm1, _exp_is_finite, expansion)


@in_float32
def exp2(q: Tensor) -> Tensor:
    return lift(
        q,
        torch.exp2,
        lambda w: w.exp2().isfinite(),
        lambda w, v: w.exp2() * series(math.log(2) * v, EXP_SERIES),
    )


def _log_series(value: Tensor, u: Tensor) -> Tensor:
    """value + log(1 + u)."""
    return series(u, [value, *((-1) ** (n + 1) / n for n in range(1, TERMS))])


@in_float32
def log(q: Tensor) -> Tensor:
    return lift(q, torch.log, lambda w: w, lambda w, v: _log_series(w.log(), v / w), kind="log")


@in_float32
def log1p(q: Tensor) -> Tensor:
    return lift(
        q,
        torch.log1p,
        lambda w: 1 + w,
        lambda w, v: _log_series(w.log1p(), v / (1 + w)),
    )


@in_float32
def log2(q: Tensor) -> Tensor:
    return log(q) / math.log(2)


@in_float32
def log10(q: Tensor) -> Tensor:
    return log(q) / math.log(10)


def _binomial_series(w: Tensor, v: Tensor, p: Tensor | float) -> Tensor:
    coefficients: list[Tensor | float] = [1.0]
    for n in range(1, TERMS):
        coefficients.append(coefficients[-1] * (p - n + 1) / n)
    return w**p * series(v / w, coefficients)


@in_float32
def sqrt(q: Tensor) -> Tensor:
    return lift(q, torch.sqrt, lambda w: w, lambda w, v: _binomial_series(w, v, 0.5), kind=0.5)


@in_float32
def rsqrt(q: Tensor) -> Tensor:
    return lift(q, torch.rsqrt, lambda w: w, lambda w, v: _binomial_series(w, v, -0.5), kind=-0.5)


def _complex_power(z: Tensor, p: Any, limit: Any) -> Tensor:
    """Complex pow takes a logarithm, which makes NaN of the ``limit`` at zero."""
    at_zero = z == 0
    return torch.where(at_zero, limit, torch.where(at_zero, 1.0, z) ** p)


def fractional_power(q: Tensor, p: float) -> Tensor:
    """For a finite ``p`` that is no integer."""

    def power(z: Tensor) -> Tensor:
        return _complex_power(z, p, 0.0 if p > 0 else math.inf)

    def radius(w: Tensor) -> Tensor:
        return w / (1 + abs(p))

    expansion = functools.partial(_binomial_series, p=p)
    return in_float32(lambda q: lift(q, power, radius, expansion, kind=p))(q)


def _fixed_power(q: Tensor, p: Tensor) -> Tensor:
    """For an exponent without a derivative."""

    def power(z: Tensor) -> Tensor:
        return _complex_power(z, p[..., 0], torch.zeros_like(z.real) ** p[..., 0])

    def radius(w: Tensor) -> Tensor:  # an integer power is smooth on the negative axis too
        return torch.where(p == p.round(), w.abs(), w) / (1 + p.abs())

    if not is_tracked(q):
        return in_plane(q, power)
    result = _smooth(q, power, radius, functools.partial(_binomial_series, p=p), 1.0)
    zero = torch.where(is_zero(q), q, 0.0)  # there, two powers alone have a derivative or two
    return result + zero * (p == 1) + hamilton(zero, zero) * (p == 2)


def _real_power(q: Tensor, p: Tensor) -> Tensor:
    """qᵖ exp(δ log q), where δ is zero, and carries the derivatives of p."""
    q, fixed = q.expand(torch.broadcast_shapes(q.shape, p.shape)), p.detach()
    result = _fixed_power(q, fixed)
    if not is_tracked(p):
        return result
    is_usual = (q.isfinite() & result.isfinite()).all(-1, keepdim=True) & fixed.isfinite()
    is_usual = is_usual & ~is_zero(q)
    exponent = log(torch.where(is_usual, q, 1.0)) * torch.where(is_usual, p - fixed, 0.0)
    return result + hamilton(torch.where(is_usual, result, 0.0), expm1(exponent))


def _real_power_gradients(grad: Tensor, q: Tensor, p: Tensor) -> tuple[Tensor, Tensor | None]:
    """In polar form, whose real functions torch vectorizes.

    It takes zᵖ / |z|ᵖ⁻¹, since the power may leave the range of numbers where the gradient doesn't.
    """
    q = q.expand(grad.shape)
    z = to_plane(q)
    w, length = (part.contiguous() for part in z.split(1, -1))
    # zᵖ = (−1)ᵖ (−z)ᵖ has a small angle near the negative axis, and so an accurate sine.
    side = torch.where((p == p.round()) & (w < 0), -1.0, 1.0).to(q.dtype)
    sign = torch.where(p % 2 == 0, 1.0, side)
    radius = torch.hypot(w, length)
    at_zero = radius == 0
    radius.masked_fill_(at_zero, 1)
    angle = torch.atan2(side * length, side * w).masked_fill_(at_zero, 0)

    def from_polar(size: Tensor, angle: Tensor) -> Tensor:
        return torch.cat((size * angle.cos(), size * angle.sin()), -1)

    value = from_polar(sign * radius, p * angle)
    slope = from_polar(sign * side * p, (1 - p) * angle)
    growth = (radius ** (p - 1)).masked_fill_((at_zero & (p != 1)) | (p == 0), 0)
    for_q = gradient_from_plane(q, z, value, slope, grad) * growth
    if not p.requires_grad:
        return for_q, None
    logarithm = torch.complex(radius.log(), torch.where(side < 0, angle + math.pi, angle))
    rate = torch.view_as_complex(from_polar(sign * radius**p, p * angle)) * logarithm[..., 0]
    for_p = (grad * from_plane(q, z, torch.view_as_real(rate))).sum(-1, keepdim=True)
    return for_q, for_p.masked_fill(at_zero, 0)


@hosted
@in_float32
def real_power(q: Tensor, exponent: Tensor) -> Tensor:
    return shortcut(_real_power, _real_power_gradients, q, exponent.unsqueeze(-1))


def _quaternion_power(q: Tensor, p: Tensor) -> Tensor:
    vanishes = is_zero(q) & (p[..., :1] > 0)
    base = torch.where(
        vanishes | (is_zero(q) & is_zero(p)), from_real(torch.ones_like(q[..., 0])), q
    )
    return torch.where(vanishes, 0.0, exp(hamilton(log(base), p)))


@in_float32
def quaternion_power(q: Tensor, p: Tensor) -> Tensor:
    """exp(log(q) p). Zero to a power with a positive real part is 0, and to the power 0 it is 1."""
    return shortcut(_quaternion_power, None, q, p)


def repeated_product(
    base: Tensor, count: int, multiply: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """The product of ``count`` ≥ 1 copies of ``base``, by squaring."""
    result = base.clone()
    for bit in bin(count)[3:]:
        result = multiply(result, result)
        if bit == "1":
            result = multiply(result, base)
    return result


def integer_power(q: Tensor, exponent: int) -> Tensor:
    if exponent == 0:
        return from_real(q[..., 0] ** 0)
    return repeated_product(q if exponent > 0 else reciprocal(q), abs(exponent), hamilton)
