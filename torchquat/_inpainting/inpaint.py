"""``inpaint``: fill the holes of a photograph from patches that resemble their surroundings."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._arguments import integer
from .._kernels.algebra.pixels import to_pixels, to_unit_range
from .._kernels.algebra.scaling import divide_or_zero
from .._kernels.runtime.hosting import hosted
from .._tensor import QuaternionTensor
from .._tensor.masks import checked_mask
from .._tensor.underivable import has_no_derivative
from .refinement import MARGIN, refine_
from .spline import spline

_TICKS_PER_IMAGE = 1000


def _around_holes(known: Tensor) -> tuple[slice, slice]:
    """The rows and columns of ``(H, W)`` that have a say in its holes."""
    damaged = ((~known).any(axis).nonzero() for axis in (1, 0))
    rows, columns = (slice(max(int(at[0]) - MARGIN, 0), int(at[-1]) + MARGIN + 1) for at in damaged)
    return rows, columns


def _fill_(image: Tensor, known: Tensor, rounds: int) -> Iterator[float]:
    """Fill ``(3, H, W)`` in place, and yield the share of the work that is done."""
    low = torch.where(known, image, torch.inf).amin((1, 2), keepdim=True)
    high = torch.where(known, image, -torch.inf).amax((1, 2), keepdim=True)
    # The known values are brought to [-1, 1], so that their units don't matter.
    middle, radius = low / 2 + high / 2, (high / 2 - low / 2).amax()
    work = spline(divide_or_zero(image - middle, radius).masked_fill_(~known, 0), known)
    yield from refine_(work, known, rounds)
    image.copy_(torch.where(known, image, work.mul_(radius).add_(middle).clamp_(low, high)))


def _check_image(image: Tensor) -> None:
    if not isinstance(image, Tensor) or isinstance(image, QuaternionTensor):
        raise TypeError(
            f"image must be a plain tensor (..., 3, H, W), not {type(image).__name__}; "
            "torchquat.io.read_image and torchquat.to_rgb give one"
        )
    if image.ndim < 3 or image.shape[-3] != 3:
        raise ValueError(
            f"image must have shape (..., 3, H, W), not {tuple(image.shape)}; if the channels are "
            "last, use image.movedim(-1, -3), and for a grey picture image.expand(3, -1, -1)"
        )


@has_no_derivative
@hosted
def inpaint(
    image: Tensor,
    known: Tensor,
    *,
    rounds: int = 11,
    progress: Callable[[int, int], object] | None = None,
) -> Tensor:
    """Fill in the missing pixels of a photograph, using similar patches nearby.

    It works well on scattered pixels, scratches and overlaid text. The middle of a wide hole comes
    out smooth. The result has the shape and dtype of the image. The known pixels are unchanged, and
    the filled ones stay within their range of values. The result has no derivative, so a
    backward pass through it raises an error.

    Args:
        image: A tensor ``(..., 3, H, W)``. The values of its missing pixels are never read.
        known: A boolean mask ``(..., H, W)`` that is true at the pixels to keep.
        rounds: How many times each missing pixel is predicted. The time is proportional to it.
        progress: A function that is called as ``progress(done, total)`` during the work. In the
            last call both numbers are equal.

    >>> ramp = torch.linspace(0, 1, 32).expand(3, 32, 32)
    >>> known = torch.rand(32, 32) < 0.5
    >>> bool(tq.metrics.psnr(ramp, tq.inpaint(ramp * known, known)) > 40)
    True
    """
    _check_image(image)
    size = image.shape[-2:]
    known = checked_mask(known, (*image.shape[:-3], *size), image.device, "the image")
    rounds = integer(rounds, "rounds", 1)
    if progress is not None and not callable(progress):
        raise TypeError(f"progress must be a function of (done, total) or None, not {progress!r}")
    floats = to_unit_range(image.detach())
    if not (floats.isfinite() | ~known.unsqueeze(-3)).all():
        raise ValueError("the image has NaN or Inf among its known pixels; mark them as holes")
    if image.numel() and not known.any((-2, -1)).all():
        which = "an image of the batch" if image.ndim > 3 else "the image"
        raise ValueError(f"no pixel of {which} is known; known must be true at the pixels to keep")

    count, precision = image.shape[:-3].numel(), torch.promote_types(floats.dtype, torch.float32)
    filled = floats.to(precision, copy=True, memory_format=torch.contiguous_format)
    report, total = progress or (lambda done, total: None), max(count, 1) * _TICKS_PER_IMAGE
    items = zip(filled.view(count, 3, *size), known.reshape(count, *size), strict=True)
    for index, (item, mask) in enumerate(items):
        report(index * _TICKS_PER_IMAGE, total)
        if not mask.all():
            rows, columns = _around_holes(mask)
            for share in _fill_(item[:, rows, columns], mask[rows, columns], rounds):
                report(int((index + share) * _TICKS_PER_IMAGE), total)
    report(total, total)
    return filled.to(image.dtype) if image.is_floating_point() else to_pixels(filled, image.dtype)
