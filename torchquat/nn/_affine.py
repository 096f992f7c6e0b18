"""What the layers with quaternion weights share. They run as real products of torch's."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.utils import parametrize
from torch.types import Device

from .._kernels.runtime.internals import ModuleWithConversion
from .._tensor.operands import plain
from ._pretrained import WithWeights


class Affine(WithWeights, ModuleWithConversion):
    """``weight`` ``(..., 4)`` multiplies from the left, and ``bias`` is ``(out, 4)``.

    Either may be replaced by a quaternion parameter with those components.
    """

    weight: Tensor
    bias: Tensor | None

    def _create_parameters(
        self,
        shape: tuple[int, ...],
        outputs: int,
        bias: bool,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        self.weight = torch.nn.Parameter(torch.empty(*shape, 4, device=device, dtype=dtype))
        self.bias = torch.nn.Parameter(self.weight.new_empty(outputs, 4)) if bias else None
        self.reset_parameters()

    def _fan_in(self) -> float:
        """How many products are summed in one output."""
        return math.prod(plain(self.weight).shape[1:-1])

    def reset_parameters(self) -> None:
        """Draw new random weights, and set the bias to zero.

        The mean squared modulus of a weight is 1 / fan-in, so the output has the input's variance.
        """
        super().reset_parameters()
        torch.nn.init.normal_(plain(self.weight), std=1 / math.sqrt(4 * self._fan_in()))
        if self.bias is not None:
            torch.nn.init.zeros_(self.bias)

    def _parameters_for_call(self) -> tuple[Tensor, Tensor | None]:
        """The weight, and the bias ``(4·out,)``."""
        self._refuse_real_constraints()
        return plain(self.weight), None if self.bias is None else plain(self.bias).flatten()

    def _refuse_real_constraints(self) -> None:
        """torch's take the stored components for the layer's matrix. Their types are private."""
        is_parametrized = parametrize.is_parametrized(self, "weight")
        steps = list(self.parametrizations["weight"]) if is_parametrized else []  # type: ignore[index]
        if hasattr(self, "weight_u") or any(hasattr(step, "n_power_iterations") for step in steps):
            raise TypeError(
                "torch's spectral_norm normalizes the array of components, which isn't the matrix "
                "of a quaternion layer; use torchquat.nn.spectral_norm(layer)"
            )
        # It keeps the shape that it was made for, which ends in 4 if that was the components'.
        shapes = [step.shape for step in steps if hasattr(step, "orthogonal_map")]
        if shapes and shapes[0] == plain(self.weight).shape:
            raise TypeError(
                "torch's orthogonal constrains the array of components, which isn't the matrix of "
                "a quaternion layer; first make the weight a quaternion parameter, with "
                "layer.weight = nn.Parameter(QuaternionTensor(layer.weight))"
            )

    def _convert(self, convert: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
        """Ignore ``to(memory_format=)``, which would take the components for an axis of space."""
        try:
            converted = convert(tensor)
        except RuntimeError:  # the format is for another number of axes; other errors recur
            return convert(tensor.flatten()).view(tensor.shape).clone()
        return converted.contiguous() if tensor.is_contiguous() else converted
