"""Convolutions over quaternions."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn import functional
from torch.types import Device

from .._arguments import choice, integer
from .._kernels.algebra.embedding import real_weight
from ._affine import Affine
from ._layout import from_plain, to_plain
from ._sizes import Sizes, per_axis


class _Convolution(Affine):
    _space: ClassVar[tuple[str, ...]]  # the names of the axes after the channels
    padding_mode = "zeros"  # a pickled layer may have none of its own

    def _set_geometry(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Sizes,
        stride: Sizes,
        padding: Sizes | str,
        dilation: Sizes,
        groups: int,
    ) -> None:
        self.in_channels = integer(in_channels, "in_channels", 1)
        self.out_channels = integer(out_channels, "out_channels", 1)
        self.groups = integer(groups, "groups", 1)
        if self.in_channels % self.groups or self.out_channels % self.groups:
            raise ValueError(f"groups={groups} must divide in_channels and out_channels")
        self.kernel_size = self._per_axis(kernel_size, "kernel_size", 1)
        self._per_axis(dilation, "dilation", 1)
        is_strided = max(self._per_axis(stride, "stride", 1)) > 1
        if not isinstance(padding, str):
            self._per_axis(padding, "padding", 0)
        elif choice(padding, "padding", ("same", "valid")) == "same" and is_strided:
            raise ValueError(f"padding='same' needs a stride of 1, not {stride}")
        self.stride: Any = stride
        self.padding: Any = padding
        self.dilation: Any = dilation

    def _per_axis(self, sizes: Sizes, name: str, low: int) -> tuple[int, ...]:
        return per_axis(sizes, len(self._space), name, low)

    def _reach(self) -> list[int]:
        """From the first entry of a window to its last, along each axis."""
        steps = self._per_axis(self.dilation, "dilation", 1)
        return [step * (size - 1) for step, size in zip(steps, self.kernel_size, strict=True)]

    def extra_repr(self) -> str:
        """Return the options that are shown when the layer is printed."""
        defaults = {"output_padding": 0, "dilation": 1, "groups": 1, "padding_mode": "zeros"}
        others = "".join(
            f"{name}={value!r}, "
            for name, default in defaults.items()
            if (value := getattr(self, name, default)) != default
        )
        return (
            f"{self.in_channels}, {self.out_channels}, kernel_size={self.kernel_size}, "
            f"stride={self.stride}, padding={self.padding!r}, {others}bias={self.bias is not None}"
        )


class _Direct(_Convolution):
    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Sizes,
        stride: Sizes = 1,
        padding: Sizes | str = 0,
        dilation: Sizes = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: str = "zeros",
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self._set_geometry(
            in_channels, out_channels, kernel_size, stride, padding, dilation, groups
        )
        modes = "zeros", "reflect", "replicate", "circular"
        self.padding_mode = choice(padding_mode, "padding_mode", modes)
        shape = self.out_channels, self.in_channels // self.groups, *self.kernel_size
        self._create_parameters(shape, self.out_channels, bias, device, dtype)

    def _margins(self) -> list[int]:
        """The padding as ``pad`` takes it: before and after each axis, from the last."""
        if self.padding == "same":
            pairs = [(reach // 2, reach - reach // 2) for reach in self._reach()]
        else:
            sizes = self._per_axis(0 if self.padding == "valid" else self.padding, "padding", 0)
            pairs = [(size, size) for size in sizes]
        return [margin for pair in reversed(pairs) for margin in pair]

    def forward(self, input: Tensor) -> Tensor:
        """Convolve a ``QuaternionTensor`` or a plain tensor, and return the same kind."""
        x, padding = to_plain(input, self.in_channels, self._space), self.padding
        if self.padding_mode != "zeros":
            x, padding = functional.pad(x, self._margins(), self.padding_mode), 0
        weight, bias = self._parameters_for_call()
        convolve = functional.conv1d if len(self._space) == 1 else functional.conv2d
        kernel = real_weight(weight)
        y = convolve(x, kernel, bias, self.stride, padding, self.dilation, self.groups)
        return from_plain(y, input, len(self._space))


class Conv1d(_Direct):
    """A 1-D convolution with quaternion weights, which multiply the input from the left.

    It takes the arguments of ``torch.nn.Conv1d``, with channels that count quaternions. An input
    ``(N, in_channels, L)`` gives an output ``(N, out_channels, L')``, and N may be left out. A
    plain input has four times the channels, and gives a plain output.

    >>> layer = tq.nn.Conv1d(2, 3, 5, padding="same", padding_mode="circular")
    >>> layer(tq.randn(8, 2, 30)).shape, layer(torch.randn(8, 8, 30)).shape
    (torch.Size([8, 3, 30]), torch.Size([8, 12, 30]))
    """

    _space = ("L",)


class Conv2d(_Direct):
    """A 2-D convolution with quaternion weights, which multiply the input from the left.

    It takes the arguments of ``torch.nn.Conv2d``, with channels that count quaternions. An input
    ``(N, in_channels, H, W)`` gives an output ``(N, out_channels, H', W')``, and N may be left out.
    A plain input has four times the channels, and gives a plain output.

    >>> layer = tq.nn.Conv2d(1, 6, 3, padding=1)
    >>> layer(tq.from_rgb(torch.rand(8, 3, 16, 16))[:, None]).shape
    torch.Size([8, 6, 16, 16])
    >>> layer(torch.rand(8, 4, 16, 16)).shape
    torch.Size([8, 24, 16, 16])
    """

    _space = ("H", "W")


class ConvTranspose2d(_Convolution):
    """A transposed 2-D convolution with quaternion weights, which multiply from the left.

    It takes the arguments of ``torch.nn.ConvTranspose2d``, with channels that count quaternions.
    Inputs and outputs are laid out as for ``Conv2d``. The weight has shape
    ``(in_channels, out_channels / groups, kH, kW, 4)``. If you give it the conjugate of a
    ``Conv2d``'s weight, it computes the adjoint of that layer.

    >>> layer = tq.nn.ConvTranspose2d(3, 1, 2, stride=2)
    >>> layer(tq.randn(8, 3, 5, 5)).shape, layer(torch.randn(8, 12, 5, 5)).shape
    (torch.Size([8, 1, 10, 10]), torch.Size([8, 4, 10, 10]))
    """

    _space = ("H", "W")

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Sizes,
        stride: Sizes = 1,
        padding: Sizes = 0,
        output_padding: Sizes = 0,
        groups: int = 1,
        bias: bool = True,
        dilation: Sizes = 1,
        padding_mode: str = "zeros",
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self._per_axis(padding, "padding", 0)  # "same" has no meaning here
        self._per_axis(output_padding, "output_padding", 0)
        self._set_geometry(
            in_channels, out_channels, kernel_size, stride, padding, dilation, groups
        )
        self.output_padding: Any = output_padding
        self.padding_mode = choice(padding_mode, "padding_mode", ("zeros",))
        shape = self.in_channels, self.out_channels // self.groups, *self.kernel_size
        self._create_parameters(shape, self.out_channels, bias, device, dtype)

    def _fan_in(self) -> float:
        """On average: a stride spreads the products over more outputs."""
        spread = math.prod(self._per_axis(self.stride, "stride", 1))
        return self.in_channels / self.groups * math.prod(self.kernel_size) / spread

    def _padding_to(self, output_size: Sequence[int], x: Tensor) -> list[int]:
        if len(output_size) not in (2, x.ndim):
            raise ValueError(f"output_size must be (H, W) or a whole shape, not {output_size}")
        strides = self._per_axis(self.stride, "stride", 1)
        margins = self._per_axis(self.padding, "padding", 0)
        extras = []
        for axis, reach in zip((-2, -1), self._reach(), strict=True):
            least = (x.shape[axis] - 1) * strides[axis] - 2 * margins[axis] + reach + 1
            extras.append(output_size[axis] - least)
            if not 0 <= extras[-1] < strides[axis]:
                raise ValueError(
                    f"output_size's {self._space[axis]} must be from {least} to "
                    f"{least + strides[axis] - 1} for this input, not {output_size[axis]}"
                )
        return extras

    def forward(self, input: Tensor, output_size: Sequence[int] | None = None) -> Tensor:
        """Apply the transposed convolution, and return the same kind of tensor as the input.

        Args:
            output_size: The size of the output. With a stride above 1 several sizes are possible,
                and this chooses one, as in torch.
        """
        x = to_plain(input, self.in_channels, self._space)
        extra = self.output_padding if output_size is None else self._padding_to(output_size, x)
        weight, bias = self._parameters_for_call()
        kernel = real_weight(weight, input_first=True)
        y = functional.conv_transpose2d(
            x, kernel, bias, self.stride, self.padding, extra, self.groups, self.dilation
        )
        return from_plain(y, input, 2)
