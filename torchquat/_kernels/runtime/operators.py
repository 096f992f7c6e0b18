"""Turn a kernel into an operator that ``torch.compile`` and ``torch.func`` treat as one step."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from .backends import replaceable
from .internals import below_autograd, in_func_transform, with_lazy_conjugation
from .precision import full_precision
from .tracing import is_traced, not_compiled, on_constants

P = ParamSpec("P")
T = TypeVar("T")


def without_autograd(kernel: Callable[P, T]) -> Callable[P, T]:
    """Run in full precision and below autograd."""
    guarded = full_precision(kernel)

    @functools.wraps(kernel)
    def bare(*args: P.args, **kwargs: P.kwargs) -> T:
        with torch.no_grad() if in_func_transform() else below_autograd():
            return guarded(*args, **kwargs)

    return not_compiled(on_constants(bare))


def _in_own_memory(result: Any, args: tuple[Any, ...]) -> Any:
    """An operator's outputs may not be views of its inputs or of each other. A kernel's may."""
    taken = {arg.untyped_storage().data_ptr() for arg in args if isinstance(arg, Tensor)}

    def own(output: Tensor) -> Tensor:
        address = output.untyped_storage().data_ptr()
        is_shared = address in taken or output.storage_offset() != 0
        taken.add(address)
        return output.clone() if is_shared else output

    return tuple(map(own, result)) if isinstance(result, tuple) else own(result)


def operator(
    fake: Callable[..., Any], *, reads_device: bool = False
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Register a kernel, whose tensors all take leading batch axes, as a custom operator.

    ``fake`` returns empty, contiguous tensors of the results' shapes. Ordinary eager calls skip
    the dispatcher, whose first use costs seconds of imports. The operator has no derivative,
    and a back end may replace its kernel. If it ``reads_device``, the compiler keeps it out of
    CUDA graphs.
    """

    def register(kernel: Callable[P, T]) -> Callable[P, T]:
        guarded = not_compiled(replaceable(without_autograd(kernel)))

        @functools.wraps(kernel)
        def contiguous(*args: Any) -> Any:
            result = guarded(*args)  # type: ignore[call-arg]
            if isinstance(result, tuple):
                return tuple(map(Tensor.contiguous, result))
            return result.contiguous()  # type: ignore[attr-defined]

        @functools.wraps(kernel)
        def dispatched(*args: Any) -> Any:
            with with_lazy_conjugation():
                return _in_own_memory(contiguous(*args), args)

        name, tags = f"torchquat::{kernel.__name__}", [torch.Tag.cudagraph_unsafe] * reads_device
        op = torch.library.custom_op(name, dispatched, mutates_args=(), tags=tags)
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
    if matrices.ndim == 4:
        return matrices
    return matrices.reshape(matrices.shape[:-3].numel(), *matrices.shape[-3:])


def restore_batch(like: Tensor, *results: Tensor) -> tuple[Any, ...]:
    """Give each ``(b, ...)`` result the batch shape of the matrices ``like``."""
    return tuple(result.reshape((*like.shape[:-3], *result.shape[1:])) for result in results)
