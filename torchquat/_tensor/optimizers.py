"""Making the optimizers of ``torch.optim`` step on the components of quaternions.

Their formulas are meant entry by entry: on quaternions, Adam's g² would be a Hamilton square. A
global hook therefore hands ``step`` a stand-in for the optimizer, which has the same attributes but
shows each quaternion as its components. The optimizer itself isn't changed, so a closure sees the
quaternions, and there is nothing to undo if the step raises.
"""

import functools
from collections import UserDict
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook

from .._kernels.runtime.internals import LBFGS_PARAMETERS

_OF_TORCH = tuple(
    value
    for value in vars(torch.optim).values()
    if isinstance(value, type) and issubclass(value, Optimizer) and value is not Optimizer
)
_SUMS_OF_SQUARES = ("sum", "square_avg", "acc_delta", "exp_avg_sq", "max_exp_avg_sq")


class _Group(UserDict[str, Any]):
    """A parameter group with other tensors in it. Changes of its options reach the original."""

    def __init__(self, group: dict[str, Any], tensors: list[Tensor]) -> None:
        self.data, self.tensors = group, tensors

    def __getitem__(self, key: str) -> Any:
        return self.tensors if key == "params" else self.data[key]


class _State(UserDict[Any, Any]):
    """An optimizer's state, in which components find the entry of their quaternion."""

    def __init__(self, state: Any, owners: dict[Tensor, Tensor]) -> None:
        self.data, self.owners = state, owners

    def __contains__(self, key: Any) -> bool:
        return self.owners.get(key, key) in self.data

    def __getitem__(self, key: Any) -> Any:
        return self.data[self.owners.get(key, key)]

    def __setitem__(self, key: Any, value: Any) -> None:
        self.data[self.owners.get(key, key)] = value


@functools.cache
def _stand_in_class(optimizer_class: type) -> type:
    # Slots hide the entries of the shared __dict__ that have their names.
    slots = ("param_groups", "state", LBFGS_PARAMETERS)
    return type(optimizer_class.__name__, (optimizer_class,), {"__slots__": slots})


def _make_state_real(state: dict[str, Any], quaternion_class: Any) -> None:
    """Quaternions get there from Adagrad's constructor, and from older state dicts."""
    for name, value in state.items():
        if isinstance(value, quaternion_class):
            is_squares = name in _SUMS_OF_SQUARES
            state[name] = abs(value)[..., None].tile(4) if is_squares else value.components


def _stand_in(optimizer: Optimizer, quaternion_class: Any) -> Optimizer:
    stand_in: Optimizer = object.__new__(_stand_in_class(type(optimizer)))
    stand_in.__dict__ = optimizer.__dict__
    owners, groups = {}, []
    for group in optimizer.param_groups:
        tensors = [p.components if isinstance(p, quaternion_class) else p for p in group["params"]]
        owners.update(zip(tensors, group["params"], strict=True))
        groups.append(_Group(group, tensors))
    for state in filter(lambda entry: isinstance(entry, dict), optimizer.state.values()):
        _make_state_real(state, quaternion_class)
    stand_in.param_groups, stand_in.state = groups, _State(optimizer.state, owners)  # type: ignore[assignment]
    setattr(stand_in, LBFGS_PARAMETERS, groups[0].tensors)
    return stand_in


@functools.cache
def step_on_components(quaternion_class: Any) -> None:
    """Install the hook, once."""

    def before_step(optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if isinstance(optimizer, _OF_TORCH):
            for group in args[0].param_groups:
                for parameter in group["params"]:
                    if isinstance(parameter, quaternion_class):
                        return (_stand_in(args[0], quaternion_class), *args[1:]), kwargs
        return None

    register_optimizer_step_pre_hook(before_step)
