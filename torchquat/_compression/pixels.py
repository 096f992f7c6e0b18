"""Comparing pictures, in strips that bound the memory."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.algebra.matrices import row_strips
from .._kernels.algebra.pixels import to_unit_range


def psnr_of(squared_error: float, samples: int) -> float:
    return 10 * math.log10(samples / squared_error) if squared_error else math.inf


class Distortion(NamedTuple):
    psnr: float
    relative_error: float


def distortion(original: Tensor, restored: Tensor) -> Distortion:
    """Of two pictures ``(3, H, W)``."""
    error = energy = 0.0
    for strip in row_strips(*original.shape[1:]):
        a, b = (to_unit_range(x[:, strip], torch.float64).double() for x in (original, restored))
        error, energy = error + float((a - b).square_().sum()), energy + float(a.square().sum())
    return Distortion(psnr_of(error, original.numel()), math.sqrt(error / energy) if error else 0.0)
