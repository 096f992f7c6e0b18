"""Reading and writing quaternions at indices and masks."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._kernels.algebra.ordered import multiply_at
from ..core import QuaternionTensor, wrap
from ..dispatch import forwards, implements, name_of
from ..operands import Operand, components_of, like, promote
from .arithmetic import mul
from .componentwise import each_component, joined, real_linear, require_real
from .in_place import also_in_place, in_place


def _component_index(self: QuaternionTensor, index: Any) -> Any:
    if type(index) is int and self.components.ndim > 1:
        return index
    index = index if isinstance(index, tuple) else (index,)
    for part in index:
        if isinstance(part, QuaternionTensor):
            raise TypeError("a QuaternionTensor can't be an index")
    return (*index, slice(None))


@implements("__getitem__")
def _getitem(self: QuaternionTensor, index: Any) -> QuaternionTensor:
    component_index = _component_index(self, index)
    try:
        return wrap(self.components[component_index])
    except IndexError as error:
        failure = error
    self.real[index]  # raises torch's message, without counting the component axis
    raise failure


@implements("__setitem__")
def _setitem(self: QuaternionTensor, index: Any, value: Operand) -> None:
    components = like(value, self)
    self.components[_component_index(self, index)] = components
    self._relinked()


def _where(condition: Tensor, input: Operand, other: Operand) -> QuaternionTensor:
    if isinstance(condition, QuaternionTensor):
        raise TypeError("where: condition must be a boolean tensor, not a QuaternionTensor")
    chosen, otherwise = promote(input, other)
    return QuaternionTensor(torch.where(condition[..., None], chosen, otherwise))


@forwards("where")
def _where_either_form(function: Any, *args: Any, **kwargs: Any) -> Any:
    if function is torch.where and len(args) + len(kwargs) == 1:
        (condition,) = (*args, *kwargs.values())
        return condition.nonzero(as_tuple=True)
    if function is torch.where:
        return _where(*args, **kwargs)
    self, *rest = args
    condition = rest.pop(0) if rest else kwargs.pop("condition")
    return _where(condition, self, *rest, **kwargs)


@implements("masked_fill")
def _masked_fill(input: Tensor, mask: Tensor, value: Operand) -> QuaternionTensor:
    return _where(mask, QuaternionTensor(like(value, input)), input)


@implements("index_fill")
def _index_fill(input: Tensor, dim: int, index: Tensor, value: Operand) -> QuaternionTensor:
    """Through a mask, since under vmap torch's own would fill every item with the last value."""
    require_real(torch.index_fill, index)
    if isinstance(value, Tensor) and value.ndim:
        raise RuntimeError(f"index_fill: value must be a number or 0-D, not {value.ndim}-D")
    mask = torch.zeros(input.shape, dtype=torch.bool, device=input.device)
    return _where(mask.index_fill(dim, index, True), value, input)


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


@implements("fill")
def _filled(input: Tensor, value: Operand) -> Tensor:
    return _copy(input.clone(), value)


def _with_diagonal(self: Tensor, fill_value: Operand, wrap: bool = False) -> QuaternionTensor:
    on_diagonal = torch.zeros(self.shape, dtype=torch.bool, device=self.device)
    return _masked_fill(self, on_diagonal.fill_diagonal_(True, wrap), fill_value)


implements("fill_diagonal_")(in_place(_with_diagonal))

real_linear("take", "masked_select")
real_linear("masked_scatter", source=2, tensor=2)
real_linear("index_copy", source=3)
real_linear("index_put", values=2)
real_linear("put", source=2)
real_linear("scatter_add", src=3)
real_linear("select_scatter", "slice_scatter", "diagonal_scatter", src=1)


def _write(
    function: Callable[..., Tensor],
    input: Tensor,
    dim: int,
    index: Tensor,
    source: Operand,
    *rest: Any,
    **options: Any,
) -> QuaternionTensor:
    return joined(each_component(function, (input, dim, index, source, *rest), options, 0, 3))


