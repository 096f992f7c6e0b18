"""Whole batches, compressed by the layer's kernels."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._arguments import integer
from .._kernels.algebra.gemm import multiply, multiply_ABh
from .._kernels.algebra.indices import take_columns, take_rows
from .._kernels.algebra.pixels import as_signed, to_unit_range, white_level
from .._kernels.algebra.scaling import finite_scale
from .._kernels.runtime.operators import flatten_batch, without_autograd
from .._kernels.select.source import Source
from .._kernels.skeleton.cores import cross_skeleton, projection_skeleton, skeleton
from .._kernels.skeleton.images import approximate, kept_heights
from .._selection.registry import Chooser, find_method
from ..io import CompressedImage
from .pixels import narrowest, quaternions, require_unit_range

# A data set goes through in parts of so many numbers, which bounds the memory beside it.
_NUMBERS_AT_ONCE = 2**26
# A core in float32 may add this share to an image's squared error, which is 0.13 dB.
_ROUNDING_SHARE = 0.03
# The norm up to which products in float32 stay well within one level of 8-bit pixels.
LARGEST_FLOAT32_CORE = 2**11
# The mean squared error of floats that counts as no loss, which is 110 dB.
_LOSSLESS = 1e-11


class _Parts(NamedTuple):
    """Those of a ``CompressedImage`` with one batch axis, and each image's squared error."""

    c: Tensor
    u: Tensor
    r: Tensor
    rows: Tensor
    cols: Tensor
    error: Tensor

    def or_better(self, other: "_Parts") -> "_Parts":
        """Image by image, the parts with the smaller error."""
        wins = other.error < self.error
        return _Parts(
            *(
                old if new is old else new.where(wins.view(-1, *[1] * (old.ndim - 1)), old)
                for old, new in zip(self, other, strict=True)
            )
        )


def _core_and_output(
    source: Source, rows: Tensor, cols: Tensor, core: str
) -> tuple[Tensor, Tensor]:
    """U in float64, and the layer's output.

    U's factors are graded, so float32 holds each of them well, but not always their product.
    """
    planes, scale, k = source.entries.permute(0, 3, 1, 2), source.scale, cols.shape[1]
    assert scale is not None
    if rows.shape[1] > k:  # which the layer doesn't offer
        parts = skeleton(source.matrices().double(), rows, cols, core)
        return parts.core() / scale, parts.product()[..., 1:].movedim(3, 1) * scale
    output, kept, _ = approximate(planes, scale, rows, cols, core, True)
    factors = kept.split(kept_heights(planes, k, core), 1)
    if core == "cross":
        left, right = factors[3].double(), factors[2].double()
    else:
        left, right = multiply(factors[1].double(), factors[5].double()), factors[3].double()
    return multiply_ABh(left, right).div_(scale), output


def _compress_part(images: Tensor, rank: int, choose: Chooser, core: str) -> _Parts:
    require_unit_range(images)
    images = images.float() if images.is_floating_point() else images
    planes = to_unit_range(images).contiguous()
    source = Source.of_planes(planes, finite_scale(planes))
    rows, cols = choose(source, rank)
    u, output = _core_and_output(source, rows, cols, core)
    pixels = as_signed(images).movedim(1, 3)
    c, r = (x.view(images.dtype) for x in (take_columns(pixels, cols), take_rows(pixels, rows)))
    error = torch.linalg.vector_norm(output.sub_(planes), dim=(1, 2, 3)).square_()
    return _Parts(c, u, r, rows, cols, error)


