"""Making the optimizers of ``torch.optim`` step on the components of quaternions.

Their formulas are meant entry by entry: on quaternions, Adam's g² would be a Hamilton square. A
global hook therefore hands ``step`` a stand-in for the optimizer, which shows each quaternion as
its components. The optimizer itself isn't changed, so closures and hooks see the quaternions.
"""

import functools
import warnings
from typing import Any
from weakref import WeakSet

import torch
from torch.optim import Optimizer
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from .._kernels.runtime.internals import compiler_is_watching
from .._kernels.runtime.tracing import not_compiled
from .stand_in import StandIn, end_step, stand_in_for

_OF_TORCH = tuple(
    value
    for value in vars(torch.optim).values()
    if isinstance(value, type) and issubclass(value, Optimizer) and value is not Optimizer
)
_warned: WeakSet[Optimizer] = WeakSet()


@not_compiled
def _warn_once(optimizer: Optimizer, cause: str) -> None:
    if optimizer not in _warned:
        _warned.add(optimizer)
        warnings.warn(
            f"{type(optimizer).__name__} may take wrong steps on quaternion parameters, because "
            f"{cause}. Call tq.nn.real_parameters(model) before you create the optimizer, so that "
            "it gets real tensors.",
            stacklevel=4,
        )


@functools.cache
def step_on_components(quaternion_class: Any) -> None:
    """Install the hooks, once."""

    def has_quaternions(optimizer: Optimizer) -> bool:
        if issubclass(type(optimizer), StandIn):  # a subclass has called super().step()
            return False
        for group in optimizer.param_groups:
            for parameter in group["params"]:
                if isinstance(parameter, quaternion_class):
                    return True
        return False

    def before_step(optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if not has_quaternions(optimizer):
            return None
        is_supported = isinstance(optimizer, _OF_TORCH)
        if not type(optimizer).step.__module__.startswith("torch."):
            _warn_once(
                optimizer,
                "its own step sees their components, and can't recognize a parameter by identity"
                if is_supported
                else "it isn't one of torch's, and a formula such as grad * grad means something "
                "else for quaternions",
            )
        if not is_supported:
            return None
        is_compiled = torch.compiler.is_compiling() or compiler_is_watching()
        return (stand_in_for(optimizer, quaternion_class, is_compiled), *args[1:]), kwargs

    def after_step(optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if args[0] is not optimizer and issubclass(type(args[0]), StandIn):
            end_step(args[0])
        elif isinstance(optimizer, _OF_TORCH) and has_quaternions(optimizer):
            _warn_once(optimizer, "a hook has replaced the first of the arguments of its step")

    register_optimizer_step_pre_hook(before_step)
    register_optimizer_step_post_hook(after_step)
