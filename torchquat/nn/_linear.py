"""The fully connected layer."""

import math

import torch
from torch import Tensor
from torch.types import Device

from .._arguments import integer
from .._kernels.algebra.embedding import UNIT_PRODUCTS, real_weight
from ._affine import Affine
from ._layout import from_plain, to_plain


def _linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """On the plain layout. One factor becomes real 4×4 blocks, so it is the smaller one."""
    # An exported program must serve every batch size, and may not branch on it.
    if torch.compiler.is_exporting() or math.prod(x.shape[:-1]) >= weight.shape[0]:
        return torch.nn.functional.linear(x, real_weight(weight), bias)
    # w x = Σ wᵤ (u x) over the units u, so the weight serves as it lies.
    flat = x.reshape(1, -1, 4)
    multiples = torch.bmm(flat.expand(4, -1, -1), UNIT_PRODUCTS.like(flat).permute(2, 1, 0))
    by_component = torch.nn.functional.linear(multiples.view(4, *x.shape), weight.flatten(1))
    y = by_component.movedim(0, -1).flatten(-2).contiguous()
    return y if bias is None else y + bias.to(y.dtype)  # autocast may have lowered y


class Linear(Affine):
    """A fully connected layer with quaternion weights, which computes y = W x + b.

    A ``QuaternionTensor`` ``(..., in_features)`` gives ``(..., out_features)``. A plain tensor
    ``(..., 4·in_features)`` gives a plain ``(..., 4·out_features)``. The weight is stored as a real
    tensor ``(out_features, in_features, 4)``.

    >>> layer = tq.nn.Linear(5, 2)
    >>> layer(tq.randn(8, 5)).shape, layer(torch.randn(8, 20)).shape
    (torch.Size([8, 2]), torch.Size([8, 8]))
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
        super().__init__()
        shape = integer(out_features, "out_features", 1), integer(in_features, "in_features", 1)
        self.out_features, self.in_features = shape
        self._create_parameters(shape, self.out_features, bias, device, dtype)

    def extra_repr(self) -> str:
        """Return the options that are shown when the layer is printed."""
        return f"{self.in_features}, {self.out_features}, bias={self.bias is not None}"

    def forward(self, input: Tensor) -> Tensor:
        """Compute W x + b, and return the same kind of tensor as the input."""
        x = to_plain(input, self.in_features, ())
        return from_plain(_linear(x, *self._parameters_for_call()), input, 0)
