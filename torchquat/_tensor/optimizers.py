"""Making every optimizer hold the components of its quaternions.

An optimizer's formulas are meant entry by entry: on quaternions, Adam's g² would be a Hamilton
square. So each quaternion is replaced by its components as soon as an optimizer gets it. The two
share their gradient and their attributes, and find each other as the keys of a dict.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook

from .._kernels.runtime.internals import without_subclass_overrides
from .._kernels.runtime.tracing import not_compiled

_SUMS_OF_SQUARES = ("sum", "square_avg", "acc_delta", "exp_avg_sq", "max_exp_avg_sq")


def share_attributes(quaternion: Any) -> Tensor:
    """Give a quaternion and its components one ``__dict__``, and return the components."""
    components = quaternion.components
    vars(components).update(vars(quaternion))
    quaternion.__dict__ = vars(components)
    return components


@not_compiled
def _take_components(quaternion_class: Any, optimizer: Optimizer) -> None:
    """All changes are in place, since optimizers share their lists with those that wrap them."""
    for group in optimizer.param_groups:
        for at, parameter in enumerate(group["params"]):
            if isinstance(parameter, quaternion_class):
                group["params"][at] = share_attributes(parameter)
    state = getattr(optimizer, "state", {})
    for key in [key for key in state if isinstance(key, quaternion_class)]:
        state[share_attributes(key)] = state.pop(key)
    for entry in state.values():
        for name, value in entry.items() if isinstance(entry, dict) else ():
            if isinstance(value, quaternion_class):  # a stored state, perhaps a Hamilton square
                is_squares = name in _SUMS_OF_SQUARES
                entry[name] = abs(value)[..., None].tile(4) if is_squares else value.components


def _swap_components(swap: Callable[..., None], first: Any, second: Any) -> None:
    """Each keeps the tensor that holds its components, which an optimizer may have."""
    pair = first, second
    held = [each for each in pair if vars(each) is vars(each.components)]
    with without_subclass_overrides():
        for each in pair:
            each.detach_()  # torch would disable the node that a link keeps alive
    try:
        swap(first.components, second.components)
        first.__dict__, second.__dict__ = vars(second), vars(first)
    finally:
        for each in pair:
            each._refitted()
    for each in held:
        share_attributes(each)


@functools.cache
def patch_optimizers(quaternion_class: Any) -> None:
    """To be called when a quaternion that can be trained appears. It acts once."""

    def then_take_components(method: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(method)
        def call(self: Optimizer, *args: Any, **kwargs: Any) -> None:
            method(self, *args, **kwargs)
            _take_components(quaternion_class, self)

        return call

    def before_step(optimizer: Optimizer, *_: Any) -> None:
        """For a quaternion that was put straight into a group."""
        for group in optimizer.param_groups:
            for parameter in group["params"]:
                if isinstance(parameter, quaternion_class):
                    return _take_components(quaternion_class, optimizer)

    @functools.wraps(swap := torch.utils.swap_tensors)
    def swap_tensors(t1: Any, t2: Any) -> None:
        is_pair = isinstance(t1, quaternion_class) and isinstance(t2, quaternion_class)
        if is_pair and (t1._can_be_trained() or t2._can_be_trained()):
            return _swap_components(swap, t1, t2)
        return swap(t1, t2)

    for name in ("add_param_group", "__setstate__"):
        setattr(Optimizer, name, then_take_components(getattr(Optimizer, name)))
    register_optimizer_step_pre_hook(before_step)
    torch.utils.swap_tensors = swap_tensors
