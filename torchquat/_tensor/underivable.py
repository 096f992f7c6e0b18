"""Public functions that have no derivative. A loss that uses one must not train on the rest."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from torch import Tensor

from .._kernels.runtime.operators import without_autograd
from .._kernels.runtime.refusals import without_derivative
from .._kernels.runtime.tracing import not_compiled
from .._results import Result
from .core import QuaternionTensor
from .operands import plain

P = ParamSpec("P")
T = TypeVar("T")


def has_no_derivative(function: Callable[P, T]) -> Callable[P, T]:
    """Run ``function`` without autograd. A derivative in its first argument raises."""
    bare, name = without_autograd(function), next(iter(inspect.signature(function).parameters))
    reason = f"{function.__name__} has no derivative; detach its input"

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> Any:
        result: Any = bare(*args, **kwargs)
        source = plain(args[0] if args else kwargs[name])

        def refusing(output: Tensor) -> Tensor:
            if not (isinstance(source, Tensor) and output.is_floating_point()):
                return output
            guarded = without_derivative(source, plain(output), reason)
            return QuaternionTensor(guarded) if isinstance(output, QuaternionTensor) else guarded

        return result._map(refusing) if isinstance(result, Result) else refusing(result)

    return not_compiled(call)
