"""Real modules, applied to each component."""

import warnings

import torch
from torch import Tensor

from .._arguments import integer
from .._kernels.runtime.internals import constant_for_compiler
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


@constant_for_compiler  # it then runs while a graph is traced, and doesn't break the graph
def _warn_of_shared_statistics(name: str) -> None:
    warnings.warn(
        f"in Componentwise, {name} normalizes each component by its own statistics in training, "
        "but keeps one running average for all four, so eval() will give other outputs. Use "
        "torchquat.nn.BatchNorm1d or BatchNorm2d, or the real layer with four times the channels "
        "on a plain tensor, or track_running_stats=False",
        stacklevel=1,
    )


class Componentwise(Leaf):
    """Apply a real module to each of the four components of a quaternion tensor separately.

    Use it for activations, pooling or flattening. torch's elementwise modules, such as ``ReLU``,
    process all components in one call. Any other module is called four times, each time on a plain
    tensor that holds one component.

    A module that updates running statistics, such as ``torch.nn.BatchNorm2d`` in training, would
    mix those of the four components, so it gets a warning.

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
        self._check_statistics()

    def _check_statistics(self) -> None:
        for module in self.modules():
            if _updates_statistics(module):
                _warn_of_shared_statistics(type(module).__name__)
                return

    def _on_each(self, x: Tensor, axis: int) -> Tensor:
        self._check_statistics()
        parts = (part.clone(memory_format=torch.contiguous_format) for part in x.unbind(axis))
        return torch.stack([self.module(part) for part in parts], axis)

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
