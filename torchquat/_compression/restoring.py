"""The products that restore images. Each function is one step to the compiler."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._kernels.algebra.gemm import multiply
from .._kernels.algebra.image_products import pure_CUR
from .._kernels.algebra.matrices import row_strips
from .._kernels.algebra.pixels import to_pixels, white_level
from .._kernels.algebra.resampling import resample_columns, resample_rows, triangle_filter
from .._kernels.runtime.operators import flatten_batch, operator
from .geometry import is_inside
from .pixels import quaternions

# On a CPU, fresh memory for a whole batch would cost more than the products do.
_NUMBERS_IN_CACHE = 2**18


def _empty_picture(c: Tensor, u: Tensor, r: Tensor) -> Tensor:
    return c.new_empty(*c.shape[:-3], 3, c.shape[-3], r.shape[-2])


@operator(_empty_picture, reads_device=True)
def restore_picture(c: Tensor, u: Tensor, r: Tensor) -> Tensor:
    """One picture ``(3, H, W)``, in the type of the stored pixels."""
    picture = _empty_picture(c, u, r)
    if c.ndim > 3:  # under vmap
        for out, *parts in zip(*map(flatten_batch, (picture, c, u, r)), strict=True):
            out.copy_(restore_picture(*parts))
        return picture
    left, right = quaternions(c), multiply(u.double(), quaternions(r))
    for strip in row_strips(*picture.shape[1:]):
        colours = multiply(left[strip], right)[..., 1:]
        if not colours.sum().isfinite():
            raise ValueError("the compressed image is damaged: its core U overflows")
        stored = colours.clamp(0, 1) if c.is_floating_point() else to_pixels(colours, c.dtype)
        picture[:, strip] = stored.to(c.dtype).movedim(-1, 0)
    return picture


def _working_dtype(c: Tensor, u: Tensor) -> torch.dtype:
    """The products cancel. float32 has digits to spare only for 8 bits and a core that it holds."""
    return torch.float64 if u.dtype == torch.float64 or c.dtype == torch.uint16 else torch.float32


def _parts(images: Tensor, *others: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Slices of the batch, of ``images`` and of each of the others."""
    if count := len(images):
        step = max(2, _NUMBERS_IN_CACHE // images.shape[1:].numel()) if images.is_cpu else count
        yield from zip(*(x.split(step) for x in (images, *others)), strict=True)


def _write_product(out: Tensor, c: Tensor, u: Tensor, r: Tensor, white: int, rounds: bool) -> None:
    """C U R in [0, 1]. C and R are floats from 0 to ``white``."""
    work = out if out.dtype == c.dtype else torch.empty_like(out, dtype=c.dtype)
    if rounds and white > 1:
        pure_CUR(c, u.to(c.dtype) / white, r, work).clamp_(0, white)
        out.copy_(work.round_()).div_(white)
    else:
        out.copy_(pure_CUR(c, u.to(c.dtype) / white**2, r, work).clamp_(0, 1))


def _empty_images(c: Tensor, u: Tensor, r: Tensor) -> Tensor:
    return c.new_empty(*c.shape[:-3], 3, c.shape[-3], r.shape[-2], dtype=torch.float32)


@operator(_empty_images)
def restore_images(c: Tensor, u: Tensor, r: Tensor) -> Tensor:
    """float32 ``(..., 3, H, W)``, rounded to the levels of the stored pixels."""
    images, dtype, white = _empty_images(c, u, r), _working_dtype(c, u), white_level(c.dtype)
    for out, columns, core, rows in _parts(*map(flatten_batch, (images, c, u, r))):
        _write_product(out, columns.to(dtype), core, rows.to(dtype), white, True)
    return images


def _empty_crops(
    c: Tensor, u: Tensor, r: Tensor, boxes: Tensor, flips: Tensor, height: int, width: int, *_: Any
) -> Tensor:
    return c.new_empty(*c.shape[:-3], 3, height, width, dtype=torch.float32)


@operator(_empty_crops)
def restore_crops(
    c: Tensor,
    u: Tensor,
    r: Tensor,
    boxes: Tensor,
    flips: Tensor,
    height: int,
    width: int,
    rounds: bool,
) -> Tensor:
    """float32 ``(..., 3, height, width)``, and NaN for an image that its box doesn't lie within.

    Resampling is P A Qᵀ with real P and Q, which is (P C) U (R Qᵀ). So A is never formed.
    """
    images = _empty_crops(c, u, r, boxes, flips, height, width)
    dtype, white, sides = _working_dtype(c, u), white_level(c.dtype), (c.shape[-3], r.shape[-2])
    boxes = boxes.reshape(-1, 4)
    inside = is_inside(boxes, sides)
    # An index out of range would end the process's use of a GPU.
    starts = boxes[:, :2].where(inside[:, None], 0)
    lengths = boxes[:, 2:].where(inside[:, None], 1)
    down = triangle_filter(starts[:, 0], lengths[:, 0], None, sides[0], height, dtype)
    across = triangle_filter(starts[:, 1], lengths[:, 1], flips.flatten(), sides[1], width, dtype)
    for _, weights in (down, across):
        weights.masked_fill_(~inside[:, None, None], torch.nan)
    flat = map(flatten_batch, (images, c, u, r))
    for out, columns, core, rows, *filters in _parts(*flat, *down, *across):
        columns, rows = resample_columns(columns, *filters[:2]), resample_rows(rows, *filters[2:])
        _write_product(out, columns, core, rows, white, rounds)
    return images
