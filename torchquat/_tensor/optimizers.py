"""Making the optimizers of ``torch.optim`` step on the components of quaternions.

Their formulas are meant entry by entry: on quaternions, Adam's g² would be a Hamilton square. A
global hook therefore hands ``step`` a stand-in for the optimizer, which has the same attributes but
shows each quaternion as its components. The optimizer itself isn't changed, so a closure sees the
quaternions, and there is nothing to undo if the step raises.
"""

import functools
from collections import defaultdict
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from .._kernels.runtime.internals import LBFGS_PARAMETERS
from .._kernels.runtime.tracing import not_compiled

_OF_TORCH = tuple(
    value
    for value in vars(torch.optim).values()
    if isinstance(value, type) and issubclass(value, Optimizer) and value is not Optimizer
)
_SUMS_OF_SQUARES = ("sum", "square_avg", "acc_delta", "exp_avg_sq", "max_exp_avg_sq")
# Kept between steps, since a compiled step is tied to the identity of its optimizer.
_stand_ins: WeakKeyDictionary[Optimizer, "_StandIn"] = WeakKeyDictionary()


def _make_state_real(state: dict[str, Any], quaternion_class: Any) -> None:
    """Quaternions get there from Adagrad's constructor, and from older state dicts."""
    for name, value in state.items():
        if isinstance(value, quaternion_class):
            is_squares = name in _SUMS_OF_SQUARES
            state[name] = abs(value)[..., None].tile(4) if is_squares else value.components


class _StandIn:
    """Mixed into an optimizer's class. Slots hide the shared attributes that have their names."""

    param_groups: list[dict[str, Any]]
    state: dict[Any, Any]
    owners: dict[Tensor, Tensor]
    groups_before: list[dict[str, Any]]


@functools.cache
def _stand_in_class(optimizer_class: Any) -> type:
    slots = (*_StandIn.__annotations__, LBFGS_PARAMETERS)
    return type(optimizer_class.__name__, (optimizer_class, _StandIn), {"__slots__": slots})


@not_compiled
def _stand_in(optimizer: Optimizer, quaternion_class: Any) -> _StandIn:
    if optimizer not in _stand_ins:
        _stand_ins[optimizer] = object.__new__(_stand_in_class(type(optimizer)))  # type: ignore[arg-type]
    stand_in = _stand_ins[optimizer]
    stand_in.__dict__, stand_in.owners, stand_in.groups_before = optimizer.__dict__, {}, []
    stand_in.state = defaultdict(dict, optimizer.state)
    for group in optimizer.param_groups:
        tensors = [p.components if isinstance(p, quaternion_class) else p for p in group["params"]]
        stand_in.groups_before.append(group | {"params": tensors})
        for tensor, owner in zip(tensors, group["params"], strict=True):
            stand_in.state.pop(owner, None)
            stand_in.owners[tensor], stand_in.state[tensor] = owner, optimizer.state[owner]
            _make_state_real(optimizer.state[owner], quaternion_class)
    stand_in.param_groups = [group.copy() for group in stand_in.groups_before]
    setattr(stand_in, LBFGS_PARAMETERS, stand_in.param_groups[0]["params"])
    return stand_in


@not_compiled
def _take_back(optimizer: Optimizer, stand_in: _StandIn) -> None:
    """Whatever else the step has written, as a subclass may."""
    optimizer.state.clear()
    for key, entry in stand_in.state.items():
        if key not in stand_in.owners or entry:
            optimizer.state[stand_in.owners.get(key, key)] = entry
    groups = zip(
        optimizer.param_groups, stand_in.groups_before, stand_in.param_groups, strict=False
    )
    for group, before, after in groups:
        group.update({name: new for name, new in after.items() if new is not before.get(name)})


@functools.cache
def step_on_components(quaternion_class: Any) -> None:
    """Install the hooks, once."""

    def before_step(optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if isinstance(optimizer, _OF_TORCH):
            for group in optimizer.param_groups:
                for parameter in group["params"]:
                    if isinstance(parameter, quaternion_class):
                        return (_stand_in(optimizer, quaternion_class), *args[1:]), kwargs
        return None

    def after_step(optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if isinstance(args[0], _StandIn) and not isinstance(optimizer, _StandIn):
            _take_back(optimizer, args[0])

    register_optimizer_step_pre_hook(before_step)
    register_optimizer_step_post_hook(after_step)
