"""Trigonometric and hyperbolic functions of quaternions, and their principal inverses.

Each is torch's complex function in the plane of 1 and q. What is written out here is its expansion
for q = w + v near the real axis, which ``lift`` needs for the higher derivatives.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..runtime.tracing import is_tracked
from .analytic import EXP_SERIES, TERMS, lift, series
from .complex_plane import Function
from .entrywise import from_real, hamilton, in_float32, modulus, quotient

_CIRCULAR, _HYPERBOLIC = -1, 1


def _wave(value: Tensor | float, slope: Tensor | float, sign: int, v: Tensor) -> Tensor:
    """y(v) for y″ = sign · y, from y(0) and y′(0)."""
    terms = enumerate(EXP_SERIES)
    even_and_odd = series(v, [sign ** (n // 2) * coefficient for n, coefficient in terms])
    return torch.cat((value * even_and_odd[..., :1], slope * even_and_odd[..., 1:]), -1)


def _sinusoid(function: Function, slope: Function, sign: int) -> Function:
    def expansion(w: Tensor, v: Tensor) -> Tensor:
        return _wave(function(w), slope(w), sign, v)

    return in_float32(lambda q: lift(q, function, lambda w: function(w).isfinite(), expansion))


sin = _sinusoid(torch.sin, torch.cos, _CIRCULAR)
cos = _sinusoid(torch.cos, lambda w: -w.sin(), _CIRCULAR)
sinh = _sinusoid(torch.sinh, torch.cosh, _HYPERBOLIC)
cosh = _sinusoid(torch.cosh, torch.sinh, _HYPERBOLIC)


def _tangent(function: Function, sign: int) -> Function:
    def expansion(w: Tensor, v: Tensor) -> Tensor:
        t = function(w)  # sine over cosine, each divided by the cosine of w
        return quotient(_wave(t, 1.0, sign, v), _wave(1.0, sign * t, sign, v))

    return in_float32(lambda q: lift(q, function, lambda w: function(w).isfinite(), expansion))


tan = _tangent(torch.tan, _CIRCULAR)
tanh = _tangent(torch.tanh, _HYPERBOLIC)


def _complex_sigmoid(z: Tensor) -> Tensor:
    """With an exponential of modulus at most 1. torch's overflows on the left."""
    is_left = z.real < 0
    small = torch.where(is_left, z, -z).exp()
    return torch.where(is_left, small, 1.0) / (1 + small)


@in_float32
def sigmoid(q: Tensor) -> Tensor:
    def expansion(w: Tensor, v: Tensor) -> Tensor:
        grown = w.sigmoid() * series(v, EXP_SERIES)
        return quotient(grown, grown + from_real((-w[..., 0]).sigmoid()))

    return lift(q, _complex_sigmoid, torch.isfinite, expansion, kind="sigmoid")


def _beside_cut(z: Tensor) -> Tensor:
    """torch's derivatives drop the sign of a zero part, which tells the side of a cut."""
    if not is_tracked(z):
        return z
    is_far, x = z.detach().abs()[..., None] > 1, torch.view_as_real(z)
    nudge = torch.full_like(x, torch.finfo(x.dtype).tiny).copysign(x.detach())
    return torch.view_as_complex(torch.where(is_far & (x == 0), x + nudge, x))


def _inverse(
    function: Function, root: Function, radius: Function, *, sign: int, bend: int, power: float
) -> Function:
    """A function whose derivative is sign · P^power, for P(w) = root(w)² = ±1 + bend · w²."""

    def expansion(w: Tensor, v: Tensor) -> Tensor:
        # In steps t of the radius, P(w + t) / P(w) = 1 + α t + β t², and nothing overflows.
        step, size = radius(w.detach()), root(w)
        ratio = step / size
        alpha, beta = 2 * bend * (w / size) * ratio, bend * ratio**2
        # The derivative g solves P g′ = power · P′ g, which gives each coefficient from two others.
        before, term = torch.zeros_like(w), sign * ratio * size ** (2 * power + 1)
        coefficients = [function(w)]
        for n in range(1, TERMS):
            coefficients.append(term / n)
            after = ((power - n + 1) * alpha * term + (2 * power - n + 2) * beta * before) / n
            before, term = term, after
        return series(v / step, coefficients)

    def in_plane(z: Tensor) -> Tensor:
        return function(_beside_cut(z))

    regular = 2.0 if function is torch.acosh else 0.5
    return in_float32(lambda q: lift(q, in_plane, radius, expansion, regular))


def _distance_to_i(w: Tensor) -> Tensor:
    return torch.hypot(w, torch.ones_like(w))


def _margin_to_one(w: Tensor) -> Tensor:
    return 1 - w.abs()


def _circle_root(w: Tensor) -> Tensor:
    return ((1 - w) * (1 + w)).sqrt()


def _hyperbola_root(w: Tensor) -> Tensor:
    return (w - 1).sqrt() * (w + 1).sqrt()


asin = _inverse(torch.asin, _circle_root, _margin_to_one, sign=1, bend=-1, power=-0.5)
acos = _inverse(torch.acos, _circle_root, _margin_to_one, sign=-1, bend=-1, power=-0.5)
atan = _inverse(torch.atan, _distance_to_i, _distance_to_i, sign=1, bend=1, power=-1)
asinh = _inverse(torch.asinh, _distance_to_i, _distance_to_i, sign=1, bend=1, power=-0.5)
acosh = _inverse(torch.acosh, _hyperbola_root, lambda w: w - 1, sign=1, bend=1, power=-0.5)
atanh = _inverse(torch.atanh, _circle_root, _margin_to_one, sign=1, bend=-1, power=-1)


def _sinc(x: Tensor, size: Tensor, one: Tensor, multiply: Any, sine_over: Function) -> Tensor:
    """By its series near zero, where the quotient's derivatives cancel."""
    is_small = math.pi * size < 0.1
    small, large = torch.where(is_small, math.pi * x, 0.0), torch.where(is_small, one, math.pi * x)
    square, near = multiply(small, small), one
    for n in range(TERMS, 0, -2):
        near = one - multiply(near, square) * (1 / (n * (n + 1)))
    return torch.where(is_small, near, sine_over(large))


def _complex_sinc(z: Tensor) -> Tensor:
    return _sinc(z, z.detach().abs(), z.new_ones(()), torch.mul, lambda z: z.sin() / z)


@in_float32
def sinc(q: Tensor) -> Tensor:
    """sin(π q) / (π q)."""

    def expansion(w: Tensor, v: Tensor) -> Tensor:
        q = torch.cat((w, v), -1)
        size, one = modulus(q.detach())[..., None], from_real(q.new_ones(()))
        return _sinc(q, size, one, hamilton, lambda q: quotient(sin(q), q))

    return lift(q, _complex_sinc, torch.isfinite, expansion)
