"""Whole batches, compressed by the layer's kernels."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._arguments import integer
from .._kernels.algebra.gemm import multiply, multiply_ABh
from .._kernels.algebra.indices import take_columns, take_rows
from .._kernels.algebra.pixels import as_signed, to_unit_range, white_level
from .._kernels.algebra.scaling import finite_scale
from .._kernels.runtime.operators import flatten_batch, without_autograd
from .._kernels.select.source import Source
from .._kernels.skeleton.cores import skeleton
from .._kernels.skeleton.images import approximate, kept_heights
from .._selection.registry import Chooser, find_method, method_for_pictures
from ..io import CompressedImage
from .cores import fitted_core, in_units, suits_float32
from .pixels import as_stored, clamp_, in_own_units, quaternions, stored_dtype, units_of

# A data set goes through in portions of so many numbers, which bounds the memory beside it. A GPU
# needs larger ones to be busy.
_NUMBERS_AT_ONCE, _NUMBERS_ON_A_GPU = 2**21, 2**26
# A core in float32 may add this share to an image's squared error, which is 0.13 dB.
_ROUNDING_SHARE = 0.03
# The mean squared error of floats that counts as no loss, which is 110 dB.
_LOSSLESS = 1e-11

Clamp = Callable[[Tensor], Tensor]  # as images will be when they are restored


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
        return parts.core() / scale, parts.product()[..., -planes.shape[1] :].movedim(3, 1) * scale
    output, kept, _ = approximate(planes, scale, rows, cols, core, True)
    factors = kept.split(kept_heights(planes, k, core), 1)
    if core == "cross":
        left, right = factors[3].double(), factors[2].double()
    else:
        left, right = multiply(factors[1].double(), factors[5].double()), factors[3].double()
    return multiply_ABh(left, right).div_(scale), output


def columns_and_rows(images: Tensor, rows: Tensor, cols: Tensor) -> tuple[Tensor, Tensor]:
    """C and R of images ``(b, C, H, W)``, with the channels last."""
    pixels = as_signed(images).movedim(1, 3)
    c, r = (x.contiguous() for x in (take_columns(pixels, cols), take_rows(pixels, rows)))
    return c.view(images.dtype), r.view(images.dtype)


def _compress_part(images: Tensor, rank: int, choose: Chooser, core: str) -> _Parts:
    planes, zeros = to_unit_range(images), max(0, 3 - images.shape[1])  # the kernels take 3 or 4
    planes = (F.pad(planes, (0, 0, 0, 0, zeros, 0)) if zeros else planes).contiguous()
    source = Source.of_planes(planes, finite_scale(planes))
    rows, cols = choose(source, rank)
    u, output = _core_and_output(source, rows, cols, core)
    c, r = columns_and_rows(images, rows, cols)
    error = torch.linalg.vector_norm(output.sub_(planes)[:, zeros:], dim=(1, 2, 3)).square_()
    return _Parts(c, u, r, rows, cols, error)


def _fits_float32(parts: _Parts, units: Tensor) -> Tensor:
    """Where rounding U, and the product U R, is small beside the image's error."""
    c, u, r, _, _, error = parts
    white, count = white_level(c.dtype), c.shape[1] * r.shape[2:].numel()
    size = torch.linalg.vector_norm(u, dim=(1, 2, 3))
    # Each entry of U is rounded on its own. The pixels are at most 1, so |c| |r| is at most 4.
    rounding = count * (torch.finfo(torch.float32).eps * size).square()
    # Pixels are no more exact than a uniform error of half a level.
    floor = count / 12 * (2**-21 if c.is_floating_point() else 1 / white) ** 2
    return (rounding <= _ROUNDING_SHARE * error.clamp_min(floor)) & suits_float32(size, units)


def _refitted(images: Tensor, parts: _Parts, core: str, clamp: Clamp) -> _Parts:
    """With the better of U and a core that is fitted in float64, to the pixels as they are stored.

    Either may win: the layer's is damped at float32's rounding, which can help a cross core.
    """
    pixels = images.movedim(1, 3)
    a, c, r = map(quaternions, (pixels, parts.c, parts.r))
    u = fitted_core(pixels, parts.c, parts.r, parts.rows, core)

    def measured(u: Tensor) -> _Parts:
        difference = clamp(multiply(c, multiply(u, r))).sub_(a)[..., -pixels.shape[3] :]
        return parts._replace(u=u, error=difference.square_().sum((1, 2, 3)))

    return measured(parts.u).or_better(measured(u))


