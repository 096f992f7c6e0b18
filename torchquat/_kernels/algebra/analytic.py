"""exp, log and powers of quaternions, on the principal branch."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..runtime.backends import replaceable
from ..runtime.tracing import is_tracked
from .entrywise import from_real, hamilton, in_float32, is_zero, reciprocal
from .scaling import norm

# Within this share of its radius, a series of so many terms is exact to rounding in float64.
_NEAR = 0.01
_TERMS = 10


def _in_plane(q: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply a complex function in the plane that holds 1 and ``q``.

    A real ``q`` lies in every such plane, and takes that of 1 and i, as a complex number would.
    """
    real, vector = q[..., :1], q[..., 1:]
    on_axis = is_zero(vector)
    length = norm(torch.where(on_axis, 1.0, vector), (-1,))
    value = function(torch.complex(real, torch.where(on_axis, 0.0, length)))
    along_i = torch.nn.functional.pad(value.imag, (0, 2))
    return torch.cat((value.real, torch.where(on_axis, along_i, vector / length * value.imag)), -1)


def _series(u: Tensor, coefficients: Sequence[Tensor | float]) -> Tensor:
    """Σ aₙ uⁿ for a pure ``u`` ``(..., 3)``, whose square is −|u|²."""
    square = -u.square().sum(-1, keepdim=True)
    even = odd = torch.zeros_like(square)
    for n in reversed(range(0, len(coefficients), 2)):
        even, odd = even * square + coefficients[n], odd * square + coefficients[n + 1]
    return torch.cat((even, odd * u), -1)


def _lift(
    q: Tensor,
    function: Callable[[Tensor], Tensor],
    radius: Callable[[Tensor], Tensor | float],
    expansion: Callable[[Tensor, Tensor], Tensor],
) -> Tensor:
    """``_in_plane``, with derivatives of every order at the real axis, where |v| has none.

    There the value is ``expansion(w, v)``, which is good for |v| well below ``radius(w)``.
    """
    if not is_tracked(q):
        return _in_plane(q, function)
    real, vector = q[..., :1], q[..., 1:]
    is_near = norm(vector.detach(), (-1,)) < _NEAR * radius(real.detach())
    # Each branch gets harmless input where it isn't taken, or its NaN would reach the gradient.
    near = expansion(torch.where(is_near, real, 1.0), torch.where(is_near, vector, 0.0))
    return torch.where(is_near, near, _in_plane(torch.where(is_near, 1.0, q), function))


@replaceable
@in_float32
def exp(q: Tensor) -> Tensor:
    coefficients = [1 / math.factorial(n) for n in range(_TERMS)]
    return _lift(
        q, torch.exp, lambda w: w.exp().isfinite(), lambda w, v: w.exp() * _series(v, coefficients)
    )


@in_float32
def log(q: Tensor) -> Tensor:
    coefficients = [(-1) ** (n + 1) / n for n in range(1, _TERMS)]
    return _lift(
        q,
        torch.log,
        lambda w: w.nan_to_num(posinf=0),
        lambda w, v: _series(v / w, [w.log(), *coefficients]),
    )


def _binomial_series(w: Tensor, v: Tensor, p: Tensor | float) -> Tensor:
    coefficients: list[Tensor | float] = [1.0]
    for n in range(1, _TERMS):
        coefficients.append(coefficients[-1] * (p - n + 1) / n)
    return w**p * _series(v / w, coefficients)


@in_float32
def sqrt(q: Tensor) -> Tensor:
    return _lift(
        q, torch.sqrt, lambda w: w.nan_to_num(posinf=0), lambda w, v: _binomial_series(w, v, 0.5)
    )


@in_float32
def real_power(q: Tensor, exponent: Tensor) -> Tensor:
    p = exponent.unsqueeze(-1)
    q, fixed = q.expand(torch.broadcast_shapes(q.shape, p.shape)), p.detach()

    def power(z: Tensor) -> Tensor:
        # Complex pow takes a logarithm, which makes NaN of the values at zero.
        at_zero = z == 0
        limit = torch.zeros_like(z.real) ** fixed
        return torch.where(at_zero, limit, torch.where(at_zero, 1.0, z) ** p)

    def radius(w: Tensor) -> Tensor:
        has_no_cut = (fixed == fixed.round()) & (not p.requires_grad)
        return torch.where(has_no_cut, w.abs(), w).nan_to_num(posinf=0) / (1 + fixed.abs())

    result = _lift(q, power, radius, lambda w, v: _binomial_series(w, v, p))
    if is_tracked(q):  # at zero, these two powers alone have a first or second derivative
        zero = torch.where(is_zero(q), q, 0.0)
        result = result + zero * (fixed == 1) + hamilton(zero, zero) * (fixed == 2)
    return result


@in_float32
def quaternion_power(q: Tensor, p: Tensor) -> Tensor:
    """exp(log(q) p). Zero to a power with a positive real part is 0, and to the power 0 it is 1."""
    vanishes = is_zero(q) & (p[..., :1] > 0)
    base = torch.where(
        vanishes | (is_zero(q) & is_zero(p)), from_real(torch.ones_like(q[..., 0])), q
    )
    return torch.where(vanishes, 0.0, exp(hamilton(log(base), p)))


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
