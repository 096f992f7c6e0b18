"""The PSNR of the restored picture, as the measure of the search for a rank."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._cur.growth import Residual
from .._kernels.algebra.pixels import white_level
from .pixels import psnr_of

_SAMPLE = 64  # rows, on which ranks are compared
# In dB: it covers the difference between the search's float32 product and the stored one.
_MARGIN = 0.002


class RestoredPsnr:
    """``a`` holds the ``pixels`` in some unit, of which the PSNR's ``peak`` is so many.

    Unless it is in its own units, the picture is clamped, and rounded to the pixels' levels.
    """

    def __init__(
        self,
        a: Tensor,
        pixels: Tensor,
        peak: float,
        is_own: bool,
        confirm: Callable[[Tensor, Tensor], float],
    ) -> None:
        self.step, self.confirm = max(1, a.shape[1] // _SAMPLE), confirm
        self._a, self._channels, self._peak = a, len(pixels), peak
        self._limits = (-math.inf, math.inf) if is_own else (0, min(peak, torch.finfo(a.dtype).max))
        self._white = white_level(pixels.dtype)

    def predict(self, residual: Residual, step: int) -> float:
        original, error = self._a[:, ::step], 0.0
        for strip, picture in residual.negated_strips():
            wanted = original[:, strip]
            picture.add_(wanted).clamp_(*self._limits)[..., : 4 - self._channels] = 0
            if self._white > 1:
                picture, wanted = (
                    picture.mul_(self._white).round_(),
                    (wanted * self._white).round_(),
                )
            error += float(picture.sub_(wanted).square_().sum())
        samples = self._channels * original.shape[1:3].numel()
        return psnr_of(error / self._white**2, samples) + 20 * math.log10(self._peak) - _MARGIN
