"""The commonest forms of shapes and sums, as one call on the components.

The ways of ``componentwise.py`` serve every form, but cost many times as much. A rule here moves
the arguments past the component axis. For a form that it doesn't know it gives None, or raises.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..dispatch import torch_functions
from ..operands import size_of

RULES: dict[Any, Callable[..., Any]] = {}


def _rule(*names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(rule: Callable[..., Any]) -> Callable[..., Any]:
        for name in names:
            RULES.update(dict.fromkeys(torch_functions(name), rule))
        return rule

    return register


def _checked(q: Tensor, dim: int) -> int:
    if type(dim) is not int or not -q.ndim < dim < q.ndim - 1:
        raise IndexError
    return dim - 1 if dim < 0 else dim


def _several(q: Tensor, dims: Any) -> list[int]:
    if dims is None:
        return list(range(q.ndim - 1))
    return [_checked(q, dims)] if type(dims) is int else [_checked(q, dim) for dim in dims]


@_rule("view", "reshape")
def _reshape(function: Any, q: Tensor, *shape: Any) -> Any:
    return function(q, (*size_of(shape), 4)) if shape and q.numel() else None


@_rule("expand")
def _expand(function: Any, q: Tensor, *shape: Any) -> Any:
    return function(q, (*size_of(shape), 4)) if shape else None


@_rule("flatten")
def _flatten(function: Any, q: Tensor, start_dim: int = 0, end_dim: int = -1) -> Tensor:
    return q.flatten(_checked(q, start_dim), _checked(q, end_dim))


@_rule("unsqueeze")
def _unsqueeze(function: Any, q: Tensor, dim: int) -> Any:
    return q.unsqueeze(dim - 1 if dim < 0 else dim) if -q.ndim <= dim < q.ndim else None


@_rule("squeeze", "cumsum")
def _along(function: Any, q: Tensor, dim: int) -> Any:
    return function(q, _checked(q, dim))


@_rule("select", "unflatten", "narrow", "narrow_copy", "index_select")
def _part_along(function: Any, q: Tensor, dim: int, *part: Any, **named: Any) -> Any:
    return function(q, _checked(q, dim), *part, **named)


@_rule("unbind")
def _unbind(function: Any, q: Tensor, dim: int = 0) -> Any:
    return q.unbind(_checked(q, dim))


@_rule("split", "chunk")
def _split(function: Any, q: Tensor, pieces: Any, dim: int = 0) -> Any:
    return function(q, pieces, _checked(q, dim))


@_rule("transpose", "swapaxes", "swapdims", "movedim")
def _two_axes(function: Any, q: Tensor, first: int, second: int, /) -> Tensor:
    return function(q, _checked(q, first), _checked(q, second))


@_rule("t")
def _t(function: Any, q: Tensor) -> Any:
    return q.transpose(0, 1) if q.ndim == 3 else None


@_rule("permute")
def _permute(function: Any, q: Tensor, *dims: Any) -> Tensor:
    return q.permute([*(_checked(q, dim) for dim in size_of(dims)), -1])


@_rule("flipud", "fliplr")
def _flip(function: Any, q: Tensor) -> Any:
    return function(q) if q.ndim > 2 else None


@_rule("fft.fftshift", "fft.ifftshift")
def _shift(function: Any, q: Tensor, dim: Any = None) -> Tensor:
    return function(q, _several(q, dim))


@_rule("diff")
def _diff(function: Any, q: Tensor, n: int = 1, dim: int = -1) -> Tensor:
    return q.diff(n, _checked(q, dim))


@_rule("nn.functional.pad")
def _pad(function: Any, q: Tensor, pad: Any, mode: str = "constant", value: Any = None) -> Any:
    return (
        _constant_pad(function, q, pad, 0 if value is None else value)
        if mode == "constant"
        else None
    )


@_rule("constant_pad_nd")
def _constant_pad(function: Any, q: Tensor, pad: Any, value: Any = 0) -> Any:
    is_zero = isinstance(value, (int, float)) and value == 0
    return torch.constant_pad_nd(q, (0, 0, *pad)) if is_zero else None


@_rule("sum", "mean")
def _reduce(function: Any, q: Tensor, dim: Any = None, keepdim: bool = False) -> Any:
    dims = _several(q, dim)
    return function(q, dims, keepdim).contiguous() if dims else None


def directly(function: Any, q: Tensor, args: Any, kwargs: dict[str, Any]) -> Any:
    """The components of the result, or None."""
    rule = RULES.get(function)
    if rule is None or q.ndim == 1:
        return None
    try:
        return rule(function, q, *args, **kwargs)
    except TypeError:
        return None
    except (IndexError, RuntimeError):
        pass
    function(q[..., 0], *args, **kwargs)  # for torch's message, which doesn't count the components
    return None
