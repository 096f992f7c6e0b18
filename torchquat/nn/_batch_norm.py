"""Batch normalization with one variance for each quaternion channel."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.types import Device

from .._arguments import integer, nonnegative
from .._kernels.runtime.internals import in_batch_norm_fusion
from .._tensor.operands import plain
from ._layout import from_plain, require_floating, to_plain
from ._pretrained import WithWeights


def _spread(values: Tensor, x: Tensor) -> Tensor:
    """``(C, 4)`` as it multiplies or shifts ``x``, which has the plain layout."""
    return values.reshape(-1, *[1] * (x.ndim - 2))


def _about_the_mean(x: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """x − m for a rough mean m; m and the rest of the mean, ``(C, 4)``; the variance ``(C,)``.

    The rounding of m is all that is left of a constant channel, and is about to be divided by
    √eps. The rest of the mean takes it out.
    """
    batch_and_space = (0, *range(2, x.ndim))
    rough = x.detach().mean(batch_and_space).view(-1, 4)
    shifted = x - _spread(rough, x)
    rest = shifted.sum(batch_and_space).view(-1, 4) / count
    squares = (shifted * shifted).sum(batch_and_space).view(-1, 4) / count
    return shifted, rough, rest, (squares - rest * rest).sum(1).clamp_min(0)


class _BatchNorm(WithWeights):
    """It comes before one of torch's batch norms among the bases, and that one stores the state."""

    num_features: int
    momentum: float | None
    track_running_stats: bool
    weight: Any
    bias: Any
    running_mean: Tensor | None
    running_var: Tensor | None
    num_batches_tracked: Tensor | None
    reset_running_stats: Callable[[], None]

    def __init__(
        self,
        num_features: int,
        eps: float = 1e-5,
        momentum: float | None = 0.1,
        affine: bool = True,
        track_running_stats: bool = True,
        *,
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        count, eps = integer(num_features, "num_features", 1), nonnegative(eps, "eps")
        momentum = None if momentum is None else nonnegative(momentum, "momentum")
        super().__init__(count, eps, momentum, affine, track_running_stats, device, dtype)
        zeros = torch.zeros(count, 4, device=device, dtype=dtype)
        self.register_parameter("bias", torch.nn.Parameter(zeros) if affine and bias else None)
        if track_running_stats:
            self.running_mean = zeros.clone()

    @property
    def eps(self) -> float:
        """The small number that is added to the variance, to avoid a division by zero."""
        if self.num_features > 1 and in_batch_norm_fusion():
            raise TypeError(
                "torch's fusion takes a quaternion batch norm for a real one, and would scale the "
                "bias along the wrong axis; keep the two layers apart"
            )
        return self.__dict__["eps"]

    @eps.setter
    def eps(self, value: float) -> None:
        self.__dict__["eps"] = value

    def reset_parameters(self) -> None:
        """Reset the running statistics, and set the scale to one and the bias to zero."""
        super().reset_parameters()
        self.reset_running_stats()
        if self.weight is not None:
            torch.nn.init.ones_(self.weight)
        if self.bias is not None:  # torch 2.9 takes it for granted
            torch.nn.init.zeros_(self.bias)

    def _track(self, mean: Tensor, variance: Tensor) -> None:
        seen, running_mean, running_var = (
            self.num_batches_tracked,
            self.running_mean,
            self.running_var,
        )
        if seen is None or running_mean is None or running_var is None:
            return
        seen.add_(1)
        share = 1 / seen.to(mean.dtype) if self.momentum is None else self.momentum
        for running, latest in ((running_mean, mean), (running_var, variance)):
            running.copy_(running.to(latest.dtype).lerp(latest.detach(), share))

    def _space(self, input: Tensor) -> tuple[str, ...]:
        """The names of the axes after the channels."""
        raise NotImplementedError

    def forward(self, input: Tensor) -> Tensor:
        """Normalize each quaternion channel of a batch, and update the statistics in training."""
        require_floating(input)
        space = self._space(input)
        given = to_plain(input, self.num_features, space)
        if given.ndim != 2 + len(space):
            raise ValueError(f"input needs a batch axis, but has shape {tuple(input.shape)}")
        x = given.to(torch.promote_types(given.dtype, torch.float32))
        count = x.shape[0] * math.prod(x.shape[2:])
        rest = x.new_zeros(self.num_features, 4)
        if not self.training and self.running_mean is not None and self.running_var is not None:
            shifted, variance = x - _spread(self.running_mean, x), self.running_var.to(x.dtype)
        elif count == 0:
            shifted, variance = x, x.new_ones(self.num_features)
        elif count == 1:
            raise ValueError(
                f"a variance needs more than one value in each channel, not {tuple(input.shape)}; "
                "use a larger batch, or eval()"
            )
        else:
            shifted, rough, rest, variance = _about_the_mean(x, count)
            if self.training and self.track_running_stats:
                self._track(rough + rest, variance * count / (count - 1))
        gain = (variance + self.eps).rsqrt()
        gain = (gain if self.weight is None else gain * self.weight)[:, None].expand(-1, 4)
        offset = -rest * gain if self.bias is None else plain(self.bias) - rest * gain
        y = torch.addcmul(_spread(offset, x), shifted, _spread(gain, x))
        return from_plain(y.to(given.dtype), input, len(space))


class BatchNorm1d(_BatchNorm, torch.nn.BatchNorm1d):
    """Batch normalization for quaternion features or sequences, as ``BatchNorm2d`` is for images.

    The input is a ``QuaternionTensor`` ``(N, num_features)`` or ``(N, num_features, L)``, or a
    plain tensor with four times the features. The output has the same type and shape. The
    formula, the arguments, the parameters and the buffers are those of ``BatchNorm2d``.

    >>> y = tq.nn.BatchNorm1d(3)(5 * tq.randn(50, 3) + 2j)
    >>> round(abs(y).square().mean().item(), 3)
    1.0
    """

    def _space(self, input: Tensor) -> tuple[str, ...]:
        return ("L",) if input.ndim > 2 else ()


class BatchNorm2d(_BatchNorm, torch.nn.BatchNorm2d):
    """Batch normalization for quaternion feature maps, with one real variance for each channel.

    It computes y = γ (x − μ) / √(σ² + eps) + β. The mean μ and the bias β are quaternions, the
    scale γ is real, and σ² is the mean squared modulus of x − μ.

    The input is a ``QuaternionTensor`` ``(N, num_features, H, W)``, or a plain tensor with four
    times the channels. The output has the same type and shape. ``weight`` (γ) and ``running_var``
    have shape ``(num_features,)``. ``bias`` (β) and ``running_mean`` are ``(num_features, 4)``.

    The arguments and the running statistics work as in ``torch.nn.BatchNorm2d``. This is a subclass
    of that layer, so that ``swa_utils.update_bn`` finds it.

    >>> y = tq.nn.BatchNorm2d(3)(5 * tq.randn(8, 3, 6, 6) + 2j)
    >>> round(abs(y).square().mean().item(), 3)
    1.0
    """

    def _space(self, input: Tensor) -> tuple[str, ...]:
        return "H", "W"
