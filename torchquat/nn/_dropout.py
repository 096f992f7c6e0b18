"""Dropout of whole quaternions."""

import torch
from torch import Tensor

from .._arguments import integer, nonnegative
from .._tensor import QuaternionTensor
from ._layout import require_floating, split_components
from ._leaf import Leaf


class Dropout(Leaf, torch.nn.Dropout):
    """Set whole quaternions to zero at random in training, and divide the others by 1 − p.

    The four components of a quaternion are dropped together, so one that is kept keeps its
    direction. In ``eval()`` mode the layer returns its input. The input is a ``QuaternionTensor``
    of any shape, or a plain tensor, and the output has the same type and shape.

    Args:
        p: The probability that a quaternion is dropped.
        inplace: Change the input instead of making a new tensor.
        dim: The axis of a plain input that holds the components, four for each channel. The
            default is axis 1, for inputs ``(N, 4·features)`` and ``(N, 4·C, H, W)``. For other
            shapes you must give it.

    >>> y = tq.nn.Dropout(0.5)(torch.ones(100, 4))
    >>> y.unique(dim=0)
    tensor([[0., 0., 0., 0.],
            [2., 2., 2., 2.]])
    """

    def __init__(self, p: float = 0.5, inplace: bool = False, *, dim: int | None = None) -> None:
        super().__init__(nonnegative(p, "p"), inplace)
        self.dim = None if dim is None else integer(dim, "dim", -64)

    def extra_repr(self) -> str:
        """Return the options that are shown when the layer is printed."""
        return super().extra_repr() + ("" if self.dim is None else f", dim={self.dim}")

    def forward(self, input: Tensor) -> Tensor:
        """Drop quaternions in training, and return the same kind of tensor as the input."""
        require_floating(input)
        if isinstance(input, QuaternionTensor):
            x, axis = input.components, -1
        else:
            x, axis = split_components(input, self.dim, "Dropout")
        if not self.training or self.p == 0:
            return input
        factors = torch.nn.functional.dropout(x.new_ones(x.select(axis, 0).shape), self.p)
        if not isinstance(input, QuaternionTensor):
            factors = factors.unsqueeze(axis).expand(x.shape).flatten(axis - 1, axis)
        return input.mul_(factors) if self.inplace else input * factors
