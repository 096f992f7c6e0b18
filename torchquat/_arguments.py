"""Checks of arguments, with errors that name the argument and what it may be."""

import math
import numbers
import operator
from collections.abc import Collection
from typing import Any

import torch


def integer(value: Any, name: str, low: int, high: int | None = None, why: str = "") -> int:
    """``why`` says where ``high`` comes from."""
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if number < low or (high is not None and number > high):
        allowed = f"at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be {allowed}{f' ({why})' if why else ''}, not {number}")
    return number


def nonnegative(value: Any, name: str) -> float:
    is_scalar_tensor = type(value) is torch.Tensor and value.ndim == 0 and not value.is_complex()
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) or is_scalar_tensor):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, not {value}")
    return float(value)


def choice(value: Any, name: str, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
    return value


def require_single_or_double(dtype: torch.dtype, name: str, function: str = "") -> None:
    """The dtypes that factorizations and searches work in."""
    if dtype not in (torch.float32, torch.float64):
        prefix = f"{function}: " if function else ""
        advice = f"use {name}.float()" if name.isidentifier() else "convert it with .float()"
        raise TypeError(f"{prefix}{name} must be float32 or float64, not {dtype}; {advice}")
