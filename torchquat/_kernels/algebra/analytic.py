"""exp, log and powers of quaternions, on the principal branch."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..runtime.backends import replaceable
from .entrywise import from_real, hamilton, reciprocal
from .scaling import norm


def _lift(
    q: Tensor, function: Callable[[Tensor], Tensor], derivative: Callable[[Tensor], Tensor]
) -> Tensor:
    """Apply a complex function in the plane that holds 1 and ``q``.

    A real ``q`` lies in every such plane, and takes that of 1 and i, as a complex number would.
    """
    dtype = q.dtype
    q = q.to(torch.promote_types(dtype, torch.float32))
    real, vector = q[..., :1], q[..., 1:]
    on_axis = (vector == 0).all(-1, keepdim=True)
    length = norm(torch.where(on_axis, 1.0, vector), (-1,))
    value = function(torch.complex(real, torch.where(on_axis, 0.0, length)))
    # On the axis Im f / |v| tends to f'; the term is zero, but its gradient is not.
    base = torch.where(on_axis, real, 1.0)
    slope = derivative(torch.complex(base, torch.zeros_like(base))).real
    slope = torch.where(slope.isfinite(), slope, 0.0)
    along_axis = vector * slope + torch.nn.functional.pad(value.imag, (0, 2))
    direction = vector / length
    lifted = torch.where(on_axis, along_axis, direction * value.imag)
    return torch.cat((value.real, lifted), -1).to(dtype)


@replaceable
def exp(q: Tensor) -> Tensor:
    return _lift(q, torch.exp, torch.exp)


def log(q: Tensor) -> Tensor:
    return _lift(q, torch.log, torch.reciprocal)


def sqrt(q: Tensor) -> Tensor:
    return _lift(q, torch.sqrt, lambda z: 0.5 * z.rsqrt())


def real_power(q: Tensor, exponent: Tensor) -> Tensor:
    p = exponent.unsqueeze(-1)
    q = q.expand(torch.broadcast_shapes(q.shape, p.shape))

    def power(z: Tensor) -> Tensor:
        # Complex pow takes a logarithm, which makes NaN of the values at zero.
        at_zero = z == 0
        limit = torch.zeros_like(z.real) ** p.detach()
        return torch.where(at_zero, limit, torch.where(at_zero, 1.0, z) ** p)

    return _lift(q, power, lambda z: p * torch.where(z == 0, 1.0, z) ** (p - 1) * (z != 0))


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
