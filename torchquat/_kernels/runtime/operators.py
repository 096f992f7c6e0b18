"""Turn a kernel into an operator that ``torch.compile`` and ``torch.func`` treat as one step."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from .precision import full_precision

P = ParamSpec("P")
T = TypeVar("T")

_frame_hook = torch._C._dynamo.eval_frame.get_eval_frame_callback


def is_tracked(*tensors: Tensor) -> bool:
    """Whether a derivative may be asked of a result computed from ``tensors``."""
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return True
    return (
        torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    )


def is_traced(tensor: Tensor) -> bool:
    """Whether ``tensor`` is a stand-in whose values a kernel can't loop on."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or type(tensor) is not Tensor
        or tensor.is_meta
    )


def not_compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Have ``torch.compile`` break its graph at ``function`` and run it eagerly."""
    disabled = torch._disable_dynamo(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        # Only where needed, since disabling imports the compiler, which takes seconds.
        if torch.compiler.is_compiling() or _frame_hook() is not None:
            return disabled(*args, **kwargs)
        return function(*args, **kwargs)

    return call


def without_autograd(kernel: Callable[P, T]) -> Callable[P, T]:
    """Run in full precision and below autograd, whose bookkeeping rivals a small step's work."""
    guarded = full_precision(kernel)

    @functools.wraps(kernel)
    def bare(*args: P.args, **kwargs: P.kwargs) -> T:
        if torch._C._are_functorch_transforms_active():
            with torch.no_grad():
                return guarded(*args, **kwargs)
        with torch._C._AutoDispatchBelowADInplaceOrView():
            return guarded(*args, **kwargs)

    return not_compiled(bare)


def operator(fake: Callable[..., Any]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Register a kernel, whose tensors all take leading batch axes, as a custom operator.

    ``fake`` returns empty, contiguous tensors of the results' shapes. Ordinary eager calls skip
    the dispatcher, whose first use costs seconds of imports. The operator has no derivative.
    """

    def register(kernel: Callable[P, T]) -> Callable[P, T]:
        guarded = without_autograd(kernel)

        @functools.wraps(kernel)
        def contiguous(*args: Any) -> Any:
            result = guarded(*args)  # type: ignore[call-arg]
            if isinstance(result, tuple):
                return tuple(tensor.contiguous() for tensor in result)
            return result.contiguous()  # type: ignore[attr-defined]

        @functools.wraps(kernel)
        def dispatched(*args: Any) -> Any:
            # Under a dispatch mode, such as the compiler's first run, torch would ignore the lazy
            # conjugation that its own complex routines use.
            with torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Conjugate, False):
                return contiguous(*args)

        op = torch.library.custom_op(f"torchquat::{kernel.__name__}", dispatched, mutates_args=())
        op.register_fake(fake)

        def over_batch(info: Any, in_dims: tuple[int | None, ...], *args: Any) -> Any:
            def lead(arg: Any, dim: int | None) -> Any:
                if not isinstance(arg, Tensor):
                    return arg
                if dim is None:
                    return arg.expand(info.batch_size, *arg.shape)
                return arg.movedim(dim, 0)

            result = op(*map(lead, args, in_dims))
            return result, (0,) * len(result) if isinstance(result, tuple) else 0

        op.register_vmap(over_batch)

        @functools.wraps(kernel)
        def call(*args: Any) -> Any:
            return op(*args) if is_traced(args[0]) else contiguous(*args)

        return call  # type: ignore[return-value]

    return register


def flatten_batch(matrices: Tensor) -> Tensor:
    """All but the last three axes as one."""
    return matrices.reshape(matrices.shape[:-3].numel(), *matrices.shape[-3:])


def restore_batch(like: Tensor, *results: Tensor) -> tuple[Any, ...]:
    """Give each ``(b, ...)`` result the batch shape of the matrices ``like``."""
    return tuple(result.reshape((*like.shape[:-3], *result.shape[1:])) for result in results)