def _fits_float32(c: Tensor, u: Tensor, r: Tensor, error: Tensor) -> Tensor:
    """Where rounding U, and the product U R, is small beside the image's error."""
    white, count = white_level(c.dtype), 3 * c.shape[1] * r.shape[2]
    size = torch.linalg.vector_norm(u, dim=(1, 2, 3))
    # Each entry of U is rounded on its own. The pixels are at most 1, so |c| |r| is at most 3.
    rounding = count * (torch.finfo(torch.float32).eps * size).square()
    # Pixels are no more exact than a uniform error of half a level.
    floor = count / 12 * (2**-21 if c.is_floating_point() else 1 / white) ** 2
    return (rounding <= _ROUNDING_SHARE * error.clamp_min(floor)) & (size <= LARGEST_FLOAT32_CORE)


def _refitted(images: Tensor, parts: _Parts, core: str) -> _Parts:
    """With the better of U and a core that is fitted in float64, to the pixels as they are stored.

    Either may win: the layer's is damped at float32's rounding, which can help a cross core.
    """
    a, c, r = map(quaternions, (images.movedim(1, 3), parts.c, parts.r))
    if core == "cross":
        u = cross_skeleton(c, r, parts.rows).core()
    else:
        u = projection_skeleton(c, r, lambda q: multiply_ABh(a, q)).core()

    def measured(u: Tensor) -> _Parts:
        difference = multiply(c, multiply(u, r)).clamp_(0, 1).sub_(a)[..., 1:]
        return parts._replace(u=u, error=difference.square_().sum((1, 2, 3)))

    return measured(parts.u).or_better(measured(u))


def _improved(images: Tensor, parts: _Parts, core: str) -> _Parts:
    """The parts of images whose cores don't fit float32.

    The layer returns an image of lower rank as it is. A product of nearly dependent columns
    magnifies the rounding of its floats instead, so such an image may need MaxVol's columns.
    """
    (_, height, k, _), width = parts.c.shape, parts.r.shape[2]
    better = _refitted(images, parts, core)
    is_lost = (parts.error == 0) & (better.error > 3 * height * width * _LOSSLESS)
    if parts.c.is_floating_point() and parts.r.shape[1] == k and is_lost.any():
        again = _compress_part(images, k, find_method("maxvol").with_options(), core)
        again = _refitted(images, again, core)
        return better.or_better(again._replace(error=again.error.where(is_lost, torch.inf)))
    return better


@without_autograd
def compress_batch(
    images: Tensor, rank: Any, method: str, core: str, options: dict[str, Any]
) -> CompressedImage:
    *batch, _, height, width = images.shape
    why = f"the shorter side of the images, which are {height}×{width}"
    rank = integer(rank, "rank", 1, min(height, width), why)
    choose, flat = find_method(method).with_options(**options), flatten_batch(images.detach())
    count = len(flat)
    flat = flat if count else flat.new_zeros(1, 3, height, width)  # which gives the shapes
    step = max(1, _NUMBERS_AT_ONCE // flat[0].numel())
    parts = [_compress_part(piece, rank, choose, core) for piece in flat.split(step)]
    c, u, r, rows, cols, error = (torch.cat(x) if x[1:] else x[0] for x in zip(*parts, strict=True))
    if c.is_floating_point() and not (narrow_c := narrowest(c)).is_floating_point():
        narrow_r = narrowest(r)
        c, r = (narrow_c, narrow_r) if narrow_c.dtype == narrow_r.dtype else (c, r)
    (hard,) = torch.where(~_fits_float32(c, u, r, error))
    if len(hard):
        rows, cols = rows.clone(), cols.clone()  # a method may share them among the images
        whole = c, u, r, rows, cols, error
        for items in hard.split(max(1, step // 8)):  # a float64 quaternion takes more room
            pixels, *given = (as_signed(x)[items].view(x.dtype) for x in (flat, *whole))
            for x, new in zip(whole, _improved(pixels, _Parts(*given), core), strict=True):
                as_signed(x)[items] = as_signed(new.to(x.dtype))
    else:
        u = u.float()
    c, u, r, rows, cols = (x[:count].reshape(*batch, *x.shape[1:]) for x in (c, u, r, rows, cols))
    return CompressedImage(c, u, r, rows, cols, method, core)
