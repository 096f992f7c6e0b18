"""What modules, initializers, gradient clipping and loss scaling ask of a parameter."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._kernels.runtime.internals import (
    CAN_TAKE_DATA_OF,
    FOREACH_PREFIX,
    UNSCALE_GRADIENTS,
    is_called_by,
    tree_map,
)
from ..core import QuaternionTensor
from ..dispatch import TABLE, forwards, implements, unsupported
from ..operands import Operand, components_of, like, plain


@forwards("data")
def _data(access: Callable[..., Any], self: QuaternionTensor, *value: Tensor) -> Any:
    if not value:
        return QuaternionTensor(access(self.components))
    (new,) = value
    access(self.components, plain(new) if isinstance(new, QuaternionTensor) else like(new, self))
    return self._refitted()


def _set(self: QuaternionTensor, source: Tensor) -> QuaternionTensor:
    components_of(self, "self").set_(components_of(source, "source"))  # type: ignore[call-overload]
    return self._refitted()


@implements("module_load")
def _module_load(self: Tensor, other: Tensor, assign: bool = False) -> Tensor:
    return (other if assign else self.copy_(other)).detach()


@forwards(CAN_TAKE_DATA_OF, UNSCALE_GRADIENTS)
def _on_components(function: Callable[..., Any], *args: Any) -> Any:
    return function(*tree_map(plain, args))


@implements("uniform_")
def _uniform(self: QuaternionTensor, *args: Any, **options: Any) -> QuaternionTensor:
    self.components.uniform_(*args, **options)
    return self._relinked()


@implements("normal_")
def _normal(self: QuaternionTensor, mean: float = 0, std: float = 1, **options: Any) -> Tensor:
    self.components.normal_(mean, std / 2, **options)
    return self._relinked()


@implements("nn.init.uniform_")
@torch.no_grad()
def _init_uniform(tensor: QuaternionTensor, a: float, b: float, **options: Any) -> Tensor:
    return tensor.uniform_(a, b, **options)


@implements("nn.init.normal_")
@torch.no_grad()
def _init_normal(tensor: QuaternionTensor, mean: float, std: float, **options: Any) -> Tensor:
    return tensor.normal_(mean, std, **options)


@implements("nn.init.constant_")
@torch.no_grad()
def _init_constant(tensor: QuaternionTensor, val: Operand) -> Tensor:
    return tensor.fill_(val)


@implements("nn.init.kaiming_uniform_")
@torch.no_grad()
def _init_kaiming_uniform(tensor: QuaternionTensor, **options: Any) -> Tensor:
    for part in tensor.components.unbind(-1):  # so that the fans count quaternions
        torch.nn.init.kaiming_uniform_(part, **options)
    return tensor


def _clamp_gradient(function: Callable[..., Any], gradient: Any, *args: Any, **bounds: Any) -> Any:
    """Quaternions have no order, so only ``clip_grad_value_`` may bound their components."""
    if not is_called_by("torch.nn.utils.clip_grad"):
        raise unsupported(function)
    function(gradient.components, *args, **bounds)
    return gradient


def _for_each(name: str, *args: Any, **options: Any) -> Any:
    """One of torch's functions on lists of tensors, as a loop over its namesake."""
    function = torch.linalg.vector_norm if name == "norm" else getattr(Tensor, name)
    count = next(len(arg) for arg in args if isinstance(arg, list | tuple))
    columns = [arg if isinstance(arg, list | tuple) else [arg] * count for arg in args]
    if name.startswith(("addcmul", "addcdiv")) and len(args) == 4:  # a method takes value by name
        factors = args[3].tolist() if isinstance(args[3], Tensor) else columns[3]
        rows = zip(*columns[:3], factors, strict=True)
        return tuple(function(*row, value=value) for *row, value in rows)
    return tuple(function(*row, **options) for row in zip(*columns, strict=True))


QuaternionTensor.set_ = _set  # type: ignore[method-assign, assignment]  # it skips the table
for _method in (Tensor.clamp_, Tensor.clamp_min_, Tensor.clamp_max_):
    TABLE[_method] = _clamp_gradient.__get__(_method)
for _name in dir(torch):
    if _name.startswith(FOREACH_PREFIX) and hasattr(Tensor, _name.removeprefix(FOREACH_PREFIX)):
        TABLE[getattr(torch, _name)] = _for_each.__get__(_name.removeprefix(FOREACH_PREFIX))
