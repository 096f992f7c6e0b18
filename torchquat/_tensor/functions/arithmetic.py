"""Entrywise arithmetic and elementary functions, with their operator and in-place forms."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._kernels.algebra import analytic, entrywise, trigonometric
from ..compiling import traceable
from ..core import QuaternionTensor, wrap
from ..dispatch import implements
from ..operands import Operand, common_type, is_operand, is_real, promote
from .in_place import also_in_place, in_place


def _with_real(q: Operand, real: Operand) -> tuple[Tensor, Any]:
    """The components of ``q``, and a real factor shaped to scale all four alike."""
    assert isinstance(q, QuaternionTensor)
    if not isinstance(real, Tensor):
        return q.components, float(real) if isinstance(real, numbers.Real) else real
    dtype, device = common_type(q, real)
    components = q.components.to(device, dtype) if q.ndim == 0 else q.components.to(dtype)
    return components, real.to(dtype)[..., None] if real.ndim else real.to(dtype)


def add(input: Operand, other: Operand, *, alpha: Operand = 1) -> QuaternionTensor:
    p, q = promote(input, other)
    if type(alpha) is int or isinstance(alpha, numbers.Real):
        return wrap(torch.add(p, q, alpha=float(alpha)))
    return add(input, mul(alpha, QuaternionTensor(q)))


def sub(input: Operand, other: Operand, *, alpha: Operand = 1) -> QuaternionTensor:
    return add(input, other, alpha=-alpha)


def mul(input: Operand, other: Operand) -> QuaternionTensor:
    if is_real(other):
        return wrap(torch.mul(*_with_real(input, other)))
    if is_real(input):
        return wrap(torch.mul(*_with_real(other, input)))
    return wrap(entrywise.hamilton(*promote(input, other)))


def div(input: Operand, other: Operand, *, rounding_mode: str | None = None) -> QuaternionTensor:
    if rounding_mode is not None:
        raise TypeError("div: quaternions have no order, so rounding_mode must be None")
    if is_real(other):
        return wrap(torch.div(*_with_real(input, other)))
    return wrap(entrywise.quotient(*promote(input, other)))


def power(input: Operand, exponent: Operand) -> QuaternionTensor:
    """exp(log(q) · p), with the exponent on the right."""
    q, p = promote(input, exponent)
    if isinstance(exponent, numbers.Real) and float(exponent).is_integer():
        return wrap(analytic.integer_power(q, int(float(exponent))))
    if isinstance(exponent, numbers.Real) and math.isfinite(exponent):
        return wrap(analytic.fractional_power(q, float(exponent)))
    if is_real(exponent):
        return wrap(analytic.real_power(q, p[..., 0]))
    return wrap(analytic.quaternion_power(q, p))


def register_operator(name: str, function: Callable[[Any, Any], Any]) -> None:
    """Give a binary function its Python operator, on both sides."""

    def direct(self: Tensor, other: Any) -> Any:
        return function(self, other) if is_operand(other) else NotImplemented

    def reflected(self: Tensor, other: Any) -> Any:
        return function(other, self) if is_operand(other) else NotImplemented

    for dunder, method in ((f"__{name}__", direct), (f"__r{name}__", reflected)):
        implements(dunder)(method)
        # Tensor's own operators would turn our TypeErrors into "unsupported operand".
        setattr(QuaternionTensor, dunder, traceable(method))


def _register_binary(operator: str, function: Callable[..., QuaternionTensor], *names: str) -> None:
    implements(*names)(function)
    update = in_place(function, is_operator=True)
    implements(f"__i{operator}__", *(f"{name}_" for name in names))(update)
    register_operator(operator, function)

    def augmented(self: Tensor, other: Any) -> Any:
        return update(self, other) if is_operand(other) else NotImplemented

    # Torch 2.13's compiler would recurse for ever on Tensor's own.
    setattr(QuaternionTensor, f"__i{operator}__", traceable(augmented))


_register_binary("add", add, "add")
_register_binary("sub", sub, "sub", "subtract")
_register_binary("mul", mul, "mul", "multiply")
_register_binary("truediv", div, "div", "divide", "true_divide")
_register_binary("pow", power, "pow")


@implements("rsub")
def _rsub(input: Operand, other: Operand, *, alpha: Operand = 1) -> QuaternionTensor:
    return sub(other, input, alpha=alpha)


@implements("lerp")
def _lerp(input: Tensor, end: Tensor, weight: Operand) -> QuaternionTensor:
    """input + weight (end − input)."""
    start, stop, share = promote(input, end, weight)
    if is_real(weight):  # torch's own is exact at both ends
        return wrap(torch.lerp(start, stop, share[..., :1]))
    return wrap(start + entrywise.hamilton(share, stop - start))


def _register_fused(name: str, combine: Callable[[Operand, Operand], QuaternionTensor]) -> None:
    @implements(name)
    def function(input: Tensor, tensor1: Tensor, tensor2: Tensor, *, value: Operand = 1) -> Tensor:
        _, left, _ = promote(input, tensor1, tensor2)
        return add(input, combine(QuaternionTensor(left), tensor2), alpha=value)


_register_fused("addcmul", mul)
_register_fused("addcdiv", div)
also_in_place("lerp", "addcmul", "addcdiv")


def _register_unary(kernel: Callable[[Tensor], Tensor], *names: str) -> None:
    def function(input: QuaternionTensor) -> QuaternionTensor:
        return wrap(kernel(input.components))

    implements(*names)(function)
    also_in_place(*names)


_register_unary(torch.neg, "neg", "negative", "__neg__")
_register_unary(torch.positive, "positive", "__pos__")
_register_unary(entrywise.conjugate, "conj", "conj_physical")
_register_unary(entrywise.reciprocal, "reciprocal")
_register_unary(analytic.exp, "exp")
_register_unary(analytic.exp2, "exp2")
_register_unary(analytic.expm1, "expm1")
_register_unary(analytic.log, "log")
_register_unary(analytic.log2, "log2")
_register_unary(analytic.log10, "log10")
_register_unary(analytic.log1p, "log1p")
_register_unary(analytic.sqrt, "sqrt")
_register_unary(analytic.rsqrt, "rsqrt")
_register_unary(trigonometric.sin, "sin")
_register_unary(trigonometric.cos, "cos")
_register_unary(trigonometric.tan, "tan")
_register_unary(trigonometric.sinh, "sinh")
_register_unary(trigonometric.cosh, "cosh")
_register_unary(trigonometric.tanh, "tanh")
_register_unary(trigonometric.sinc, "sinc")
_register_unary(trigonometric.sigmoid, "sigmoid")
_register_unary(trigonometric.asin, "asin", "arcsin")
_register_unary(trigonometric.acos, "acos", "arccos")
_register_unary(trigonometric.atan, "atan", "arctan")
_register_unary(trigonometric.asinh, "asinh", "arcsinh")
_register_unary(trigonometric.acosh, "acosh", "arccosh")
_register_unary(trigonometric.atanh, "atanh", "arctanh")
_register_unary(lambda q: entrywise.hamilton(q, q), "square")
_register_unary(entrywise.sign, "sgn")


@implements("abs", "absolute", "__abs__")
def _abs(input: QuaternionTensor) -> Tensor:
    return entrywise.modulus(input.components)


@implements("real")
def _real(input: QuaternionTensor) -> Tensor:
    return input.real
