"""Real modules, applied to each component."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._arguments import integer
from .._tensor import QuaternionTensor
from ._layout import require_floating, split_components
from ._leaf import Leaf

_ELEMENTWISE = frozenset(
    getattr(torch.nn, name)
    for name in [
        "AlphaDropout",
        "CELU",
        "Dropout",
        "ELU",
        "GELU",
        "Hardshrink",
        "Hardsigmoid",
        "Hardswish",
        "Hardtanh",
        "Identity",
        "LeakyReLU",
        "LogSigmoid",
        "Mish",
        "PReLU",
        "RReLU",
        "ReLU",
        "ReLU6",
        "SELU",
        "SiLU",
        "Sigmoid",
        "Softplus",
        "Softshrink",
        "Softsign",
        "Tanh",
        "Tanhshrink",
        "Threshold",
    ]
)
_SOFTMAXES = tuple(
    getattr(owner, name)
    for owner in (torch, Tensor, torch.special, torch.nn.functional)
    for name in ("softmax", "log_softmax")
)
# Masks are written as -1e4 or less, and an added one leaves the score's own value on top.
_MASKED = -9e3


def _is_elementwise(module: torch.nn.Module) -> bool:
    if type(module) is torch.nn.Sequential:
        return all(map(_is_elementwise, module))
    return type(module) in _ELEMENTWISE


def _updates_statistics(module: torch.nn.Module) -> bool:
    """torch's norms say so. Another one has a momentum, unless it is frozen, and such buffers."""
    if not module.training:
        return False
    if hasattr(module, "track_running_stats"):
        return bool(module.track_running_stats)
    names = [name for name, _ in module.named_buffers(recurse=False)]
    return hasattr(module, "momentum") and any(name.startswith("running_") for name in names)


def _batched_ndim(module: torch.nn.Module) -> int | None:
    """Of an instance norm's input, which alone among the norms may come without a batch."""
    kinds = {3: torch.nn.InstanceNorm1d, 4: torch.nn.InstanceNorm2d, 5: torch.nn.InstanceNorm3d}
    return next((ndim for ndim, kind in kinds.items() if isinstance(module, kind)), None)


def _hides_a_softmax(module: torch.nn.Module) -> bool:
    is_scripted = isinstance(module, torch.jit.ScriptModule) and hasattr(module, "graph")
    return is_scripted and "softmax" in str(module.graph)


class _SharedMasks(TorchFunctionMode):
    """Gives each softmax of x, y and z the mask of the same softmax of w.

    A mask is a real number, so ``masked_fill`` or a sum puts it into w alone.
    """

    def __init__(self) -> None:
        super().__init__()
        self.real_scores: list[Tensor] = []
        self.place: int | None = None  # among the softmaxes, once those of w are known

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _SOFTMAXES or func is torch.nn.functional.softmin:
            if not args:
                kwargs = dict(kwargs)
                args = (kwargs.pop("input"),)
            if self.place is None:
                self.real_scores.append(args[0].detach())
            else:
                real = self.real_scores[self.place]
                is_masked = (real if func in _SOFTMAXES else -real) <= _MASKED
                args = torch.where(is_masked, real, args[0]), *args[1:]
                self.place += 1
        return func(*args, **(kwargs or {}))


class Componentwise(Leaf):
    """Apply a real module to each of the four components of a quaternion tensor separately.

    Use it for activations, pooling or flattening. torch's elementwise modules, such as ``ReLU``,
    process all components in one call. Any other module is called four times, each time on a plain
    tensor that holds one component.

    A module that updates running statistics, such as ``torch.nn.BatchNorm2d`` in training, gets the
    four components as one batch, so that they share their statistics in both modes. In a softmax, a
    real part of -1e4 or less masks all four components of its entry.

    Args:
        module: The real module to apply.
        dim: The axis of a plain input that holds the components, four for each channel. The
            default is axis 1, for inputs ``(N, 4·features)`` and ``(N, 4·C, H, W)``. For other
            shapes you must give it.

    >>> tq.nn.Componentwise(torch.nn.ReLU())(tq.QuaternionTensor(torch.tensor([1.0, -2, 3, -4])))
    quaternion(1+0i+3j+0k)
    >>> tq.nn.Componentwise(torch.nn.Flatten())(torch.arange(8.0).view(1, 4, 1, 2))
    tensor([[0., 2., 4., 6., 1., 3., 5., 7.]])
    """

    dim: int | None = None  # a pickled layer may have none of its own

    def __init__(self, module: torch.nn.Module, *, dim: int | None = None) -> None:
        super().__init__()
        self.module = module
        self.dim = None if dim is None else integer(dim, "dim", -64)

    def _as_one_batch(self, x: Tensor, axis: int) -> Tensor:
        parts = x.movedim(axis, 0)
        if parts.ndim == _batched_ndim(self.module):  # the components are the only batch
            return self.module(parts.clone()).movedim(0, axis)
        return (
            self.module(parts.flatten(0, 1).clone()).unflatten(0, parts.shape[:2]).movedim(0, axis)
        )

    def _on_each(self, x: Tensor, axis: int) -> Tensor:
        if any(map(_updates_statistics, self.modules())):
            return self._as_one_batch(x, axis)
        if any(map(_hides_a_softmax, self.modules())) and (x.abs() >= -_MASKED).any():
            raise ValueError(
                "Componentwise can't share a mask with a softmax inside a TorchScript module; "
                "give it the module that isn't scripted or traced"
            )
        results, masks = [], _SharedMasks()
        with masks:
            for part in x.unbind(axis):
                results.append(self.module(part.clone(memory_format=torch.contiguous_format)))
                masks.place = 0
        return torch.stack(results, axis)

    def forward(self, input: Tensor) -> Tensor:
        """Apply the module to each component, and return the same kind of tensor as the input."""
        require_floating(input)
        is_elementwise = _is_elementwise(self.module)
        if isinstance(input, QuaternionTensor):
            x = input.components
            return QuaternionTensor(self.module(x) if is_elementwise else self._on_each(x, -1))
        # PReLU may have a slope for each quaternion channel.
        if is_elementwise and all(slopes.numel() == 1 for slopes in self.module.parameters()):
            return self.module(input)
        x, axis = split_components(input, self.dim, "Componentwise")
        return self._on_each(x, axis).flatten(axis - 1, axis)
