"""Linear and convolutional layers over quaternions, with real parameters."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.types import Device

from .._arguments import integer
from .._kernels.algebra.entrywise import hamilton
from .._tensor import QuaternionTensor
from .._tensor.operands import components_of


class _Affine(torch.nn.Module):
    """``weight`` ``(out, in, ..., 4)`` multiplies from the left, and ``bias`` is ``(out, 4)``."""

    def __init__(
        self, shape: tuple[int, ...], bias: bool, device: Device, dtype: torch.dtype | None
    ) -> None:
        super().__init__()
        self.weight = torch.nn.Parameter(torch.empty(*shape, 4, device=device, dtype=dtype))
        self.bias = torch.nn.Parameter(self.weight.new_empty(shape[0], 4)) if bias else None
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw weights with E|w|² = 1 / fan-in, so that the output has the input's variance."""
        torch.nn.init.normal_(self.weight, std=1 / math.sqrt(self.weight[0].numel()))
        if self.bias is not None:
            torch.nn.init.zeros_(self.bias)

    def _real_parameters(self) -> tuple[Tensor, Tensor | None]:
        """The weight ``(4·out, 4·in, ...)`` and bias of the real layer that does the same."""
        units = torch.eye(4, dtype=self.weight.dtype, device=self.weight.device)
        blocks = hamilton(self.weight[..., None, :], units)  # (out, in, ..., from, to)
        weight = blocks.movedim((-1, -2), (1, 3)).flatten(2, 3).flatten(0, 1)
        return weight, None if self.bias is None else self.bias.flatten()


class Linear(_Affine):
    """y = W x + b over quaternions: ``(..., in_features)`` to ``(..., out_features)``.

    >>> tq.nn.Linear(5, 2)(tq.randn(8, 5)).shape
    torch.Size([8, 2])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        shape = integer(out_features, "out_features", 1), integer(in_features, "in_features", 1)
        super().__init__(shape, bias, device, dtype)
        self.out_features, self.in_features = shape

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, bias={self.bias is not None}"

    def forward(self, input: Tensor) -> QuaternionTensor:
        x = components_of(input, "input")
        if x.shape[-2:-1] != (self.in_features,):
            raise ValueError(f"input must be (..., {self.in_features}), not {tuple(input.shape)}")
        y = torch.nn.functional.linear(x.flatten(-2), *self._real_parameters())
        return QuaternionTensor(y.unflatten(-1, (self.out_features, 4)))


class Conv2d(_Affine):
    """``torch.nn.Conv2d`` over quaternions, each weight multiplying from the left.

    ``(N, in_channels, H, W)`` gives ``(N, out_channels, H', W')``; N may be left out.

    >>> A = tq.from_rgb(torch.rand(8, 3, 16, 16))[:, None]
    >>> tq.nn.Conv2d(1, 6, 3, padding=1)(A).shape
    torch.Size([8, 6, 16, 16])
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int | tuple[int, int],
        stride: int | tuple[int, int] = 1,
        padding: int | tuple[int, int] | str = 0,
        dilation: int | tuple[int, int] = 1,
        groups: int = 1,
        bias: bool = True,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        inputs, outputs = (
            integer(in_channels, "in_channels", 1),
            integer(out_channels, "out_channels", 1),
        )
        if inputs % integer(groups, "groups", 1) or outputs % groups:
            raise ValueError(f"groups={groups} must divide in_channels and out_channels")
        sides = kernel_size if isinstance(kernel_size, tuple | list) else (kernel_size,) * 2
        kernel = tuple(integer(side, "kernel_size", 1) for side in sides)
        super().__init__((outputs, inputs // groups, *kernel), bias, device, dtype)
        self.in_channels, self.out_channels, self.kernel_size = inputs, outputs, kernel
        self.stride, self.padding, self.dilation, self.groups = stride, padding, dilation, groups

    def extra_repr(self) -> str:
        return (
            f"{self.in_channels}, {self.out_channels}, kernel_size={self.kernel_size}, "
            f"stride={self.stride}, padding={self.padding!r}, bias={self.bias is not None}"
        )

    def forward(self, input: Tensor) -> QuaternionTensor:
        x = components_of(input, "input")
        if x.ndim not in (4, 5) or x.shape[-4] != self.in_channels:
            raise ValueError(
                f"input must be (N, {self.in_channels}, H, W), not {tuple(input.shape)}"
            )
        geometry: Any = self.stride, self.padding, self.dilation, self.groups
        planes = x.movedim(-1, -3).flatten(-4, -3)
        y = torch.nn.functional.conv2d(planes, *self._real_parameters(), *geometry)
        return QuaternionTensor(y.unflatten(-3, (self.out_channels, 4)).movedim(-3, -1))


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
    """Apply a real ``module``, such as an activation or a pooling, to each component on its own.

    torch's elementwise modules take all components in one call. Any other is called four times, on
    plain tensors of the input's shape.

    >>> tq.nn.Componentwise(torch.nn.ReLU())(tq.QuaternionTensor(torch.tensor([1.0, -2, 3, -4])))
    quaternion(1+0i+3j+0k)
    """

    def __init__(self, module: torch.nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, input: Tensor) -> QuaternionTensor:
        x = components_of(input, "input")
        if _is_elementwise(self.module):
            return QuaternionTensor(self.module(x))
        parts = (part.clone(memory_format=torch.contiguous_format) for part in x.unbind(-1))
        return QuaternionTensor(torch.stack([self.module(part) for part in parts], -1))
