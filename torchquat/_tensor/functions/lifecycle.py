"""A tensor's metadata; copying it, moving it, and making others like it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._kernels.runtime.internals import (
    BACKWARD_HOOKS,
    VERSION_COUNTER,
    is_called_by,
    without_subclass_overrides,
)
from .. import boundary
from ..core import QuaternionTensor
from ..dispatch import ORTHOGONAL, forwards, implements
from ..operands import Operand, new_leaf, plain, size_of
from .layout import is_channels_last, pop_channels_last, to_channels_last


@forwards("shape", "size", "ndim", "dim", "ndimension", "numel", "nelement", "__len__", "__dir__")
@forwards(BACKWARD_HOOKS)  # torch 2.9 resets them when a Function marks the wrapper dirty
def _ask_wrapper(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    with without_subclass_overrides():
        return function(*args, **kwargs)


@forwards(
    *("dtype", "device", "layout", "get_device", "nbytes", "data_ptr", "is_floating_point"),
    *("is_conj", "is_pinned", "is_shared", "is_inference"),
    *("is_cpu", "is_cuda", "is_meta", "is_mps", "is_xpu", "is_sparse", "is_nested", "is_quantized"),
    *("is_mkldnn", "is_leaf", "retain_grad", "retains_grad"),
    VERSION_COUNTER,
)
def _ask_components(function: Callable[..., Any], self: Tensor, *args: Any, **kwargs: Any) -> Any:
    return function(plain(self), *args, **kwargs)


@implements("is_complex")
def _is_complex(input: QuaternionTensor) -> bool:
    """False, or torch would use formulas for two components. But see ``ORTHOGONAL``."""
    return is_called_by(ORTHOGONAL)


@implements("view_as_real")
def _view_as_real(input: QuaternionTensor) -> Tensor:
    return input.components


@implements("is_contiguous")
def _is_contiguous(self: QuaternionTensor, **options: Any) -> bool:
    if memory_format := pop_channels_last(options):
        return is_channels_last(self.components, memory_format)
    return self.components.is_contiguous(**options)


@implements("grad_fn")
def _grad_fn(self: QuaternionTensor) -> Any:
    return boundary.producer(self.components)


@forwards("requires_grad", "requires_grad_", "detach_")
def _track(function: Callable[..., Any], self: QuaternionTensor, *args: Any, **kwargs: Any) -> Any:
    result = function(self.components, *args, **kwargs)
    if isinstance(result, bool):  # it was only read
        return result
    return self._relinked()


@implements("element_size", "itemsize")
def _element_size(self: QuaternionTensor) -> int:
    return 4 * self.components.element_size()


@forwards(
    *("to", "type", "type_as", "cpu", "cuda", "float", "double", "half", "bfloat16", "pin_memory"),
    *("clone", "contiguous", "detach", "resolve_conj", "resolve_neg"),
    "share_memory_",
)
def _convert(function: Callable[..., Tensor], self: Tensor, *args: Any, **kwargs: Any) -> Any:
    options = {name: plain(value) for name, value in kwargs.items()}
    if not isinstance(self, QuaternionTensor):  # it takes a quaternion's dtype and device
        return function(self, *map(plain, args), **options)
    result: Any = self.components
    if memory_format := pop_channels_last(options):
        result = to_channels_last(result, memory_format)
    if not (memory_format and function is Tensor.contiguous):
        result = function(result, *map(plain, args), **options)
    if isinstance(result, str):  # type() without an argument
        return result
    return self if result is self.components else QuaternionTensor(result)


def _made_like(function: Callable[..., Tensor], input: Tensor, options: dict[str, Any]) -> Tensor:
    model = plain(input)
    if memory_format := pop_channels_last(options):
        model = to_channels_last(model.detach(), memory_format)
    return function(model, **options)


@forwards("empty_like", "zeros_like", "rand_like")
def _like(function: Callable[..., Tensor], input: Tensor, **options: Any) -> QuaternionTensor:
    return QuaternionTensor(_made_like(function, input, options))


@implements("randn_like")
def _randn_like(input: Tensor, *, requires_grad: bool = False, **options: Any) -> QuaternionTensor:
    return new_leaf(_made_like(torch.randn_like, input, options) / 2, requires_grad)


@implements("full_like")
def _full_like(
    input: Tensor, fill_value: Operand, *, requires_grad: bool = False, **options: Any
) -> QuaternionTensor:
    filled = QuaternionTensor(_made_like(torch.empty_like, input, options))
    return new_leaf(plain(filled.fill_(fill_value)), requires_grad)


@implements("ones_like")
def _ones_like(input: Tensor, **options: Any) -> QuaternionTensor:
    return _full_like(input, 1, **options)


@forwards("new_empty", "new_zeros")
def _new(function: Callable[..., Tensor], self: Tensor, *size: Any, **options: Any) -> Tensor:
    shape = size_of(size or (options.pop("size"),))
    return QuaternionTensor(function(plain(self), (*shape, 4), **options))


@implements("new_full")
def _new_full(self: Tensor, size: Any, fill_value: Operand, **options: Any) -> QuaternionTensor:
    return _full_like(self.new_empty(size), fill_value, **options)


@implements("new_ones")
def _new_ones(self: Tensor, *size: Any, **options: Any) -> QuaternionTensor:
    return _new_full(self, size_of(size or (options.pop("size"),)), 1, **options)
