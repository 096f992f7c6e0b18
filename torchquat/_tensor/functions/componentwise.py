"""Running a real-linear torch function on each of the four components.

For such a map torch's own function, with its arguments and its errors, is right. Nothing else may
come through here.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core import QuaternionTensor, wrap
from ..dispatch import forwards, name_of, unsupported
from ..operands import promote
from .direct import directly
from .in_place import also_in_place


def _without_vmap(function: Callable[[Tensor], Tensor], source: Tensor, copies: bool) -> Tensor:
    """A copy of any tensor, or a view of a 0-d one."""
    if copies:
        return torch.stack([function(part) for part in source.unbind(-1)], -1)
    return source.expand(*function(source[0]).shape, 4)


def vectorized(
    function: Callable[..., Any], copies: bool, input: QuaternionTensor, *rest: Any, **kwargs: Any
) -> Any:
    """In one call, for a function that vmap has a rule for. A view stays a view."""
    options = (*rest, *kwargs.values())
    for option in options:
        if isinstance(option, QuaternionTensor):
            raise unsupported(function)
    if (found := directly(function, input.components, rest, kwargs)) is not None:
        return wrap(found) if isinstance(found, Tensor) else tuple(map(wrap, found))
    if function is Tensor.view and any(isinstance(option, torch.dtype) for option in options):
        raise TypeError("view(dtype) would reinterpret the components; use .to or .components")
    source = input.components
    # torch lets a 0-d tensor have dims 0 and -1, which vmap would take for the component axis.
    # And some of vmap's rules for copies refuse the compiler's symbolic sizes.
    if source.ndim == 1 or (copies and isinstance(source.numel(), torch.SymInt)):
        return QuaternionTensor(
            _without_vmap(lambda part: function(part, *rest, **kwargs), source, copies)
        )
    if not copies:  # vmap lets some wrong sizes pass, and for a view torch's own check is cheap
        function(source[..., 0], *rest, **kwargs)
    result = torch.vmap(lambda part: function(part, *rest, **kwargs), -1, -1)(source)

    def finished(components: Tensor) -> QuaternionTensor:
        # vmap lays a copy out one component after another; a view keeps the source's stride.
        is_copy = components.stride(-1) != source.stride(-1)
        return QuaternionTensor(components.contiguous() if is_copy else components)

    return finished(result) if isinstance(result, Tensor) else tuple(map(finished, result))


def require_real(function: Any, *options: Any) -> None:
    """Refuse quaternions and complex numbers as indices, masks, spacings or weights."""
    for option in options:
        if isinstance(option, list | tuple):
            require_real(function, *option)
        elif isinstance(option, QuaternionTensor | complex) or (
            isinstance(option, Tensor) and option.is_complex()
        ):
            raise TypeError(
                f"{name_of(function)} takes quaternions as its values alone; its other arguments, "
                "such as indices, masks and weights, must be plain and real"
            )


def each_component(
    function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any], *values: int | str
) -> list[Any]:
    """The results of four calls. The arguments at the positions or names ``values`` are split."""
    given: dict[Any, Any] = {**dict(enumerate(args)), **kwargs}
    require_real(function, *(value for key, value in given.items() if key not in values))
    tensors = [key for key in values if isinstance(given.get(key), Tensor)]
    components = promote(*(given[key] for key in tensors))
    parts: dict[Any, Any] = {key: q.unbind(-1) for key, q in zip(tensors, components, strict=True)}
    for key in values:
        if key not in parts and given.get(key) is not None:
            number = complex(given[key])
            parts[key] = (number.real, number.imag, 0.0, 0.0)

    def call(component: int) -> Any:
        chosen = given | {key: split[component] for key, split in parts.items()}
        positional = [chosen.pop(position) for position in range(len(args))]
        return function(*positional, **chosen)

    return [call(component) for component in range(4)]


def joined(parts: list[Any]) -> Any:
    """The quaternions of four real results, each a tensor or a sequence of tensors."""
    if isinstance(parts[0], Tensor):
        return QuaternionTensor(torch.stack(parts, -1))
    return tuple(joined(list(each)) for each in zip(*parts, strict=True))


def real_linear(*names: str, **positions: int) -> None:
    """Register maps that are real-linear in their first argument and those named, all together."""
    values: set[int | str] = {0, *positions.values(), *positions}

    def apply(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if args and isinstance(args[0], QuaternionTensor):
            found = directly(function, args[0].components, args[1:], kwargs)
            if found is not None:
                return wrap(found)
        return joined(each_component(function, args, kwargs, *values))

    forwards(*names)(apply)
    also_in_place(*names)
