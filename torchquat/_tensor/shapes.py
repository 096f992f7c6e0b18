"""Indexing, and operations that only move or add up quaternions."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._kernels.algebra.entrywise import conjugate
from .core import QuaternionTensor
from .dispatch import forwards, implements, unsupported
from .operands import Operand, components_of, like, promote


def _component_index(self: Tensor, index: Any) -> tuple[Any, ...]:
    index = index if isinstance(index, tuple) else (index,)
    if any(isinstance(part, QuaternionTensor) for part in index):
        raise TypeError("a QuaternionTensor can't be an index")
    return (*index, slice(None))


@implements("__getitem__")
def _getitem(self: QuaternionTensor, index: Any) -> QuaternionTensor:
    component_index = _component_index(self, index)
    try:
        return QuaternionTensor(self.components[component_index])
    except IndexError as error:
        failure = error
    self.real[index]  # raises torch's message, without counting the component axis
    raise failure


@implements("__setitem__")
def _setitem(self: QuaternionTensor, index: Any, value: Operand) -> None:
    components = like(value, self)
    self.components[_component_index(self, index)] = components
    self._relinked()


def _on_scalar(function: Callable[[Tensor], Tensor], source: Tensor, copies: bool) -> Tensor:
    """torch lets a 0-d tensor have dims 0 and -1, which vmap would take for the component axis."""
    if copies:
        return torch.stack([function(part) for part in source], -1)
    return source.expand(*function(source[0]).shape, 4)


def _on_each_component(
    function: Callable[..., Any], copies: bool, input: QuaternionTensor, *rest: Any, **kwargs: Any
) -> Any:
    """These maps are real-linear, so torch's own, with its arguments and errors, is right."""
    options = (*rest, *kwargs.values())
    if any(isinstance(option, QuaternionTensor) for option in options):
        raise unsupported(function)
    if function is Tensor.view and any(isinstance(option, torch.dtype) for option in options):
        raise TypeError("view(dtype) would reinterpret the components; use .to or .components")
    source = input.components
    if source.ndim == 1:
        return QuaternionTensor(
            _on_scalar(lambda part: function(part, *rest, **kwargs), source, copies)
        )
    result = torch.vmap(lambda part: function(part, *rest, **kwargs), -1, -1)(source)

    def wrap(components: Tensor) -> QuaternionTensor:
        # vmap lays a copy out one component after another; a view keeps the source's stride.
        is_copy = components.stride(-1) != source.stride(-1)
        return QuaternionTensor(components.contiguous() if is_copy else components)

    return wrap(result) if isinstance(result, Tensor) else tuple(map(wrap, result))


@forwards(
    *("reshape", "view", "flatten", "unflatten", "ravel", "squeeze", "unsqueeze"),
    *("permute", "transpose", "swapaxes", "swapdims", "movedim", "t", "expand", "broadcast_to"),
    *("split", "chunk", "unbind", "select", "diagonal", "linalg.diagonal"),
)
def _view(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    return _on_each_component(function, False, *args, **kwargs)


@forwards(
    *("repeat", "tile", "repeat_interleave", "flip", "roll"),
    *("gather", "index_select", "take_along_dim", "diag", "diag_embed", "tril", "triu"),
    *("sum", "mean", "cumsum", "trace"),
)
def _new(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    return _on_each_component(function, True, *args, **kwargs)


@forwards("narrow", "tensor_split")
def _cut(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """vmap has no rule for the forms that take their places as a tensor."""

    def as_numbers(value: Any) -> Any:
        return value.tolist() if type(value) is Tensor else value

    options = {name: as_numbers(value) for name, value in kwargs.items()}
    if "tensor_indices_or_sections" in options:
        places = options.pop("tensor_indices_or_sections")
        options["indices" if isinstance(places, list) else "sections"] = places
    return _view(function, *map(as_numbers, args), **options)


@implements("moveaxis")
def _moveaxis(input: Tensor, source: Any, destination: Any) -> Tensor:
    return input.movedim(source, destination)  # vmap has no rule for this alias


@implements("view_as")
def _view_as(self: Tensor, other: Tensor) -> Tensor:
    return self.view(other.shape)


@implements("reshape_as")
def _reshape_as(self: Tensor, other: Tensor) -> Tensor:
    return self.reshape(other.shape)


@implements("expand_as")
def _expand_as(self: Tensor, other: Tensor) -> Tensor:
    return self.expand(other.shape)


@implements("T")
def _reverse_axes(self: QuaternionTensor) -> QuaternionTensor:
    return QuaternionTensor(self.components.permute(*reversed(range(self.ndim)), -1))


@implements("mT")
def _transpose(self: QuaternionTensor) -> QuaternionTensor:
    if self.components.ndim < 3:
        raise RuntimeError(f"mT and mH need a matrix or a batch of them, not {self.ndim}-D")
    return QuaternionTensor(self.components.transpose(-3, -2))


@implements("mH", "adjoint")
def _adjoint(input: QuaternionTensor) -> QuaternionTensor:
    return QuaternionTensor(conjugate(_transpose(input).components))


@implements("H")
def _matrix_adjoint(self: QuaternionTensor) -> QuaternionTensor:
    if self.ndim != 2:
        raise RuntimeError(f"H needs a matrix, not {self.ndim}-D; for a batch use mH")
    return _adjoint(self)


@forwards("cat", "concat", "concatenate", "stack", "hstack", "vstack")
def _join(
    function: Callable[..., Tensor], tensors: Sequence[Tensor], *args: Any, **kwargs: Any
) -> Tensor:
    joined = torch.vmap(lambda *parts: function(parts, *args, **kwargs), -1, -1)(*promote(*tensors))
    return QuaternionTensor(joined.contiguous())


def _where(condition: Tensor, input: Operand, other: Operand) -> QuaternionTensor:
    if isinstance(condition, QuaternionTensor):
        raise TypeError("where: condition must be a boolean tensor, not a QuaternionTensor")
    chosen, otherwise = promote(input, other)
    return QuaternionTensor(torch.where(condition[..., None], chosen, otherwise))


@forwards("where")
def _where_either_form(function: Any, *args: Any, **kwargs: Any) -> QuaternionTensor:
    if function is torch.where:
        return _where(*args, **kwargs)
    self, *rest = args
    condition = rest.pop(0) if rest else kwargs.pop("condition")
    return _where(condition, self, *rest, **kwargs)


@implements("masked_fill")
def _masked_fill(input: Tensor, mask: Tensor, value: Operand) -> QuaternionTensor:
    return _where(mask, QuaternionTensor(like(value, input)), input)


@implements("copy_")
def _copy(self: Any, other: Operand, non_blocking: bool = False) -> Tensor:
    components = like(other, self)
    components_of(self, "self").copy_(components, non_blocking)
    return self._relinked()


@implements("fill_")
def _fill(self: Tensor, value: Operand) -> Tensor:
    return _copy(self, value)


@implements("zero_")
def _zero(self: Tensor) -> Tensor:
    return _copy(self, 0)
