"""Choosing, fitting and storing the parts of a picture, and restoring it from them."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._arguments import choice, integer, nonnegative
from .._cur.rank_search import RankSearch
from .._cur.result import CORES
from .._kernels.algebra.gemm import multiply
from .._kernels.algebra.pixels import to_unit_range
from .._kernels.runtime.hosting import hosted, is_hosted
from .._kernels.runtime.operators import without_autograd
from .._kernels.runtime.refusals import without_derivative
from .._kernels.select.source import Source
from .._selection.registry import find_method, method_for_pictures
from .._tensor import QuaternionTensor
from ..io import CompressedImage
from ..io._notices import notify
from .batches import columns_and_rows, compress_batch
from .cores import fitted_core, in_units, suits_float32
from .geometry import boxes_and_size, flips
from .pixels import (
    Distortion,
    as_stored,
    distortion,
    in_own_units,
    quaternions,
    stored_dtype,
    units_of,
)
from .psnr import RestoredPsnr
from .restoring import crops_from_factors, images_from_factors, picture_from_factors

Progress = Callable[[float, str], None]  # the share of the time that has passed, and what is begun

_FLOAT32_DECIBELS = 100  # below the largest value, down to which a search in float32 sees errors
_NO_GRADIENT = (
    "compress and decompress have no derivative; detach their input, or use torchquat.nn.CUR"
)


def _stored_core(pixels: Tensor, units: Tensor, rows: Tensor, cols: Tensor, core: str) -> Tensor:
    """U in float32 where its rounding is invisible in the picture, and otherwise in float64."""
    pixels = pixels / units if pixels.is_floating_point() else pixels
    (c, r), a = columns_and_rows(pixels, rows, cols), pixels.movedim(1, 3)
    u = fitted_core(a, c, r, rows, core)
    # A sample of rows and columns, about 256 of each, shows both errors well enough.
    down, across = (slice(None, None, max(1, side // 256)) for side in a.shape[1:3])
    a, c, r = map(quaternions, (a[:, down, across], c[:, down], r[:, :, across]))
    error = (multiply(multiply(c, u), r) - a).norm()
    rounding = multiply(multiply(c, u - u.float()), r).norm()
    fits = rounding <= 0.003 * error and suits_float32(u.norm(), units)
    return in_units(u, units)[0].to(torch.float32 if fits else torch.float64)


class Checked(NamedTuple):
    compressed: CompressedImage
    distortion: Distortion


class Compressor:
    """``compress`` of one picture in its steps, which it reports to ``progress``.

    The PSNR is measured on the result of ``restore``. The command gives one that rounds to the
    file's own type.
    """

    def __init__(
        self,
        image: Tensor,
        method: str,
        core: str,
        options: dict[str, Any],
        progress: Progress = lambda share, step: None,
        restore: Callable[[CompressedImage], Tensor] | None = None,
    ) -> None:
        self._image, self._core = image.detach(), choice(core, "core", CORES)
        self._method = method_for_pictures(method, core, bool(options))
        self._choose = find_method(self._method).with_options(**options)
        self._progress = progress
        self._restore = restore or (decompress if image.is_floating_point() else restore_pixels)
        is_own = in_own_units(batch := self._image[None])
        self._is_own = is_own[0] if is_own else None
        self._pixels = as_stored(batch, stored_dtype([batch], bool(is_own)), is_own)
        self._units = units_of(self._pixels)
        self._peak = 1 / float(self._units)  # of the PSNR, in those units
        if is_own:
            low, high = (float(x) / float(self._units) for x in self._pixels.aminmax())
            self._peak = high - low or abs(high)

    def _matrix(self, dtype: torch.dtype = torch.float32) -> Tensor:
        dtype = torch.promote_types(dtype, self._units.dtype)
        return quaternions(self._pixels.movedim(1, 3), dtype).div_(self._units)

    def _checked_rank(self, rank: Any) -> int:
        height, width = self._image.shape[1:]
        why = f"the shorter side of the image, which is {height}×{width}"
        return integer(rank, "rank", 1, min(height, width), why)

    def _fit(self, rows: Tensor, cols: Tensor) -> CompressedImage:
        self._progress(0.4, f"fitting the core at rank {cols.shape[1]}")
        u = _stored_core(self._pixels, self._units, rows, cols, self._core)
        c, r = columns_and_rows(self._pixels, rows, cols)
        labels = self._method, self._core, self._is_own
        return CompressedImage(c[0], u, r[0], rows[0], cols[0], *labels)

    def check(self, compressed: CompressedImage) -> Checked:
        self._progress(0.85, "checking")
        found = distortion(self._image, self._restore(compressed), float(self._units), self._peak)
        return Checked(compressed, found)

    @without_autograd
    def at_rank(self, rank: Any) -> CompressedImage:
        rank = self._checked_rank(rank)
        self._progress(0, "selecting")
        return self._fit(*self._choose(Source(self._matrix()), rank))

    @without_autograd
    def to_psnr(self, psnr: float, rank: int | None = None) -> Checked:
        psnr = nonnegative(psnr, "psnr")
        most = min(self._image.shape[1:]) if rank is None else self._checked_rank(rank)
        results: list[Checked] = []
        share = 0.0  # the bar never moves back

        def confirm(rows: Tensor, cols: Tensor) -> float:
            results[:] = [self.check(self._fit(rows, cols))]
            return results[0].distortion.psnr

        def report(rank: int, reached: float) -> None:
            nonlocal share
            near = 1 if reached >= psnr else (max(reached, 0) / (psnr or 1)) ** 6
            share = max(share, rank / most, near)
            self._progress(0.4 * share, f"{reached:.1f} dB at rank {rank}")

        self._progress(0, "selecting")
        is_fine = psnr - 20 * math.log10(self._peak) > _FLOAT32_DECIBELS
        needs_double = is_fine and self._pixels.is_floating_point()
        a = self._matrix(torch.float64 if needs_double else torch.float32)
        measure = RestoredPsnr(a, self._pixels[0], self._peak, self._is_own is not None, confirm)
        *_, is_met = RankSearch(a, self._choose, self._core, measure).reach(psnr, most, report)
        if not is_met:
            raise ValueError(
                f"the target of {psnr:g} dB isn't met at rank {most}, the most allowed, which "
                f"gives {results[0].distortion.psnr:.3f} dB; lower the target, or give a rank "
                "in its place"
            )
        return results[0]


def _with_size_checked(compressed: CompressedImage, image: Tensor) -> CompressedImage:
    """Floats that are really 8- or 16-bit pixels count as such: they could be held that way."""
    depth = min(image.element_size(), compressed.C.element_size())
    if compressed.nbytes > depth * image.numel():
        height, width = compressed.size
        each = compressed.nbytes // image.shape[:-3].numel()
        plain = depth * image.shape[-3:].numel()
        notify(
            f"at rank {compressed.rank} a compressed {height}×{width} image takes {each:,} bytes, "
            f"which is more than the {plain:,} of its {8 * depth}-bit pixels; "
            "lower the rank, or keep the pixels",
            UserWarning,
        )
    return compressed


@hosted
def _compress(
    image: Tensor, rank: Any, psnr: float | None, method: str, core: str, options: dict[str, Any]
) -> CompressedImage:
    if image.ndim > 3:
        return compress_batch(image, rank, method, choice(core, "core", CORES), options)
    compressor = Compressor(image, method, core, options)
    return compressor.at_rank(rank) if psnr is None else compressor.to_psnr(psnr, rank).compressed


def compress(
    image: Tensor,
    rank: int | None = None,
    *,
    psnr: float | None = None,
    method: str = "auto",
    core: str = "projection",
    **options: Any,
) -> CompressedImage:
    """Compress images by keeping some of their rows and columns, and a core that joins them.

    This is the approximation of ``cur``, stored as pixels on the device of the input. Floats that
    are really 8- or 16-bit pixels are stored as such. ``decompress`` restores the images. You get a
    warning if the result takes more bytes than the pixels do. It has no derivative, so a backward
    pass through it raises.

    Args:
        image: An image, or a batch of them, ``(..., C, H, W)`` with C from 1 to 4, as uint8,
            uint16 or floats. An image with floats outside [0, 1], by more than rounding, is stored
            and restored in its own units.
        rank: The number of columns and rows to keep. Together with ``psnr``, it is the highest rank
            allowed.
        psnr: The peak signal-to-noise ratio, in dB, that the restored picture must reach. If it
            can't, you get a ``ValueError``. The peak is 1, or for an image in its own units the
            range of its values. It works only for one picture ``(C, H, W)``, because the images of
            a batch share one rank.
        method: How to select the rows and columns, as in ``cur``. ``"auto"`` is ``"gram"``, or
            ``"maxvol"`` with the cross core or with options.
        core: The kind of core, as in ``cur``.
        **options: The options of the selection method.

    >>> tq.compress(torch.rand(3, 20, 30), 4).C.shape
    torch.Size([20, 4, 3])
    >>> batch = tq.compress(torch.randint(256, (8, 3, 20, 30), dtype=torch.uint8), 4)
    >>> tq.decompress(batch[:2]).shape
    torch.Size([2, 3, 20, 30])
    """
    is_plain = isinstance(image, Tensor) and not isinstance(image, QuaternionTensor)
    if not is_plain or image.ndim < 3 or not 0 < image.shape[-3] <= 4 or 0 in image.shape[-2:]:
        found = tuple(image.shape) if is_plain else type(image).__name__
        raise ValueError(
            f"image must be a tensor (..., C, H, W) with C from 1 to 4, not {found}; "
            "if the channels are last, use image.movedim(-1, -3)"
        )
    if rank is None and psnr is None:
        raise TypeError("compress needs a rank, or for one picture a target psnr=")
    if image.ndim > 3 and psnr is not None:
        raise ValueError(
            f"psnr= is for one picture (C, H, W), not a batch {tuple(image.shape)}, whose "
            "images share one rank; give a rank, or compress them one by one"
        )
    result = _with_size_checked(_compress(image.detach(), rank, psnr, method, core, options), image)
    if not image.is_floating_point():
        return result
    floats = {name: x for name in "CUR" if (x := getattr(result, name)).is_floating_point()}
    refusing: Any = {name: without_derivative(image, x, _NO_GRADIENT) for name, x in floats.items()}
    return dataclasses.replace(result, **refusing)


def _factors(compressed: CompressedImage) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    c, u, r = compressed.C.detach(), compressed.U.detach(), compressed.R.detach()
    return c, u, r, compressed._in_own_units


def restore_pixels(compressed: CompressedImage) -> Tensor:
    """The picture ``(C, H, W)``, in the type of the stored pixels."""
    return picture_from_factors(*_factors(compressed))


def _restored(compressed: CompressedImage, crop: Any, size: Any, flip: Any) -> Tensor:
    (c, u, r, is_own), is_batch = _factors(compressed), compressed.cols.ndim > 1
    if is_own is not None and u.dtype == torch.float16:
        raise TypeError(
            "float16 is too narrow for the core of images in their own units; "
            "keep them in the dtype that compress gave them"
        )
    if crop is None and size is None and flip is None:
        if is_batch:
            return images_from_factors(c, u, r, is_own)
        return to_unit_range(picture_from_factors(c, u, r, is_own))
    boxes, (height, width) = boxes_and_size(compressed, crop, size)
    flipped = flips(compressed, False if flip is None else flip)
    if not is_batch:  # one picture is always restored in float64
        u = (u.cpu() if is_hosted(u) else u).double()
    return crops_from_factors(c, u, r, is_own, boxes, flipped, height, width, size is None)


def decompress(
    compressed: CompressedImage,
    *,
    crop: Tensor | Sequence[int] | Sequence[Sequence[int]] | None = None,
    size: Sequence[int] | None = None,
    flip: Tensor | Sequence[bool] | bool | None = None,
) -> Tensor:
    """Restore the images from the result of ``compress``, as floats ``(..., C, H, W)``.

    They are float32 in [0, 1]. Images in their own units aren't clamped, and are float64 if they
    were given as such. A backward pass through them raises.

    The options crop, resize and flip each image, in that order. They act on the stored columns and
    rows, so the whole image is never formed. Use them in place of torchvision's transforms, which
    refuse a ``CompressedImage``.

    If the stored pixels have 8 or 16 bits, the values are rounded to those levels, unless ``size``
    is given. Restoring a batch never waits for a GPU.

    Args:
        compressed: One picture or a batch, as ``compress`` returns it.
        crop: Integers ``(..., 4)``: the top, left, height and width of a box for each image, or of
            one box for all. A box that is empty or reaches outside the image raises ``ValueError``.
            If the boxes are on a GPU, or the code is compiled, that image becomes NaN instead.
        size: The height and width of the result. Resizing is bilinear with antialiasing, as in
            torchvision. Without it, the boxes must be on the CPU and all have the same size.
        flip: Booleans ``(...)``, or one for all: which images to flip horizontally.

    >>> image = torch.randint(256, (3, 60, 90), dtype=torch.uint8)
    >>> tq.decompress(tq.compress(image, 6)).shape
    torch.Size([3, 60, 90])
    >>> batch = tq.compress(torch.stack((image, image)), 6)
    >>> boxes = [[0, 0, 60, 60], [10, 25, 30, 40]]
    >>> tq.decompress(batch, crop=boxes, size=(32, 32), flip=[True, False]).shape
    torch.Size([2, 3, 32, 32])
    """
    if not isinstance(compressed, CompressedImage):
        raise TypeError(
            f"compressed must be a CompressedImage, not {type(compressed).__name__}; "
            "for a file use torchquat.io.read_compressed(path)"
        )
    factors = compressed.C, compressed.U, compressed.R
    images = _restored(compressed, crop, size, flip)
    return without_derivative(
        tuple(x for x in factors if x.is_floating_point()), images, _NO_GRADIENT
    )
