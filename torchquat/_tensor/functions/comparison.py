"""Equality, closeness, finiteness and truth, each of whole quaternions."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._kernels.algebra.entrywise import modulus
from ..compiling import traceable
from ..core import QuaternionTensor
from ..dispatch import forwards, implements
from ..operands import Operand, is_operand, promote


def _are_one_key(input: Any, other: Any) -> bool:
    """Whether these are a parameter and its components, which a dict must take for equal."""
    first, second = (getattr(each, "_hash", id(each)) for each in (input, other))
    return first == second and input is not other


@implements("eq", "__eq__")
def _eq(input: Operand, other: Operand) -> Tensor | bool:
    if not is_operand(other):
        return NotImplemented
    return _are_one_key(input, other) or torch.eq(*promote(input, other)).all(-1)


@implements("ne", "not_equal", "__ne__")
def _ne(input: Operand, other: Operand) -> Tensor:
    return torch.ne(*promote(input, other)).any(-1) if is_operand(other) else NotImplemented


# Torch 2.9's compiler would take Tensor's own, which are written in C, for a test of identity.
for _name, _comparison in (("__eq__", _eq), ("__ne__", _ne)):
    setattr(QuaternionTensor, _name, traceable(_comparison))


@implements("equal")
def _equal(input: Tensor, other: Tensor) -> bool:
    return torch.equal(*promote(input, other))


@implements("isclose")
def _isclose(
    input: Tensor, other: Tensor, rtol: float = 1e-5, atol: float = 1e-8, equal_nan: bool = False
) -> Tensor:
    p, q = promote(input, other)
    distance = modulus(p - q)
    close = (p == q).all(-1) | (distance.isfinite() & (distance <= atol + rtol * modulus(q)))
    return close | (p.isnan().any(-1) & q.isnan().any(-1)) if equal_nan else close


@implements("allclose")
def _allclose(
    input: Tensor, other: Tensor, rtol: float = 1e-5, atol: float = 1e-8, equal_nan: bool = False
) -> bool:
    return bool(_isclose(input, other, rtol, atol, equal_nan).all())


@implements("isnan")
def _isnan(input: QuaternionTensor) -> Tensor:
    return input.components.isnan().any(-1)


@implements("isinf")
def _isinf(input: QuaternionTensor) -> Tensor:
    return input.components.isinf().any(-1)


@implements("isfinite")
def _isfinite(input: QuaternionTensor) -> Tensor:
    return input.components.isfinite().all(-1)


@implements("isreal")
def _isreal(input: QuaternionTensor) -> Tensor:
    return (input.vector == 0).all(-1)


@forwards(
    *("any", "all", "nonzero", "argwhere", "count_nonzero", "is_nonzero", "__bool__"),
    *("logical_not", "logical_and", "logical_or", "logical_xor"),
)
def _on_truth(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """A quaternion is true unless all its components are zero."""

    def truth(value: Any) -> Any:
        return value.components.any(-1) if isinstance(value, QuaternionTensor) else value

    return function(*map(truth, args), **{name: truth(value) for name, value in kwargs.items()})
