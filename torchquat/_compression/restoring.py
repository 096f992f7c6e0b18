"""The products that restore images. Each function is one step to the compiler."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._kernels.algebra.embedding import UNIT_PRODUCTS
from .._kernels.algebra.gemm import multiply
from .._kernels.algebra.matrices import row_strips
from .._kernels.algebra.pixels import to_pixels, white_level
from .._kernels.algebra.resampling import resample_columns, resample_rows, triangle_filter
from .._kernels.runtime.operators import flatten_batch, operator
from .geometry import is_inside
from .pixels import clamp_, quaternions, units_of

# On a CPU, fresh memory for a whole batch would cost more than the products do.
_NUMBERS_IN_CACHE = 2**18


def _empty_picture(c: Tensor, u: Tensor, r: Tensor, is_own: Tensor | None) -> Tensor:
    return c.new_empty(*c.shape[:-3], c.shape[-1], c.shape[-3], r.shape[-2])


@operator(_empty_picture, reads_device=True)
def picture_from_factors(c: Tensor, u: Tensor, r: Tensor, is_own: Tensor | None) -> Tensor:
    """One picture ``(C, H, W)``, in the type of the stored pixels."""
    picture = _empty_picture(c, u, r, is_own)
    if c.ndim > 3:  # under vmap
        for at, out in enumerate(picture):
            out.copy_(
                picture_from_factors(c[at], u[at], r[at], None if is_own is None else is_own[at])
            )
        return picture
    unit = units_of(c).double()  # a sum of terms that cancel could overflow
    left, right = quaternions(c).div_(unit), multiply(u.double(), quaternions(r))
    for strip in row_strips(*picture.shape[1:]):
        colours = multiply(left[strip], right)[..., -len(picture) :].movedim(-1, 0)
        if not colours.sum().isfinite():
            raise ValueError("the compressed image is damaged: its core U overflows")
        if c.is_floating_point():
            picture[:, strip] = clamp_(colours.mul_(unit).to(c.dtype), is_own)
        else:
            picture[:, strip] = to_pixels(colours, c.dtype)
    return picture


def _working_dtype(c: Tensor, u: Tensor) -> torch.dtype:
    """The products cancel. float32 has digits to spare only for 8 bits and a core that it holds."""
    return torch.float64 if u.dtype == torch.float64 or c.dtype == torch.uint16 else torch.float32


def _parts(images: Tensor, is_own: Tensor | None, *others: Tensor) -> Iterator[tuple[Any, ...]]:
    """Slices of the flattened batch, of each of the arguments."""
    if count := len(images):
        step = max(2, _NUMBERS_IN_CACHE // images.shape[1:].numel()) if images.is_cpu else count
        flags = itertools.repeat(None) if is_own is None else is_own.flatten().split(step)
        yield from zip(images.split(step), flags, *(x.split(step) for x in others), strict=False)


def _planes_CUR(c: Tensor, u: Tensor, r: Tensor, out: Tensor) -> Tensor:
    """The last p components of C U R, from those of C ``(b, m, k, p)`` and R ``(b, r, n, p)``."""
    (batch, k, count, _), (n, p), table = u.shape, r.shape[2:], UNIT_PRODUCTS.like(u)
    # Entry [k, v, (r, w)] is component v of U[k, r] times unit w.
    by_unit = (u @ table[:, -p:].flatten(1)).view(batch, k, p * count, 4).mT
    right = torch.bmm(by_unit.flatten(1, 2), r.mT.flatten(1, 2)).view(batch, k, 4, n)
    # Entry [d, k, w] is component d of unit w times row k of U R.
    table = table[-p:, :, -p:].permute(2, 0, 1).reshape(1, p * p, 4)
    turned = torch.bmm(table.expand(batch * k, -1, -1), right.flatten(0, 1))
    turned = turned.view(batch, k, p, p, n).transpose(1, 2).flatten(2, 3)
    return torch.matmul(c.flatten(2)[:, None], turned, out=out)


def _write_product(
    out: Tensor, c: Tensor, u: Tensor, r: Tensor, is_own: Tensor | None, white: int, rounds: bool
) -> None:
    """C U R, for floats C and R that have white at ``white``."""
    work = out if out.dtype == c.dtype else torch.empty_like(out, dtype=c.dtype)
    if rounds and white > 1:
        _planes_CUR(c, u.to(c.dtype) / white, r, work).clamp_(0, white)
        out.copy_(work.round_()).div_(white)
    elif is_own is None:
        out.copy_(_planes_CUR(c, u.to(c.dtype) / white**2, r, work).clamp_(0, 1))
    else:
        units = units_of(c)  # a sum of terms that cancel could overflow
        clamp_(out.copy_(_planes_CUR(c / units, u.to(c.dtype), r, work).mul_(units)), is_own)


def _new_images(c: Tensor, is_own: Tensor | None, height: int, width: int) -> Tensor:
    dtype = torch.float32 if is_own is None else torch.promote_types(c.dtype, torch.float32)
    return c.new_empty(*c.shape[:-3], c.shape[-1], height, width, dtype=dtype)


def _empty_images(c: Tensor, u: Tensor, r: Tensor, is_own: Tensor | None) -> Tensor:
    return _new_images(c, is_own, c.shape[-3], r.shape[-2])


@operator(_empty_images)
def images_from_factors(c: Tensor, u: Tensor, r: Tensor, is_own: Tensor | None) -> Tensor:
    """Floats ``(..., C, H, W)``, rounded to the levels of the stored pixels."""
    images, dtype, white = (
        _empty_images(c, u, r, is_own),
        _working_dtype(c, u),
        white_level(c.dtype),
    )
    factors = map(flatten_batch, (c, u, r))
    for out, flags, columns, core, rows in _parts(flatten_batch(images), is_own, *factors):
        _write_product(out, columns.to(dtype), core, rows.to(dtype), flags, white, True)
    return images


def _empty_crops(c: Tensor, u: Tensor, r: Tensor, is_own: Tensor | None, *options: Any) -> Tensor:
    return _new_images(c, is_own, *options[2:4])


@operator(_empty_crops)
def crops_from_factors(
    c: Tensor,
    u: Tensor,
    r: Tensor,
    is_own: Tensor | None,
    boxes: Tensor,
    flips: Tensor,
    height: int,
    width: int,
    rounds: bool,
) -> Tensor:
    """Floats ``(..., C, height, width)``, and NaN for an image that its box doesn't lie within.

    Resampling is P A Qᵀ with real P and Q, which is (P C) U (R Qᵀ). So A is never formed.
    """
    images = _new_images(c, is_own, height, width)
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
    factors = *map(flatten_batch, (c, u, r)), *down, *across
    for out, flags, columns, core, rows, *filters in _parts(
        flatten_batch(images), is_own, *factors
    ):
        columns, rows = resample_columns(columns, *filters[:2]), resample_rows(rows, *filters[2:])
        _write_product(out, columns, core, rows, flags, white, rounds)
    return images
