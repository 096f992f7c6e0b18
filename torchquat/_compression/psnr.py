"""The PSNR of the restored picture, as the measure of the search for a rank."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._cur.growth import Residual
from .._kernels.algebra.pixels import white_level
from .._selection.inputs import Matrices
from .pixels import psnr_of

_SAMPLE = 64  # rows, on which ranks are compared
# In dB: it covers the difference between the search's float32 product and the stored one.
_MARGIN = 0.002


class RestoredPsnr:
    """The picture is clamped, and rounded to pixels of ``dtype``."""

    def __init__(
        self, matrices: Matrices, dtype: torch.dtype, confirm: Callable[[Tensor, Tensor], float]
    ) -> None:
        self.step, self.confirm = max(1, matrices.m // _SAMPLE), confirm
        self._is_rounded = not dtype.is_floating_point
        self._white = white_level(dtype)
        self._a, self._to_pixels = matrices.values, float(matrices.scale) * self._white

    def predict(self, residual: Residual, step: int) -> float:
        original, error = self._a[:, ::step], 0.0
        for strip, picture in residual.negated_strips():
            picture.add_(original[:, strip]).mul_(self._to_pixels).clamp_(0, self._white)[
                ..., 0
            ] = 0
            wanted = original[:, strip] * self._to_pixels
            if self._is_rounded:
                picture, wanted = picture.round_(), wanted.round_()
            error += float(picture.sub_(wanted).square_().sum())
        return psnr_of(error / self._white**2, 3 * original.shape[1:3].numel()) - _MARGIN
