"""Convolutions, pooling, padding and resampling of ``(N, C, ...)`` quaternions."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..._kernels.algebra.embedding import real_weight
from ..core import QuaternionTensor
from ..dispatch import forwards
from ..operands import is_real, promote
from .componentwise import each_component, joined, real_linear


def _functional(*names: str) -> list[str]:
    return [f"nn.functional.{name}" for name in names]


real_linear(*_functional("avg_pool1d", "avg_pool2d", "avg_pool3d"))
real_linear(*_functional("adaptive_avg_pool1d", "adaptive_avg_pool2d", "adaptive_avg_pool3d"))
real_linear(*_functional("interpolate", "grid_sample", "unfold", "fold"))
real_linear(*_functional("pixel_shuffle", "pixel_unshuffle", "channel_shuffle"))
real_linear("nn.functional.pad", value=3)
real_linear("constant_pad_nd", value=2)


@forwards(*_functional("conv1d", "conv2d", "conv3d"))
@forwards(*_functional("conv_transpose1d", "conv_transpose2d", "conv_transpose3d"))
def _convolve(
    function: Callable[..., Tensor],
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    *args: Any,
    **options: Any,
) -> QuaternionTensor:
    """bias + Σ weight ⋆ input, with the weight on the left."""
    x, w, *b = promote(input, weight, *(() if bias is None else (bias,)))
    if is_real(weight):  # a quarter of the work
        operands = QuaternionTensor(x), weight.to(x.dtype), bias
        return joined(each_component(function, (*operands, *args), options, 0, 2))
    sides = int(function.__name__[-2])
    if weight.ndim != sides + 2 or input.ndim not in (sides + 1, sides + 2):
        raise RuntimeError(
            f"{function.__name__} takes a {sides + 1}-D or {sides + 2}-D input and a "
            f"{sides + 2}-D weight, not {tuple(input.shape)} and {tuple(weight.shape)}"
        )
    channels = -sides - 1
    planes = x.movedim(-1, channels).flatten(channels - 1, channels)
    kernel = real_weight(w, input_first="transpose" in function.__name__)
    try:
        y = function(planes, kernel, b[0].flatten(-2) if b else None, *args, **options)
    except RuntimeError as error:
        error.add_note(
            f"Those sizes count four real channels for each quaternion one: the input is "
            f"{tuple(input.shape)}, and the weight {tuple(weight.shape)}."
        )
        raise
    return QuaternionTensor(y.unflatten(channels, (-1, 4)).movedim(channels, -1).contiguous())
