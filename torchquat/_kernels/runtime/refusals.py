"""Derivatives that don't exist raise an error, in every mode, instead of being silently zero."""

from typing import Any, NoReturn

from torch import Tensor

from .derivatives import with_derivatives
from .tracing import is_tracked


class _Copy:
    @staticmethod
    def forward(value: Tensor, reason: str, *sources: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def save(inputs: tuple[Any, ...], output: Tensor) -> tuple[Any, Any]:
        return (), (inputs[1],)


class _NoDerivative(_Copy):
    @staticmethod
    def tangent(saved: Any, *_: Any) -> NoReturn:
        raise NotImplementedError(saved[0])

    @staticmethod
    def backward(needed: Any, saved: Any, grad: Tensor) -> NoReturn:
        raise NotImplementedError(saved[0])


_no_derivative = with_derivatives(_NoDerivative)


def without_derivative(a: Tensor | tuple[Tensor, ...], value: Tensor, reason: str) -> Tensor:
    """``value`` as a function of ``a``, or of several, that raises if it is differentiated."""
    sources = a if isinstance(a, tuple) else (a,)
    return _no_derivative(value, reason, *sources) if is_tracked(*sources) else value


class _FirstOrderOnly(_Copy):
    @staticmethod
    def tangent(saved: Any, change: Tensor, _: None) -> Tensor:
        return without_derivative(change, change, saved[0])

    @staticmethod
    def backward(needed: Any, saved: Any, grad: Tensor) -> tuple[Tensor, None]:
        return without_derivative(grad, grad, saved[0]), None


_first_order_only = with_derivatives(_FirstOrderOnly)


def first_order_only(x: Tensor, reason: str) -> Tensor:
    """A copy of ``x``, whose gradient and tangent raise if they are differentiated.

    A gradient has met a function when it reaches the input, and a tangent when it reaches the
    output. So both of them must pass through here.
    """
    return _first_order_only(x, reason)
