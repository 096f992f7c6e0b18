"""What the functions of ``linalg`` ask of their arguments."""

import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from .._arguments import require_single_or_double
from .._kernels.runtime.failures import raise_where
from .._kernels.runtime.precision import full_precision
from .._kernels.runtime.tracing import is_traced
from .._tensor import QuaternionTensor
from .._tensor.compiling import traceable
from .._tensor.dispatch import implements
from .._tensor.operands import components_of, promote

P = ParamSpec("P")
T = TypeVar("T")

# torch builds its result types at run time, and its stubs don't list them.
results: Any = torch.return_types


def linalg(*names: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Run the function in full precision, and register it under torch's ``names``."""
    return lambda function: implements(*names)(traceable(full_precision(function)))


def quaternions(**arguments: Tensor) -> list[Tensor]:
    """Components in a common dtype. One argument must be a quaternion; the rest may be plain."""
    if not any(isinstance(value, QuaternionTensor) for value in arguments.values()):
        name, value = next(iter(arguments.items()))
        components_of(value, name)
    return promote(*arguments.values())


def check_matrix(a: Tensor, function: str, name: str = "A", *, square: bool = False) -> Tensor:
    shape = tuple(a.shape[:-1])
    require_single_or_double(a.dtype, name, f"linalg.{function}")
    if len(shape) < 2:
        raise RuntimeError(
            f"linalg.{function}: {name} must have at least 2 dimensions, not shape {shape}"
        )
    if square and shape[-1] != shape[-2]:
        raise RuntimeError(
            f"linalg.{function}: {name} must be batches of square matrices, "
            f"but they are {shape[-2]} by {shape[-1]} matrices"
        )
    return a


def matrix(A: Tensor, function: str, *, square: bool = False) -> Tensor:
    return check_matrix(components_of(A, "A"), function, square=square)


def is_vector_side(a: Tensor, b: Tensor) -> bool:
    """torch's rule for when a right-hand side is a vector, or a batch of them."""
    return b.ndim == 2 or b.shape[:-1] == a.shape[:-2]


def check_sides(a: Tensor, b: Tensor, function: str, *, left: bool = True) -> None:
    check_matrix(b, function, "B")
    axis = -3 if left else -2
    if a.shape[axis] != b.shape[axis]:
        raise RuntimeError(
            f"linalg.{function}: incompatible shapes of A and B for the equation "
            f"{'AX' if left else 'XA'} = B: {tuple(a.shape[:-1])} and {tuple(b.shape[:-1])}"
        )


def finite(a: Tensor, function: str) -> Tensor:
    if is_traced(a) or not math.isfinite(a.detach().sum()):
        raise_where(~a.isfinite().flatten(-3).all(-1), function, "the matrix has NaN or Inf in it")
    return a