@implements("index_add")
def _index_add(
    input: Tensor, dim: int, index: Tensor, source: Tensor, *, alpha: Operand = 1
) -> QuaternionTensor:
    if isinstance(alpha, Tensor) or alpha != 1:
        source = mul(alpha, QuaternionTensor(promote(input, source)[1]))
    if input.ndim and source.ndim == input.ndim and -input.ndim <= dim < input.ndim:
        require_real(torch.index_add, index)
        target, addend = promote(input, source)
        with contextlib.suppress(RuntimeError):  # the other way gives the message
            return wrap(target.index_add(dim % input.ndim, index, addend))
    return _write(torch.index_add, input, dim, index, source)


def _multiply_into(
    input: Tensor, dim: int, index: Tensor, source: Operand, whole_slices: bool, include_self: bool
) -> QuaternionTensor:
    """The entry of ``input`` first, then the factors that go to it, in their order along dim."""
    target, factors = promote(input, source)
    if index.numel() == 0:
        return QuaternionTensor(target.clone())
    numbers = torch.arange(input.numel(), device=target.device).view(input.shape)
    places = numbers.index_select(dim, index) if whole_slices else numbers.gather(dim, index)
    if factors.ndim == 1:
        factors = factors.expand(*places.shape, 4)
    # scatter reads only as much of its source as the index covers.
    factors = factors[tuple(map(slice, torch.atleast_1d(places).shape))[: factors.ndim - 1]]
    target, places = target.reshape(-1, 4), places.flatten()
    if not include_self:
        target = target.index_put((places,), like(1, QuaternionTensor(target)))
    product = multiply_at(target, factors.reshape(-1, 4), places)
    return QuaternionTensor(product.view(*input.shape, 4))


@implements("scatter")
def _scatter(
    input: Tensor, dim: int, index: Tensor, src: Any = None, *, value: Any = None, **options: Any
) -> QuaternionTensor:
    source = value if src is None else src
    if isinstance(value, Tensor):  # a 0-d quaternion, in the place of a number
        source = value.expand(index.shape)
    if options.get("reduce") != "multiply":
        return _write(torch.scatter, input, dim, index, source, **options)
    _write(torch.scatter, input, dim, index, source)  # for torch's checks
    return _multiply_into(input, dim, index, source, whole_slices=False, include_self=True)


@forwards("scatter_reduce", "index_reduce")
def _reduce_into(
    function: Callable[..., Tensor],
    input: Tensor,
    dim: int,
    index: Tensor,
    source: Any = None,
    reduce: str | None = None,
    *,
    src: Any = None,
    include_self: bool = True,
) -> QuaternionTensor:
    if reduce in ("amax", "amin"):
        raise TypeError(
            f"{name_of(function)}: quaternions have no order, so reduce can't be {reduce!r}; "
            "call it on .components or on the moduli"
        )
    source = src if source is None else source
    result = _write(function, input, dim, index, source, reduce, include_self=include_self)
    if reduce != "prod":
        return result
    # That call has made torch's checks.
    whole_slices = function in (torch.index_reduce, Tensor.index_reduce)
    return _multiply_into(input, dim, index, source, whole_slices, include_self)


also_in_place("masked_fill", "index_fill", "index_add", "scatter", "scatter_reduce", "index_reduce")


@implements("nn.functional.embedding")
def _embedding(input: Tensor, weight: Tensor, **options: Any) -> QuaternionTensor:
    table = components_of(weight, "weight")
    if weight.ndim != 2:
        raise RuntimeError(f"embedding: weight must be 2-D, not {weight.ndim}-D")
    if options["sparse"]:
        raise TypeError("embedding: a QuaternionTensor has no sparse gradient; use sparse=False")
    if options["max_norm"] is not None and not (
        options["norm_type"] == 2 and table.is_contiguous()
    ):
        raise TypeError("embedding: max_norm needs norm_type=2 and a contiguous quaternion weight")
    rows = torch.nn.functional.embedding(input, table.flatten(1), **options)
    return QuaternionTensor(rows.unflatten(-1, table.shape[1:]))
