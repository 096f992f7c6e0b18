"""An optimizer as its own ``step`` has to see it: with the components in place of each quaternion.

The stand-in's attributes, groups and state are views. So a change on either side shows at once on
the other, and there is nothing to undo if the step raises. It lives for one step.
"""

import functools
import inspect
from collections import UserDict
from collections.abc import Callable, Iterator, MutableMapping, MutableSequence
from typing import Any

import torch
from torch.optim import Optimizer

from .._kernels.runtime.internals import LBFGS_PARAMETERS, compiler_at_work
from .._kernels.runtime.tracing import not_compiled

_SUMS_OF_SQUARES = ("sum", "square_avg", "acc_delta", "exp_avg_sq", "max_exp_avg_sq")


class _Translation:
    """Between the quaternions of one optimizer and their components.

    If it ``lends``, the components carry the attributes of their quaternion until the step ends.
    """

    def __init__(self, quaternion_class: Any, lends: bool) -> None:
        self.quaternion_class, self._lends = quaternion_class, lends
        self._owners: dict[int, Any] = {}
        self._own_attributes: dict[int, dict[str, Any]] = {}
        self._last_attributes: dict[int, dict[str, Any]] = {}

    def shown(self, tensor: Any) -> Any:
        if not isinstance(tensor, self.quaternion_class):
            return tensor
        components = tensor.components
        self._owners[id(components)] = tensor
        if self._lends:
            self._exchange_attributes(tensor, vars(components), id(components))
        return components

    def stored(self, tensor: Any) -> Any:
        return self._owners.get(id(tensor), tensor)

    def _exchange_attributes(self, owner: Any, lent: dict[str, Any], key: int) -> None:
        last = self._last_attributes.get(key) or self._own_attributes.setdefault(key, lent.copy())
        vars(owner).update((k, v) for k, v in lent.items() if k not in last or last[k] is not v)
        lent.update(owner._attributes())
        self._last_attributes[key] = lent.copy()

    def end_loans(self) -> None:
        for key, attributes in list(self._own_attributes.items()):
            self.shown(self._owners[key]).__dict__ = attributes


class _List(MutableSequence[Any]):
    def __init__(self, items: Any, shown: Callable[[Any], Any], stored: Callable[[Any], Any]):
        self.data, self._shown, self._stored = items, shown, stored

    def __len__(self) -> int:
        return len(self.data)

    def __iter__(self) -> Iterator[Any]:
        return map(self._shown, self.data)

    def __getitem__(self, at: Any) -> Any:
        return list(self)[at] if isinstance(at, slice) else self._shown(self.data[at])

    def __setitem__(self, at: Any, value: Any) -> None:
        self.data[at] = (
            [*map(self._stored, value)] if isinstance(at, slice) else self._stored(value)
        )

    def __delitem__(self, at: Any) -> None:
        del self.data[at]

    def insert(self, at: int, value: Any) -> None:
        self.data.insert(at, self._stored(value))


class _Group(UserDict[str, Any]):
    def __init__(self, translation: _Translation, group: dict[str, Any]) -> None:
        self.data, self._translation = group, translation

    def __getitem__(self, name: str) -> Any:
        value = self.data[name]
        return [*map(self._translation.shown, value)] if name == "params" else value

    def __setitem__(self, name: str, value: Any) -> None:
        self.data[name] = [*map(self._translation.stored, value)] if name == "params" else value


class _State(MutableMapping[Any, Any]):
    """It takes a quaternion or its components as the key."""

    def __init__(self, translation: _Translation, state: dict[Any, Any]) -> None:
        self.data, self._translation = state, translation

    def __len__(self) -> int:
        return len(self.data)

    def __iter__(self) -> Iterator[Any]:
        return map(self._translation.shown, self.data)

    def __contains__(self, key: Any) -> bool:
        return self._translation.stored(key) in self.data

    def get(self, key: Any, default: Any = None) -> Any:
        if key not in self:  # a look must not make an entry
            return default
        return self[key]

    def __getitem__(self, key: Any) -> Any:
        entry = self.data[self._translation.stored(key)]
        # Quaternions get there from Adagrad's constructor, and from older state dicts.
        for name, value in entry.items() if isinstance(entry, dict) else ():
            if isinstance(value, self._translation.quaternion_class):
                is_squares = name in _SUMS_OF_SQUARES
                entry[name] = abs(value)[..., None].tile(4) if is_squares else value.components
        return entry

    def __setitem__(self, key: Any, entry: Any) -> None:
        self.data[self._translation.stored(key)] = entry

    def __delitem__(self, key: Any) -> None:
        del self.data[self._translation.stored(key)]


def _stored_group(translation: _Translation, group: Any) -> Any:
    if isinstance(group, _Group):
        return group.data
    group["params"] = [*map(translation.stored, group["params"])]
    return group


class StandIn:
    """Its methods are the optimizer's, bound to itself."""

    @not_compiled
    def __getattribute__(self, name: str) -> Any:
        optimizer, translation = _held(self)
        if name == "__class__":  # super() needs the optimizer's, and the compiler must not see it
            return type(self) if compiler_at_work() else type(optimizer)
        member = getattr(type(optimizer), name, None)
        if isinstance(member, property) and name not in ("param_groups", "state"):
            return member.__get__(self)
        value = getattr(optimizer, name)
        if name == "param_groups":
            ways = (functools.partial(way, translation) for way in (_Group, _stored_group))
            return _List(value, *ways)
        if name == "state":
            return _State(translation, value)
        if name == LBFGS_PARAMETERS and isinstance(optimizer, torch.optim.LBFGS):
            return [*map(translation.shown, value)]
        is_own_method = inspect.ismethod(value) and value.__self__ is optimizer
        # A state dict is loaded past the views, straight into the optimizer's own dict.
        is_rebound = is_own_method and name != "load_state_dict"
        return value.__func__.__get__(self) if is_rebound else value

    @not_compiled
    def __setattr__(self, name: str, value: Any) -> None:
        optimizer, translation = _held(self)
        if isinstance(value, _List | _State):
            value = value.data
        elif name == "param_groups":
            value[:] = [_stored_group(translation, group) for group in value]
        elif name == "state":
            for key in list(value):
                value[translation.stored(key)] = value.pop(key)
        setattr(optimizer, name, value)

    def __delattr__(self, name: str) -> None:
        delattr(_held(self)[0], name)


def _held(stand_in: StandIn) -> tuple[Any, _Translation]:
    return object.__getattribute__(stand_in, "_held")


@functools.cache
def _stand_in_class(optimizer_class: type) -> type:
    return type(optimizer_class.__name__, (StandIn, optimizer_class), {})


@not_compiled
def stand_in_for(optimizer: Optimizer, quaternion_class: Any, is_compiled: bool) -> StandIn:
    """The compiler must not take it for an optimizer, since it would expect plain dicts inside."""
    stand_in: Any = object.__new__(StandIn if is_compiled else _stand_in_class(type(optimizer)))  # type: ignore[arg-type]
    translation = _Translation(
        quaternion_class, not type(optimizer).__module__.startswith("torch.")
    )
    object.__setattr__(stand_in, "_held", (optimizer, translation))
    return stand_in


@not_compiled
def end_step(stand_in: StandIn) -> None:
    _held(stand_in)[1].end_loans()
