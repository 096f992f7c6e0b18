"""A smooth surface through the known pixels of an image ``(3, H, W)``."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from .._kernels.algebra.scaling import divide_or_zero

# The weight of slope beside curvature. It keeps the surface from overshooting at edges.
_TENSION = 1.0
_STEPS = 24


def _roughness(x: Tensor) -> Tensor:
    """Minus the Laplacian, with no flow across the border."""
    p = pad(x, (1, 1, 1, 1), mode="replicate")
    return 4 * x - p[:, :-2, 1:-1] - p[:, 2:, 1:-1] - p[:, 1:-1, :-2] - p[:, 1:-1, 2:]


def _relaxed(x: Tensor, known: Tensor) -> Tensor:
    """Conjugate gradients on the spline's energy, over the holes."""

    def force(v: Tensor) -> Tensor:
        rough = _roughness(v)
        return _roughness(rough).add_(rough, alpha=_TENSION).masked_fill_(known, 0)

    residual = -force(x)
    direction, size = residual.clone(), residual.square().sum()
    for _ in range(_STEPS):
        curved = force(direction)
        step = divide_or_zero(size, (direction * curved).sum())
        x.addcmul_(direction, step)
        residual.addcmul_(curved, -step)
        previous, size = size, residual.square().sum()
        direction.mul_(divide_or_zero(size, previous)).add_(residual)
    return x


def spline(image: Tensor, known: Tensor) -> Tensor:
    """A spline in tension, for an image that is zero in its holes.

    Each scale starts from the one of half its size, so a few steps cross a hole of any width.
    """
    if known.numel() == 1:
        return image
    share = avg_pool2d(known[None].to(image.dtype), 2, ceil_mode=True)
    coarse = spline(divide_or_zero(avg_pool2d(image, 2, ceil_mode=True), share), share[0] > 0)
    guess = interpolate(coarse[None], scale_factor=2, mode="bilinear")[0]
    height, width = known.shape
    return _relaxed(torch.where(known, image, guess[:, :height, :width]), known)
