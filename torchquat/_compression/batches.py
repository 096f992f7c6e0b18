"""Whole batches, compressed by the layer's kernels and restored by two products."""

from typing import Any

import torch
from torch import Tensor

from .._arguments import integer
from .._kernels.algebra.gemm import multiply, multiply_ABh
from .._kernels.algebra.indices import take_columns, take_rows
from .._kernels.algebra.pixels import as_signed, to_unit_range, white_level
from .._kernels.algebra.planes import pure_CUR
from .._kernels.algebra.scaling import finite_scale
from .._kernels.runtime.operators import flatten_batch, without_autograd
from .._kernels.select.source import Source
from .._kernels.skeleton.cores import skeleton
from .._kernels.skeleton.images import approximate, kept_heights
from .._selection.registry import Chooser, find_method
from ..io import CompressedImage
from .pixels import narrowest, require_unit_range

# A data set goes through in parts of so many numbers, which bounds the memory beside it.
_NUMBERS_AT_ONCE = 2**26
# On a CPU, fresh memory for a whole batch would cost more than the products do.
_NUMBERS_IN_CACHE = 2**18
# A core in float32 may add this share to an image's squared error, which is 0.13 dB.
_ROUNDING_SHARE = 0.03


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


def _compress_part(images: Tensor, rank: int, choose: Chooser, core: str) -> tuple[Tensor, ...]:
    """C, U, R, the rows, the columns, and each image's squared error."""
    require_unit_range(images)
    images = images.float() if images.is_floating_point() else images
    planes = to_unit_range(images).contiguous()
    source = Source.of_planes(planes, finite_scale(planes))
    rows, cols = choose(source, rank)
    u, output = _core_and_output(source, rows, cols, core)
    pixels = as_signed(images).movedim(1, 3)
    c, r = (x.view(images.dtype) for x in (take_columns(pixels, cols), take_rows(pixels, rows)))
    error = torch.linalg.vector_norm(output.sub_(planes), dim=(1, 2, 3)).square_()
    return c, u, r, rows, cols, error


def _fits_float32(c: Tensor, u: Tensor, r: Tensor, error: Tensor) -> bool:
    """Whether rounding U, and the product U R, is small beside each image's error."""
    white, count = white_level(c.dtype), 3 * c.shape[1] * r.shape[2]
    # Each entry of U is rounded on its own. The pixels are at most 1, so |c| |r| is at most 3.
    rounding = torch.finfo(torch.float32).eps ** 2 * count * u.square().sum((1, 2, 3))
    # Pixels are no more exact than a uniform error of half a level.
    floor = count / 12 * (2**-21 if c.is_floating_point() else 1 / white) ** 2
    return bool((rounding <= _ROUNDING_SHARE * error.clamp_min(floor)).all())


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
    pieces = flat.split(max(1, _NUMBERS_AT_ONCE // flat[0].numel()))
    parts = [_compress_part(piece, rank, choose, core) for piece in pieces]
    c, u, r, rows, cols, error = (torch.cat(x) if x[1:] else x[0] for x in zip(*parts, strict=True))
    if c.is_floating_point() and not (narrow_c := narrowest(c)).is_floating_point():
        narrow_r = narrowest(r)
        c, r = (narrow_c, narrow_r) if narrow_c.dtype == narrow_r.dtype else (c, r)
    u = u.float() if _fits_float32(c, u, r, error) else u
    c, u, r, rows, cols = (x[:count].reshape(*batch, *x.shape[1:]) for x in (c, u, r, rows, cols))
    return CompressedImage(c, u, r, rows, cols, method, core)


@without_autograd
def restore_batch(compressed: CompressedImage) -> Tensor:
    c, u, r = map(flatten_batch, (compressed.C, compressed.U, compressed.R))
    white = white_level(c.dtype)
    u = u.to(torch.promote_types(u.dtype, torch.float32))
    images = u.new_empty(len(u), 3, *compressed.size, dtype=torch.float32)
    step = max(2, _NUMBERS_IN_CACHE // images.shape[1:].numel()) if u.is_cpu else max(1, len(u))
    for columns, core, rows, out in zip(*(x.split(step) for x in (c, u, r, images)), strict=True):
        pure_CUR(columns.float(), core / white, rows.to(u.dtype), out).clamp_(0, white)
        if not c.is_floating_point():
            out.round_().div_(white)
    return images.view(*compressed.cols.shape[:-1], 3, *compressed.size)
