"""A complex function as a function of quaternions, and its gradient.

Write q = w + v and z = w + |v| i. Then f(q) = Re f(z) + Im f(z) v / |v|, which lies in the plane of
1 and q. A real q lies in every such plane, and takes that of 1 and i, as a complex number would.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..runtime.backends import replaceable
from ..runtime.constants import Constant
from .entrywise import is_zero
from .scaling import norm

_UNIT_I = Constant([1, 0, 0])

Function = Callable[[Tensor], Tensor]


@replaceable
def to_plane(q: Tensor) -> Tensor:
    """z, as its real and imaginary parts ``(..., 2)``. So are the complex numbers below."""
    real, vector = q[..., :1], q[..., 1:]
    on_axis = is_zero(vector)
    length = norm(torch.where(on_axis, 1.0, vector), (-1,))
    # On the axis x is zero, but carries the derivative along a cut. x − x clears the sign of a
    # zero; x + 0 would too, but the compiler drops that.
    x = vector[..., :1]
    return torch.cat((real, torch.where(on_axis, x - x.detach(), length)), -1)


def _direction(q: Tensor, z: Tensor) -> Tensor:
    on_axis = z[..., 1:] == 0
    return torch.where(on_axis, _UNIT_I.like(q), q[..., 1:] / torch.where(on_axis, 1.0, z[..., 1:]))


def _along(direction: Tensor, size: Tensor) -> Tensor:
    """A size that isn't finite leaves the components that are zero as they are."""
    return direction * torch.where((direction == 0) & ~size.isfinite(), 0.0, size)


@replaceable
def from_plane(q: Tensor, z: Tensor, value: Tensor) -> Tensor:
    """f(q), from the ``value`` f(z)."""
    return torch.cat((value[..., :1], _along(_direction(q, z), value[..., 1:])), -1)


@replaceable
def gradient_from_plane(q: Tensor, z: Tensor, value: Tensor, slope: Tensor, grad: Tensor) -> Tensor:
    """The gradient of q from that of f(q), given f(z) and the conjugate ``slope`` of f′(z).

    The part of ``grad`` in the plane is multiplied by the slope, as for complex numbers. The rest
    turns the plane, and is multiplied by Im f(z) / |v|.
    """
    direction, (a, b) = _direction(q, z), slope.split(1, -1)
    length, height = z[..., 1:], value[..., 1:]
    real, inside = grad[..., :1], (grad[..., 1:] * direction).sum(-1, keepdim=True)
    # That ratio tends to f′ at the axis. On a branch cut it has no limit, and counts as zero.
    limits, on_axis = torch.finfo(q.dtype), length == 0
    # The limit is also the more accurate wherever it gives the height up to underflow.
    gap = (height - a * length).abs() / limits.tiny
    allowed = torch.where(on_axis, 1 / limits.eps, 16 * limits.eps * (1 + value[..., :1].abs()))
    stretch = torch.where(gap >= allowed, torch.where(on_axis, 0.0, height / length), a)
    outside = _along(grad[..., 1:] - direction * inside, stretch)
    return torch.cat(
        (real * a - inside * b, outside + _along(direction, real * b + inside * a)), -1
    )


def _as_parts(z: Tensor) -> Tensor:
    return torch.view_as_real(z.resolve_conj())


def in_plane(q: Tensor, function: Function) -> Tensor:
    z = to_plane(q)
    return from_plane(q, z, _as_parts(function(torch.view_as_complex(z.contiguous()))))


def gradient_in_plane(q: Tensor, function: Function, grad: Tensor) -> Tensor:
    """The gradient of ``in_plane``. torch knows the derivative of the complex function."""
    z = to_plane(q)
    with torch.enable_grad():
        point = torch.view_as_complex(z.contiguous()).detach().requires_grad_()
        value = function(point)
        (slope,) = torch.autograd.grad(value, point, value.new_ones(()).expand_as(value))
    return gradient_from_plane(q, z, _as_parts(value.detach()), _as_parts(slope), grad)
