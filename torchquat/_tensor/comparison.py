"""Equality, closeness and finiteness, each of whole quaternions."""

import torch
from torch import Tensor

from .._kernels.algebra.entrywise import modulus
from .core import QuaternionTensor
from .dispatch import implements
from .operands import Operand, is_operand, promote


@implements("eq", "__eq__")
def _eq(input: Operand, other: Operand) -> Tensor:
    return torch.eq(*promote(input, other)).all(-1) if is_operand(other) else NotImplemented


@implements("ne", "not_equal", "__ne__")
def _ne(input: Operand, other: Operand) -> Tensor:
    return torch.ne(*promote(input, other)).any(-1) if is_operand(other) else NotImplemented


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
