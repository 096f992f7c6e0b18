"""The options ``crop``, ``size`` and ``flip`` of ``decompress``, checked and broadcast."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arguments import integer
from .._kernels.runtime.internals import in_func_transform
from .._kernels.runtime.tracing import is_readable
from .._selection.inputs import index_tensor
from .._tensor.foreign import require_unmasked
from ..io import CompressedImage
from ..io._pictures.samples import MAX_PIXELS

_HOST = torch.device("cpu")
_LONGEST_SIDE, _MOST_NUMBERS = 2**16, 2**34  # to which images are enlarged


def is_inside(boxes: Tensor, size: tuple[int, int]) -> Tensor:
    """Which boxes ``(b, 4)`` hold at least one pixel, and none from outside the image."""
    top, left, height, width = boxes.unbind(1)
    fits = (top <= size[0] - height) & (left <= size[1] - width)  # a sum could overflow
    return fits & (top >= 0) & (left >= 0) & (height > 0) & (width > 0)


def _can_check(boxes: Tensor) -> bool:
    return is_readable(boxes) and not in_func_transform()


def _require_inside(boxes: Tensor, size: tuple[int, int]) -> None:
    inside = is_inside(boxes, size)
    if not inside.all():
        at = int(inside.byte().argmin())
        which = f" of image {at}" if len(boxes) > 1 else ""
        raise ValueError(
            f"crop must lie within the image, which is {size[0]}×{size[1]}, and not be empty, but "
            f"the (top, left, height, width){which} is {tuple(boxes[at].tolist())}"
        )


def _size_of_boxes(crop: Any, boxes: Tensor) -> tuple[int, int]:
    if isinstance(crop, (tuple, list)) and all(isinstance(each, int) for each in crop):
        return _given_size(crop[2:])  # the compiler knows these too
    if not _can_check(boxes) or not len(boxes):
        raise ValueError(
            "crop needs size=(height, width) here, since the result's shape can't be read from "
            "boxes on a GPU, in compiled code or for an empty batch"
        )
    sizes = sorted({(height, width) for height, width in boxes[:, 2:].tolist()})
    if len(sizes) > 1:
        raise ValueError(
            f"crop has boxes of different sizes, such as {sizes[0]} and {sizes[-1]}; "
            "give size=(height, width) to resize them all"
        )
    return sizes[0]


def _given_size(size: Any) -> tuple[int, int]:
    # torchvision reads one number as a square in some places, and as the shorter side in others.
    if not isinstance(size, (tuple, list)) or len(size) != 2:
        raise TypeError(f"size must be a pair (height, width), not {size!r}")
    return integer(size[0], "the result's height", 1), integer(size[1], "the result's width", 1)


def _require_sane(size: tuple[int, int], compressed: CompressedImage) -> None:
    enlarged = [side for side, own in zip(size, compressed.size, strict=True) if side > own]
    pixels, planes = math.prod(size), math.prod(compressed.C.shape[:-3]) * compressed.C.shape[-1]
    is_large = pixels > MAX_PIXELS or planes * pixels > _MOST_NUMBERS
    if enlarged and (is_large or max(enlarged) > _LONGEST_SIDE):
        raise ValueError(
            f"size {size} is too large: images are enlarged to at most {_LONGEST_SIDE:,} pixels a "
            f"side, {MAX_PIXELS:,} pixels each, and {_MOST_NUMBERS >> 28} GiB a batch"
        )


def _on_device(own: Tensor, device: torch.device) -> Tensor:
    """``own`` is our copy, so nothing can change it on its way from the host."""
    return own.to(device, non_blocking=own.is_cpu)


def boxes_and_size(
    compressed: CompressedImage, crop: Any, size: Any
) -> tuple[Tensor, tuple[int, int]]:
    """int64 ``(..., 4)`` on the images' device, and the height and width of the result."""
    batch = tuple(compressed.cols.shape[:-1])
    crop = (0, 0, *compressed.size) if crop is None else crop
    boxes = index_tensor(crop, "crop", batch, crop.device if isinstance(crop, Tensor) else _HOST, 4)
    if _can_check(boxes):
        _require_inside(boxes, compressed.size)
    size = _size_of_boxes(crop, boxes) if size is None else _given_size(size)
    _require_sane(size, compressed)
    return _on_device(boxes, compressed.U.device).view(*batch, 4), size


def flips(compressed: CompressedImage, flip: Any) -> Tensor:
    """bool ``(...)`` on the images' device."""
    batch = tuple(compressed.cols.shape[:-1])
    require_unmasked(flip, "flip")
    if not isinstance(flip, Tensor):
        try:
            flip = torch.tensor(flip.copy() if isinstance(flip, np.ndarray) else flip, device=_HOST)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"flip must be a boolean or a tensor of them, not {flip!r}") from None
    if flip.dtype != torch.bool:
        raise TypeError(
            f"flip must hold booleans, not {flip.dtype}; to draw them, use torch.rand(...) < 0.5"
        )
    pairs = zip(reversed(flip.shape), reversed(batch), strict=False)
    if flip.ndim > len(batch) or any(have not in (1, want) for have, want in pairs):
        raise ValueError(
            f"flip must be one boolean or have the batch's shape {batch}, not {tuple(flip.shape)}"
        )
    return _on_device(flip.expand(batch).clone(), compressed.U.device)