def _improved(images: Tensor, parts: _Parts, core: str, clamp: Clamp) -> _Parts:
    """The parts of images whose cores don't fit float32.

    The layer returns an image of lower rank as it is. A product of nearly dependent columns
    magnifies the rounding of its floats instead, so such an image may need MaxVol's columns.
    """
    k, better = parts.c.shape[2], _refitted(images, parts, core, clamp)
    is_lost = (parts.error == 0) & (better.error > images[0].numel() * _LOSSLESS)
    if parts.c.is_floating_point() and parts.r.shape[1] == k and is_lost.any():
        again = _compress_part(images, k, find_method("maxvol").with_options(), core)
        again = _refitted(images, again, core, clamp)
        return better.or_better(again._replace(error=again.error.where(is_lost, torch.inf)))
    return better


def _compress_portion(
    pixels: Tensor, is_own: Tensor, rank: int, choose: Chooser, core: str
) -> tuple[Tensor, ...]:
    """C, U, R and the indices. U is float64 if any image needs that."""
    units = units_of(pixels)
    images = pixels / units if (units != 1).any() else pixels
    parts = _compress_part(images, rank, choose, core)
    (hard,) = torch.where(~_fits_float32(parts, units))
    u, rows, cols = parts.u, parts.rows.clone(), parts.cols.clone()  # a method may share indices
    # A float64 quaternion takes more room than a pixel.
    for items in hard.split(max(1, len(images) // 8)) if len(hard) else ():
        some, *given = (as_signed(x)[items].view(x.dtype) for x in (images, *parts))
        clamp = functools.partial(clamp_, is_own=is_own[items], white=1 / units[items].double())
        better = _improved(some, _Parts(*given), core, clamp)
        u[items], rows[items], cols[items] = better.u, better.rows, better.cols
    is_changed = len(hard) or images is not pixels
    c, r = columns_and_rows(pixels, rows, cols) if is_changed else (parts.c, parts.r)
    u = in_units(u, units)
    return c, u if len(hard) else u.float(), r, rows, cols


def _portions(images: Tensor) -> Iterator[Tensor]:
    """Batches ``(b, C, H, W)``. Flattening the whole might copy it."""
    step = (_NUMBERS_AT_ONCE if images.is_cpu else _NUMBERS_ON_A_GPU) // images[0].numel()
    if step or images.ndim == 4:
        yield from map(flatten_batch, images.split(max(1, step)))
    else:
        for part in images:
            yield from _portions(part)


@without_autograd
def compress_batch(
    images: Tensor, rank: Any, method: str, core: str, options: dict[str, Any]
) -> CompressedImage:
    *batch, _, height, width = images.shape
    why = f"the shorter side of the images, which are {height}×{width}"
    rank = integer(rank, "rank", 1, min(height, width), why)
    method = method_for_pictures(method, core, bool(options))
    choose, count = find_method(method).with_options(**options), images.shape[:-3].numel()
    images = images if count else images.new_zeros(1, *images.shape[-3:])  # which gives the shapes
    is_own = torch.cat([*map(in_own_units, _portions(images))])
    has_own_units = bool(is_own.any())
    dtype, done = stored_dtype(_portions(images), has_own_units), 0
    fields: list[Tensor] = []
    for portion in _portions(images):
        place = slice(done, done + len(portion))
        pixels = as_stored(portion, dtype, is_own[place])
        parts = _compress_portion(pixels, is_own[place], rank, choose, core)
        fields = fields or [part.new_empty(len(is_own), *part.shape[1:]) for part in parts]
        if parts[1].itemsize > fields[1].itemsize:
            earlier, fields[1] = fields[1][:done], torch.empty_like(fields[1], dtype=torch.float64)
            fields[1][:done] = earlier
            del earlier
        for field, part in zip(fields, parts, strict=True):
            as_signed(field)[place] = as_signed(part)
        done = place.stop
    c, u, r, rows, cols, is_own = (x[:count].view(*batch, *x.shape[1:]) for x in (*fields, is_own))
    return CompressedImage(c, u, r, rows, cols, method, core, is_own if has_own_units else None)
