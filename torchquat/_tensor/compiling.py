"""Where quaternion code meets ``torch.compile``: one graph if it is asked for, else a break.

Only ``fullgraph=True`` traces quaternions. Without it every quaternion operation runs eagerly
between graphs, because a graph can't do all that eager code does: it has no second derivatives, and
its errors can't be caught inside the function.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch

from .._kernels.runtime.internals import (
    break_graph,
    compiler_is_watching,
    compiler_wants_one_graph,
    constant_for_compiler,
)

P = ParamSpec("P")
T = TypeVar("T")

_NEEDS = (
    f"torchquat needs torch 2.14 to trace quaternions with fullgraph=True, and can't with torch "
    f"{torch.__version__}; drop fullgraph=True, or compute on plain .components"
)


class GraphNode:
    """The compiler turns a call of this into one node of its graph."""

    def __call__(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
        return function(*args, **kwargs)


_as_one_node = GraphNode()


@functools.cache
def _extend_compiler() -> bool:
    """Teach the compiler about quaternions, and say whether that fits this release of torch."""
    try:
        from . import dynamo

        dynamo.install()
    except (ImportError, AttributeError, KeyError):
        return False
    return True


@constant_for_compiler
def _is_extended() -> bool:
    return _extend_compiler()


def traceable(function: Callable[P, T]) -> Callable[P, T]:
    """For a function whose steps depend on its arguments' shapes, and not on their values."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if torch.compiler.is_compiling() and compiler_wants_one_graph():
            if not _is_extended():
                break_graph(_NEEDS)
            return _as_one_node(function, *args, **kwargs)
        # As not_compiled, but a second wrapper would slow every small call.
        if torch.compiler.is_compiling() or compiler_is_watching():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return call


class ExtendsCompiler:
    """An attribute that doesn't exist. The compiler asks for it when it meets a quaternion."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is not None and compiler_wants_one_graph() and not _extend_compiler():
            warnings.warn(_NEEDS, stacklevel=1)  # torch's error for a method wouldn't say why
        raise AttributeError("a QuaternionTensor can't be flattened")
