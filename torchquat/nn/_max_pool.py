"""Max pooling by modulus."""

from typing import Any

import torch
from torch import Tensor

from .._tensor import QuaternionTensor
from ._layout import from_plain, to_plain
from ._leaf import Leaf
from ._sizes import Sizes, per_axis

# Components beyond the first number, or below its inverse, are scaled by the second.
_LIMIT_AND_STEP = {torch.float32: (2.0**40, 2.0**90), torch.float64: (2.0**400, 2.0**600)}


def _half_moduli(x: Tensor) -> Tensor:
    """Of ``(..., 4, H, W)``, at any scale. A whole modulus can overflow where no component does.

    The scaling is exact, so it keeps ties. Unlike ``abs``, it needs no ``frexp``, which ONNX lacks.
    """
    x = x.detach().to(torch.promote_types(x.dtype, torch.float32))
    limit, step = _LIMIT_AND_STEP[x.dtype]
    largest = x.abs().amax(-3)
    scale = torch.ones_like(largest).masked_fill(largest > limit, 1 / step)
    scale = scale.masked_fill(largest < 1 / limit, step)
    scaled = x * scale.unsqueeze(-3)
    return (scaled * scaled).sum(-3).sqrt() / (2 * scale)


class MaxPool2d(Leaf, torch.nn.MaxPool2d):
    """Keep the quaternion of the largest modulus in each window.

    It takes the arguments of ``torch.nn.MaxPool2d``. The input is a ``QuaternionTensor``
    ``(N, C, H, W)``, or a plain tensor with four times the channels, and N may be left out. The
    output is of the same kind. Of equal moduli the first is kept, and a quaternion with a NaN is
    kept before any other. The gradient goes to the quaternion that was kept.

    With ``return_indices=True`` the layer also returns the positions in the flattened image. They
    have the output's shape, so those of a plain tensor suit ``torch.nn.MaxUnpool2d``.

    >>> row = tq.QuaternionTensor(torch.tensor([[[[2.0, 0, 0, 0], [0, -3, 0, 1]]]]))
    >>> tq.nn.MaxPool2d((1, 2))(row)[0, 0, 0]
    quaternion(0-3i+0j+1k)
    """

    def __init__(
        self,
        kernel_size: Sizes,
        stride: Sizes | None = None,
        padding: Sizes = 0,
        dilation: Sizes = 1,
        return_indices: bool = False,
        ceil_mode: bool = False,
    ) -> None:
        window = per_axis(kernel_size, 2, "kernel_size", 1)
        margins = per_axis(padding, 2, "padding", 0)
        per_axis(dilation, 2, "dilation", 1)
        if stride is not None:
            per_axis(stride, 2, "stride", 1)
        if any(2 * margin > size for margin, size in zip(margins, window, strict=True)):
            raise ValueError(
                f"padding must be at most half of kernel_size={kernel_size}, not {padding}"
            )
        super().__init__(kernel_size, stride, padding, dilation, return_indices, ceil_mode)

    def forward(self, input: Tensor) -> Any:
        """Pool a ``QuaternionTensor`` or a plain tensor, and return the same kind."""
        given = to_plain(input, None, ("H", "W"))
        x = given.unflatten(-3, (given.shape[-3] // 4, 4))
        window = self.kernel_size, self.stride, self.padding, self.dilation
        sizes, indices = torch.nn.functional.max_pool2d(
            _half_moduli(x), *window, ceil_mode=self.ceil_mode, return_indices=True
        )
        places = indices.unsqueeze(-3).expand(*x.shape[:-2], -1, -1)
        # With dilation a window may lie wholly in the padding, and its index is then arbitrary.
        is_empty = (sizes < 0).unsqueeze(-3)
        y = x.flatten(-2).gather(-1, places.masked_fill(is_empty, 0).flatten(-2))
        y = y.view(places.shape).masked_fill(is_empty, 0).flatten(-4, -3)
        if not isinstance(input, QuaternionTensor):
            indices = places.flatten(-4, -3)
            if input.stride(-3) == 1:  # channels last
                y = y.movedim(-3, -1).contiguous().movedim(-1, -3)
        output = from_plain(y, input, 2)
        return (output, indices.contiguous()) if self.return_indices else output
