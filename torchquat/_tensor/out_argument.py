"""``out=``, for every function alike: the result is computed whole, and then copied."""

from typing import Any

import torch
from torch import Tensor

from .._kernels.runtime.internals import tree_leaves
from .dispatch import TABLE, name_of, unsupported

# Their real result is the right quaternion, which isn't so for torch.randn.
_CONSTANTS = (torch.eye, torch.zeros, torch.ones, torch.full)


def _check(function: Any, result: Tensor, target: Tensor, quaternion_class: type) -> None:
    name = name_of(function)
    if isinstance(result, quaternion_class) and not isinstance(target, quaternion_class):
        raise TypeError(f"{name}: the result holds quaternions, so out must be a QuaternionTensor")
    if torch.is_grad_enabled() and (result.requires_grad or target.requires_grad):
        raise RuntimeError(
            f"{name}: functions with out= don't support automatic differentiation, but one of the "
            "arguments requires grad"
        )
    if not isinstance(target, quaternion_class) and not torch.can_cast(result.dtype, target.dtype):
        raise RuntimeError(f"{name}: a result of {result.dtype} can't be cast to {target.dtype}")
    if target.shape != result.shape and target.numel():
        raise RuntimeError(
            f"{name}: out has shape {tuple(target.shape)}, but the result {tuple(result.shape)}; "
            "only an empty out is resized"
        )


def call_with_out(
    function: Any, args: Any, kwargs: dict[str, Any], out: Any, quaternion_class: type
) -> Any:
    if function not in TABLE and function not in _CONSTANTS:
        raise unsupported(function)
    result = function(*args, **kwargs)
    pairs = list(zip(tree_leaves(result), tree_leaves(out), strict=True))
    for value, target in pairs:
        _check(function, value, target, quaternion_class)
    for value, target in pairs:
        if target.shape != value.shape:
            target.set_(target.new_empty(value.shape))
        target.copy_(value)
    return out if isinstance(out, Tensor) else type(result)(out)
