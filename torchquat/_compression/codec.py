"""Choosing, fitting and storing the parts of a picture, and restoring it from them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .._arguments import choice, nonnegative
from .._cur.rank_search import RankSearch
from .._cur.result import CORES
from .._kernels.algebra.gemm import multiply
from .._kernels.algebra.indices import take_columns, take_rows
from .._kernels.algebra.pixels import as_signed, to_unit_range
from .._kernels.runtime.hosting import hosted, is_hosted
from .._kernels.runtime.operators import without_autograd
from .._kernels.skeleton.cores import skeleton
from .._selection.inputs import Matrices
from .._selection.registry import find_method
from .._tensor import QuaternionTensor
from .._tensor.conversions import from_rgb
from ..io import CompressedImage
from ..io._notices import notify
from .batches import LARGEST_FLOAT32_CORE, compress_batch
from .geometry import boxes_and_size, flips
from .pixels import Distortion, distortion, narrowest, quaternions, require_unit_range
from .psnr import RestoredPsnr
from .restoring import restore_crops, restore_images, restore_picture

Progress = Callable[[float, str], None]  # the share of the time that has passed, and what is begun


def _stored_core(a: Tensor, rows: Tensor, cols: Tensor, core: str) -> Tensor:
    """U in float32 where its rounding is invisible in the picture, and otherwise in float64."""
    u = skeleton(a, rows, cols, core).core()
    # A sample of rows and columns, about 256 of each, shows both errors well enough.
    down, across = (slice(None, None, max(1, side // 256)) for side in a.shape[1:3])
    c, r = take_columns(a[:, down], cols), take_rows(a[:, :, across], rows)
    error = (multiply(multiply(c, u), r) - a[:, down, across]).norm()
    rounding = multiply(multiply(c, u - u.float()), r).norm()
    return u[0].float() if rounding <= 0.003 * error and u.norm() <= LARGEST_FLOAT32_CORE else u[0]


def _assembled(
    pixels: Tensor, rows: Tensor, cols: Tensor, method: str, core: str
) -> CompressedImage:
    pixels = pixels.movedim(0, -1)
    u = _stored_core(quaternions(pixels)[None], rows, cols, core)
    bits = as_signed(pixels)
    c, r = (part.contiguous().view(pixels.dtype) for part in (bits[:, cols[0]], bits[rows[0]]))
    return CompressedImage(c, u, r, rows[0], cols[0], method, core)


class Checked(NamedTuple):
    compressed: CompressedImage
    restored: Tensor
    distortion: Distortion

    def shortfall(self, psnr: float) -> str | None:
        if self.distortion.psnr >= psnr:
            return None
        return (
            f"the target isn't met at rank {self.compressed.rank}, the most allowed, "
            f"which gives {self.distortion.psnr:.3f} dB"
        )


class Compressor:
    """``compress`` in its steps, which it reports to ``progress``."""

    def __init__(
        self, image: Tensor, method: str, core: str, options: dict[str, Any], progress: Progress
    ) -> None:
        require_unit_range(image)
        self.pixels, self._core = narrowest(image.detach()), choice(core, "core", CORES)
        self._method, self._choose = method, find_method(method).with_options(**options)
        self._progress = progress

    def _matrices(self) -> Matrices:
        return Matrices(from_rgb(self.pixels), "the image")

    def _select(self, rank: int) -> tuple[Tensor, Tensor]:
        matrices = self._matrices()
        return self._choose(matrices.source, matrices.check_rank(rank))

    def _fit(self, rows: Tensor, cols: Tensor) -> CompressedImage:
        self._progress(0.4, f"fitting the core at rank {cols.shape[1]}")
        return _assembled(self.pixels, rows, cols, self._method, self._core)

    def check(self, compressed: CompressedImage) -> Checked:
        self._progress(0.85, "checking")
        restored = restore_pixels(compressed)
        return Checked(compressed, restored, distortion(self.pixels, restored))

    @without_autograd
    def at_rank(self, rank: Any) -> CompressedImage:
        self._progress(0, "selecting")
        return self._fit(*self._select(rank))

    @without_autograd
    def to_psnr(self, psnr: float, rank: int | None = None) -> Checked:
        psnr, matrices = nonnegative(psnr, "psnr"), self._matrices()
        most = min(matrices.m, matrices.n) if rank is None else matrices.check_rank(rank)
        results: list[Checked] = []
        share = 0.0  # the bar never moves back

        def confirm(rows: Tensor, cols: Tensor) -> float:
            results[:] = [self.check(self._fit(rows, cols))]
            return results[0].distortion.psnr

        def report(rank: int, reached: float) -> None:
            nonlocal share
            share = 1 if reached >= psnr else max(share, rank / most, (reached / psnr) ** 6)
            self._progress(0.4 * share, f"{reached:.1f} dB at rank {rank}")

        self._progress(0, "selecting")
        measure = RestoredPsnr(matrices, self.pixels.dtype, confirm)
        RankSearch(matrices.values, self._choose, self._core, measure).reach(psnr, most, report)
        return results[0]


def _with_size_checked(compressed: CompressedImage, image: Tensor) -> CompressedImage:
    """Floats that are really 8- or 16-bit pixels count as such: they could be held that way."""
    depth = min(image.element_size(), compressed.C.element_size())
    if compressed.nbytes > depth * image.numel():
        height, width = compressed.size
        each = compressed.nbytes // image.shape[:-3].numel()
        notify(
            f"at rank {compressed.rank} a compressed {height}×{width} image takes {each:,} bytes, "
            f"which is more than the {3 * height * width * depth:,} of its {8 * depth}-bit pixels; "
            "lower the rank, or keep the pixels",
            UserWarning,
        )
    return compressed


@hosted
def compress(
    image: Tensor,
    rank: int | None = None,
    *,
    psnr: float | None = None,
    method: str = "maxvol",
    core: str = "projection",
    **options: Any,
) -> CompressedImage:
    """Compress images by keeping some of their rows and columns, and a core that joins them.

    This is the approximation of ``cur``, stored as pixels on the device of the input. Floats that
    are really 8- or 16-bit pixels are stored as such. ``decompress`` restores the images. You get a
    warning if the result takes more bytes than the pixels do.

    Args:
        image: An image, or a batch of them, ``(..., 3, H, W)``, as uint8, uint16 or floats in
            [0, 1].
        rank: The number of columns and rows to keep. Together with ``psnr``, it is the highest rank
            allowed, and you get a warning if that isn't enough.
        psnr: The peak signal-to-noise ratio, in dB, that the restored picture must reach. It works
            only for one picture ``(3, H, W)``, because the images of a batch share one rank.
        method: How to select the rows and columns, as in ``cur``.
        core: The kind of core, as in ``cur``.
        **options: The options of the selection method.

    >>> tq.compress(torch.rand(3, 20, 30), 4).C.shape
    torch.Size([20, 4, 3])
    >>> batch = tq.compress(torch.randint(256, (8, 3, 20, 30), dtype=torch.uint8), 4)
    >>> tq.decompress(batch[:2]).shape
    torch.Size([2, 3, 20, 30])
    """
    is_plain = isinstance(image, Tensor) and not isinstance(image, QuaternionTensor)
    if not is_plain or image.ndim < 3 or image.shape[-3] != 3 or 0 in image.shape[-2:]:
        found = tuple(image.shape) if is_plain else type(image).__name__
        raise ValueError(f"image must be a tensor (..., 3, H, W), as from read_image, not {found}")
    if rank is None and psnr is None:
        raise TypeError("compress needs a rank, or for one picture a target psnr=")
    if image.ndim > 3:
        if psnr is not None:
            raise ValueError(
                f"psnr= is for one picture (3, H, W), not a batch {tuple(image.shape)}, whose "
                "images share one rank; give a rank, or compress them one by one"
            )
        batch = compress_batch(image, rank, method, choice(core, "core", CORES), options)
        return _with_size_checked(batch, image)
    compressor = Compressor(image, method, core, options, lambda share, step: None)
    if psnr is not None:
        result = compressor.to_psnr(psnr, rank)
        if shortfall := result.shortfall(psnr):
            notify(shortfall, UserWarning)
        return _with_size_checked(result.compressed, image)
    return _with_size_checked(compressor.at_rank(rank), image)


def _factors(compressed: CompressedImage) -> tuple[Tensor, Tensor, Tensor]:
    return compressed.C.detach(), compressed.U.detach(), compressed.R.detach()


def restore_pixels(compressed: CompressedImage) -> Tensor:
    """The picture ``(3, H, W)``, in the type of the stored pixels."""
    return restore_picture(*_factors(compressed))


def decompress(
    compressed: CompressedImage,
    *,
    crop: Tensor | Sequence[int] | Sequence[Sequence[int]] | None = None,
    size: Sequence[int] | None = None,
    flip: Tensor | Sequence[bool] | bool | None = None,
) -> Tensor:
    """Restore the images from the result of ``compress``, as float32 ``(..., 3, H, W)`` in [0, 1].

    The options crop, resize and flip each image, in that order. They act on the stored columns and
    rows, so the whole image is never formed. Use them in place of torchvision's transforms, which
    don't act on a ``CompressedImage``.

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
    (c, u, r), is_batch = _factors(compressed), compressed.cols.ndim > 1
    if crop is None and size is None and flip is None:
        return restore_images(c, u, r) if is_batch else to_unit_range(restore_picture(c, u, r))
    boxes, (height, width) = boxes_and_size(compressed, crop, size)
    flipped = flips(compressed, False if flip is None else flip)
    if not is_batch:  # one picture is always restored in float64
        u = (u.cpu() if is_hosted(u) else u).double()
    return restore_crops(c, u, r, boxes, flipped, height, width, size is None)
