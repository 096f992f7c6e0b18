"""Entrywise arithmetic and elementary functions, with their operator and in-place forms."""

import numbers
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._kernels.algebra import analytic, entrywise
from .._kernels.runtime.tracing import is_tracked, not_compiled
from .core import QuaternionTensor
from .dispatch import implements
from .operands import Operand, common_type, is_operand, is_real, like, promote


def _with_real(q: Operand, real: Operand) -> tuple[Tensor, Any]:
    """The components of ``q``, and a real factor shaped to scale all four alike."""
    assert isinstance(q, QuaternionTensor)
    if not isinstance(real, Tensor):
        return q.components, float(real.real)
    dtype, device = common_type(q, real)
    components = q.components.to(device, dtype) if q.ndim == 0 else q.components.to(dtype)
    return components, real.to(dtype)[..., None] if real.ndim else real.to(dtype)


def add(input: Operand, other: Operand, *, alpha: Operand = 1) -> QuaternionTensor:
    p, q = promote(input, other)
    if isinstance(alpha, numbers.Real):
        return QuaternionTensor(torch.add(p, q, alpha=float(alpha)))
    return add(input, mul(alpha, QuaternionTensor(q)))


def sub(input: Operand, other: Operand, *, alpha: Operand = 1) -> QuaternionTensor:
    return add(input, other, alpha=-alpha)


def mul(input: Operand, other: Operand) -> QuaternionTensor:
    if is_real(other):
        return QuaternionTensor(torch.mul(*_with_real(input, other)))
    if is_real(input):
        return QuaternionTensor(torch.mul(*_with_real(other, input)))
    return QuaternionTensor(entrywise.hamilton(*promote(input, other)))


def div(input: Operand, other: Operand, *, rounding_mode: str | None = None) -> QuaternionTensor:
    if rounding_mode is not None:
        raise TypeError("div: quaternions have no order, so rounding_mode must be None")
    if is_real(other):
        return QuaternionTensor(torch.div(*_with_real(input, other)))
    return QuaternionTensor(entrywise.quotient(*promote(input, other)))


def power(input: Operand, exponent: Operand) -> QuaternionTensor:
    """exp(log(q) · p), with the exponent on the right."""
    q, p = promote(input, exponent)
    if isinstance(exponent, numbers.Real) and float(exponent).is_integer():
        return QuaternionTensor(analytic.integer_power(q, int(float(exponent))))
    if is_real(exponent):
        return QuaternionTensor(analytic.real_power(q, p[..., 0]))
    return QuaternionTensor(analytic.quaternion_power(q, p))


def _in_place(function: Callable[..., QuaternionTensor]) -> Callable[..., Tensor]:
    def update(self: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        like(0, self)  # refuses a plain target
        assert isinstance(self, QuaternionTensor)
        # The backward pass of a product needs the values that are about to be overwritten.
        tracked = is_tracked(self.components) or any(getattr(a, "requires_grad", 0) for a in args)
        before = QuaternionTensor(self.components.clone()) if tracked else self
        result = function(before, *(before if arg is self else arg for arg in args), **kwargs)
        if result.shape != self.shape:
            raise RuntimeError(
                f"a result of shape {tuple(result.shape)} doesn't fit in place into "
                f"{tuple(self.shape)}"
            )
        self.components.copy_(result.components)
        return self._relinked()

    return update


def register_operator(name: str, function: Callable[[Any, Any], Any]) -> None:
    """Give a binary function its Python operator, on both sides."""

    def direct(self: Tensor, other: Any) -> Any:
        return function(self, other) if is_operand(other) else NotImplemented

    def reflected(self: Tensor, other: Any) -> Any:
        return function(other, self) if is_operand(other) else NotImplemented

    for dunder, method in ((f"__{name}__", direct), (f"__r{name}__", reflected)):
        implements(dunder)(method)
        # Tensor's own operators would turn our TypeErrors into "unsupported operand".
        setattr(QuaternionTensor, dunder, not_compiled(method))


def _register_binary(operator: str, function: Callable[..., QuaternionTensor], *names: str) -> None:
    implements(*names)(function)
    implements(f"__i{operator}__", *(f"{name}_" for name in names))(_in_place(function))
    register_operator(operator, function)


_register_binary("add", add, "add")
_register_binary("sub", sub, "sub", "subtract")
_register_binary("mul", mul, "mul", "multiply")
_register_binary("truediv", div, "div", "divide", "true_divide")
_register_binary("pow", power, "pow")


def _register_unary(kernel: Callable[[Tensor], Tensor], *names: str) -> None:
    def function(input: QuaternionTensor) -> QuaternionTensor:
        return QuaternionTensor(kernel(input.components))

    implements(*names)(function)
    implements(*(f"{n}_" for n in names if hasattr(Tensor, f"{n}_")))(_in_place(function))


_register_unary(torch.neg, "neg", "negative", "__neg__")
_register_unary(torch.positive, "positive", "__pos__")
_register_unary(entrywise.conjugate, "conj", "conj_physical")
_register_unary(entrywise.reciprocal, "reciprocal")
_register_unary(analytic.exp, "exp")
_register_unary(analytic.log, "log")
_register_unary(analytic.sqrt, "sqrt")
_register_unary(lambda q: entrywise.hamilton(q, q), "square")
_register_unary(entrywise.sign, "sgn")


@implements("abs", "absolute", "__abs__")
def _abs(input: QuaternionTensor) -> Tensor:
    return entrywise.modulus(input.components)


@implements("real")
def _real(input: QuaternionTensor) -> Tensor:
    return input.real
