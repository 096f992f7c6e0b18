"""Real modules, applied to each component."""

import torch
from torch import Tensor

from .._arguments import integer
from .._tensor import QuaternionTensor
from ._layout import require_floating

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


class Componentwise(torch.nn.Module):
    """Apply a real module to each of the four components of a quaternion tensor separately.

    Use it for activations, pooling or flattening. torch's elementwise modules, such as ``ReLU``,
    process all components in one call. Any other module is called four times, each time on a plain
    tensor that holds one component.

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

    def _on_each(self, x: Tensor, axis: int) -> Tensor:
        parts = (part.clone(memory_format=torch.contiguous_format) for part in x.unbind(axis))
        return torch.stack([self.module(part) for part in parts], axis)

    def _channel_axis(self, x: Tensor) -> int:
        if self.dim is None and x.ndim not in (2, 4):
            raise ValueError(
                f"a plain input {tuple(x.shape)} doesn't show which axis holds the components; "
                "give Componentwise dim=1 for channels, or dim=-1 for features"
            )
        axis = 1 if self.dim is None else self.dim
        if not -x.ndim <= axis < x.ndim or x.shape[axis] % 4:
            raise ValueError(
                f"a plain input needs a multiple of 4 along axis {axis}, not {tuple(x.shape)}"
            )
        return axis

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
        axis = self._channel_axis(input)
        components = axis if axis < 0 else axis + 1  # where they are once that axis is split
        y = self._on_each(input.unflatten(axis, (input.shape[axis] // 4, 4)), components)
        return y.flatten(components - 1, components)
