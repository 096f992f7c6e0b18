"""Operations that only move quaternions: views, copies, joins and splits."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._kernels.algebra.entrywise import conjugate
from ..._kernels.runtime.internals import is_called_by
from ..core import QuaternionTensor, wrap
from ..dispatch import BUILTINS, ORTHOGONAL, forwards, implements
from ..operands import promote
from .componentwise import joined, real_linear, vectorized


@forwards(
    *("reshape", "view", "flatten", "unflatten", "squeeze", "unsqueeze"),
    *("permute", "transpose", "swapaxes", "swapdims", "movedim", "t", "expand", "broadcast_to"),
    *("split", "chunk", "unbind", "select", "diagonal", "linalg.diagonal"),
    *("split_with_sizes", "hsplit", "vsplit", "dsplit", "unfold"),
)
def _view(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    return vectorized(function, False, *args, **kwargs)


@forwards(
    *("repeat", "tile", "repeat_interleave", "flip", "roll"),
    *("gather", "take_along_dim", "diag", "diag_embed"),
)
def _new(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    return vectorized(function, True, *args, **kwargs)


real_linear("tril", "triu")  # vmap would take the components of a vector for its rows
real_linear("index_select")  # vmap would drop the axis for a 0-d index
real_linear("fliplr", "flipud", "rot90", "diagflat", "narrow_copy", "combinations")
real_linear("fft.fftshift", "fft.ifftshift")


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


@implements("ravel")
def _ravel(input: QuaternionTensor) -> QuaternionTensor:
    return wrap(input.components.contiguous().view(input.numel(), 4))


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
    return wrap(self.components.permute(*reversed(range(self.ndim)), -1))


def _swap_matrix_axes(q: Tensor) -> Tensor:
    if q.ndim < 3:
        raise RuntimeError(f"mT and mH need a matrix or a batch of them, not {q.ndim - 1}-D")
    return q.transpose(-3, -2)


@implements("mT")
def _transpose(self: QuaternionTensor) -> QuaternionTensor:
    if is_called_by(ORTHOGONAL):
        return _adjoint(self)
    return wrap(_swap_matrix_axes(self.components))


@implements("mH", "adjoint")
def _adjoint(input: QuaternionTensor) -> QuaternionTensor:
    return wrap(_swap_matrix_axes(conjugate(input.components)))


@implements("H")
def _matrix_adjoint(self: QuaternionTensor) -> QuaternionTensor:
    if self.ndim != 2:
        raise RuntimeError(f"H needs a matrix, not {self.ndim}-D; for a batch use mH")
    return _adjoint(self)


def _join(
    function: Callable[..., Tensor], tensors: Sequence[Tensor], *args: Any, **kwargs: Any
) -> Tensor:
    by_component = zip(*(q.unbind(-1) for q in promote(*tensors)), strict=True)
    return joined([function(parts, *args, **kwargs) for parts in by_component])


@forwards("cat", "concat", "concatenate", "stack")
def _join_along(
    function: Callable[..., Tensor], tensors: Sequence[Tensor], dim: int = 0, *, axis: Any = None
) -> Tensor:
    """In one call where the ranks are in order; otherwise torch's rules and errors decide."""
    components, dim = promote(*tensors), dim if axis is None else axis
    count = components[0].ndim - (function is not torch.stack)
    if -count <= dim < count and len({q.ndim for q in components}) == 1:
        return wrap(function(components, dim % count).contiguous())
    return _join(function, tensors, dim)


@forwards("hstack", "vstack", "dstack", "row_stack", "column_stack")
def _stack(function: Callable[..., Tensor], tensors: Sequence[Tensor]) -> Tensor:
    """On matrices and above, each of these works along one of the first three axes."""
    components = promote(*tensors)
    if all(q.ndim > 2 for q in components):
        if function is torch.dstack:
            components = [q[:, :, None] if q.ndim == 3 else q for q in components]
        with contextlib.suppress(RuntimeError):  # the other way gives the message
            return wrap(function(components).contiguous())
    return _join(function, tensors)


@forwards("block_diag", "cartesian_prod")
def _arrange(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    return _join(lambda parts: function(*parts), tensors)


@forwards("broadcast_tensors", "meshgrid", "atleast_1d", "atleast_2d", "atleast_3d")
def _view_of_each(function: Callable[..., Any], *tensors: Any, **options: Any) -> Any:
    """Each result is a view of one argument, so a plain one stays plain."""
    stand_ins = [q.real if isinstance(q, QuaternionTensor) else q for q in tensors]
    results = function(*stand_ins, **options)
    if isinstance(results, Tensor):
        return _view(function, *tensors)

    def view_at(at: int) -> Tensor:
        if not isinstance(tensors[at], QuaternionTensor):
            return results[at]
        before, after = stand_ins[:at], stand_ins[at + 1 :]
        return _view(lambda part: function(*before, part, *after, **options)[at], tensors[at])

    return tuple(map(view_at, range(len(tensors))))


def _register_list_form(name: str) -> None:
    def apply(tensors: Sequence[Tensor], **options: Any) -> tuple[Tensor, ...]:
        results = getattr(torch, name)(*tensors, **options)
        return (results,) if isinstance(results, Tensor) else results

    BUILTINS[name] = apply


for _name in ("meshgrid", "atleast_1d", "atleast_2d", "atleast_3d"):
    _register_list_form(_name)
