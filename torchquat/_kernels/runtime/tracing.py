"""Whether autograd, a transform or the compiler is looking on."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from .internals import (
    compiler_is_watching,
    in_dispatch_mode,
    in_forward_mode,
    in_func_transform,
    is_old_batch,
)

P = ParamSpec("P")
T = TypeVar("T")


def is_transformed() -> bool:
    """Whether ``torch.func`` or forward mode is at work, and not just the backward pass."""
    return in_func_transform() or in_forward_mode()


_on_constants = ContextVar("on_constants", default=False)


def on_constants(function: Callable[P, T]) -> Callable[P, T]:
    """Declare that no derivative passes through ``function``, nor through what it calls."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        token = _on_constants.set(True)
        try:
            return function(*args, **kwargs)
        finally:
            _on_constants.reset(token)

    call.is_on_constants = True  # type: ignore[attr-defined]
    return call


def works_on_constants(function: Callable[..., object]) -> bool:
    return hasattr(function, "is_on_constants") or _on_constants.get()


def is_tracked(*tensors: Tensor) -> bool:
    """Whether a derivative may be asked of a result computed from ``tensors``."""
    for tensor in tensors:
        if tensor.requires_grad and torch.is_grad_enabled():
            return True
    return is_transformed()


def is_traced(tensor: Tensor) -> bool:
    """Whether ``tensor`` is a stand-in whose values a kernel can't loop on."""
    return (
        torch.compiler.is_compiling()
        or in_func_transform()
        or type(tensor) not in (Tensor, torch.nn.Parameter)
        or tensor.is_meta
    )


def is_readable(tensor: Tensor) -> bool:
    """Whether the values are on the host, and no tracer would take them for constants."""
    if torch.compiler.is_compiling() or in_dispatch_mode():
        return False
    return type(tensor) is Tensor and tensor.is_cpu


def is_plainly_tracked(*tensors: Tensor) -> bool:
    """Whether the backward pass alone is looking on, which any ``autograd.Function`` serves."""
    return is_tracked(*tensors) and not (
        is_transformed()
        or is_traced(tensors[0])
        or torch.jit.is_tracing()
        or any(map(is_old_batch, tensors))
    )


def not_compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Have ``torch.compile`` break its graph at ``function`` and run it eagerly."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        # Only where needed, since disabling imports the compiler, which takes seconds.
        if torch.compiler.is_compiling() or compiler_is_watching():
            return torch.compiler.disable(function, reason="its steps depend on the data")(
                *args, **kwargs
            )
        return function(*args, **kwargs)

    return call
