"""Where quaternion code meets ``torch.compile``: one graph if it is asked for, else a break.

Only ``fullgraph=True`` traces quaternions. Without it every quaternion operation runs eagerly
between graphs, because a graph can't do all that eager code does: it has no second derivatives, and
its errors can't be caught inside the function.
"""

import functools
import re
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch

from .._kernels.runtime.internals import (
    break_graph,
    compiler_at_work,
    compiler_is_watching,
    compiler_wants_one_graph,
    constant_for_compiler,
    skip_frame,
)

P = ParamSpec("P")
T = TypeVar("T")

# Another Dynamo may have all the names that dynamo.py replaces, and yet no longer call them.
_TRACES_ON = "2.14", "2.15", "2.16"
_MENDS_OPERATORS_ON = "2.13", *_TRACES_ON
_MISREADS_OPERATORS_FROM = "2.12"  # earlier releases ask the quaternion, and need no patch
_NEEDS = (
    f"fullgraph=True isn't available for quaternions with torch {torch.__version__}: torchquat "
    f"needs torch {_TRACES_ON[0]} to {_TRACES_ON[-1]} to trace them. Drop fullgraph=True, or "
    "compute on .components"
)


class GraphNode:
    """The compiler turns a call of this into one node of its graph."""

    def __call__(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
        return function(*args, **kwargs)


_as_one_node = GraphNode()


@functools.cache
def _patches() -> str | None:
    """Patch the compiler as far as this release allows: for "tracing", "operators", or not."""
    release = re.fullmatch(r"(\d+\.\d+)\.\d+(\+.*)?", torch.__version__)  # no nightly build
    if release is None or release[1] not in _MENDS_OPERATORS_ON:
        return None
    try:
        from . import dynamo

        dynamo.mend_operators()
        if release[1] in _TRACES_ON:
            dynamo.install()
    except (ImportError, AttributeError, KeyError):
        return None
    return "tracing" if release[1] in _TRACES_ON else "operators"


@constant_for_compiler
def _is_extended() -> bool:
    return _patches() == "tracing"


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
        if instance is not None and compiler_at_work() is not None and not _is_extended():
            if compiler_wants_one_graph():
                warnings.warn(_NEEDS, stacklevel=1)  # torch's error for a method wouldn't say why
            elif _patches() is None and torch.__version__ >= _MISREADS_OPERATORS_FROM:
                skip_frame("this compiler may take a quaternion and a number for unequal")
        raise AttributeError("a QuaternionTensor can't be flattened")
