"""Running on the CPU for a device that lacks what the numerics need.

Apple's MPS has no float64, and only some of torch's complex and linear algebra operations.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from ..._results import Result
from .internals import tree_leaves, tree_map

P = ParamSpec("P")
T = TypeVar("T")

HOSTED_DEVICES = {"mps"}


def is_hosted(value: Any) -> bool:
    return isinstance(value, Tensor) and not value.is_cpu and value.device.type in HOSTED_DEVICES


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """``tensor`` on ``device``, unless that can't hold its dtype."""
    is_refused = tensor.dtype == torch.float64 and device.type in HOSTED_DEVICES
    return tensor if is_refused else tensor.to(device)


def _map_tensors(function: Callable[[Tensor], Tensor], tree: Any) -> Any:
    def visit(leaf: Any) -> Any:
        if isinstance(leaf, Result):
            return leaf._map(function)
        return function(leaf) if isinstance(leaf, Tensor) else leaf

    return tree_map(visit, tree)


def call_on_host(function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """Copy the hosted tensors to the CPU, and the results back. Autograd follows the copies."""
    device = next(filter(is_hosted, tree_leaves((args, kwargs)))).device
    args, kwargs = _map_tensors(lambda x: x.cpu() if is_hosted(x) else x, (args, kwargs))
    return _map_tensors(lambda x: moved(x, device), function(*args, **kwargs))


def hosted(function: Callable[P, T]) -> Callable[P, T]:
    """Run ``function`` on the CPU if an argument is on a device that needs it."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if any(map(is_hosted, (*args, *kwargs.values()))):
            return call_on_host(function, *args, **kwargs)
        return function(*args, **kwargs)

    return call
