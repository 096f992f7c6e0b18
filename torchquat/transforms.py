"""CUR approximation as a torchvision v2 transform, for data augmentation.

This module needs torchvision, which the ``vision`` extra installs.
"""

from collections.abc import Sequence
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from . import nn
from ._arguments import integer
from ._extras import import_extra
from ._kernels.algebra.pixels import to_pixels, to_unit_range
from .io._pictures.pil_images import picture_to_pixels

import_extra("torchvision", "vision", "torchquat.transforms")

from torchvision import tv_tensors  # noqa: E402
from torchvision.transforms import v2  # noqa: E402

__all__ = ["CUR"]


def _is_picture(value: object) -> bool:
    if isinstance(value, tv_tensors.TVTensor):
        return isinstance(value, tv_tensors.Image | tv_tensors.Video)
    return isinstance(value, Tensor | Image.Image)


class CUR(v2.Transform):
    """A transform that replaces each image by a low-rank approximation.

    The image is rebuilt from some of its own rows and columns, as in ``torchquat.nn.CUR``. Masks,
    bounding boxes and labels pass through unchanged.

    It accepts PIL images, tensors ``(..., C, H, W)`` and gray tensors ``(H, W)``, and returns the
    same kind. Each image is clamped to its own least and greatest value, and integers are rounded.
    Like torchvision's own transforms, it raises ``TypeError`` on a ``CompressedImage``.

    Args:
        rank: The number of rows and of columns to keep. A pair ``(low, high)`` draws a rank for
            each call from torch's global generator, with both ends included. A rank above an
            image's shorter side counts as that side.
        method: How the rows and columns are selected, as in ``torchquat.nn.CUR``.
        core: ``"projection"`` or ``"cross"``, as in ``torchquat.nn.CUR``.
        generator: The source of random indices, as in ``torchquat.nn.CUR``. In a ``DataLoader``
            worker the global generator is used in its place, because the loader seeds that one
            differently for each worker and epoch.

    >>> transform = tq.transforms.CUR(rank=(2, 8))
    >>> transform(torch.zeros(3, 16, 16, dtype=torch.uint8)).dtype
    torch.uint8
    """

    _transformed_types = (_is_picture,)
    generator: torch.Generator | None = None  # a pickled transform may have none of its own

    def __init__(
        self,
        rank: int | Sequence[int],
        *,
        method: str = "auto",
        core: str = "projection",
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        ends = rank if isinstance(rank, Sequence) else (rank, rank)
        if len(ends) != 2:
            raise ValueError(f"rank must be a number or a pair (low, high), not {rank!r}")
        layer = nn.CUR(ends[0], method=method, core=core, generator=generator)
        self.rank = layer.rank, integer(ends[1], "the high end of rank", layer.rank)
        self.method, self.core, self.generator = layer.method, core, generator

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        """Choose the rank for one call. torchvision calls this once for all of a call's inputs."""
        low, high = self.rank
        return {"rank": low if low == high else int(torch.randint(low, high + 1, (), device="cpu"))}

    def _generator(self) -> torch.Generator | None:
        # Each worker would otherwise repeat the others' draws, and those of the last epoch.
        if self.generator is not None and torch.utils.data.get_worker_info() is not None:
            return torch.default_generator
        return self.generator

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        """Approximate one image at the chosen rank. torchvision calls this for each image."""
        layer = nn.CUR(
            params["rank"], method=self.method, core=self.core, generator=self._generator()
        )
        if isinstance(inpt, Image.Image):
            if inpt.mode in ("L", "RGB", "RGBA"):
                pixels = v2.functional.pil_to_tensor(inpt)
            else:
                pixels = to_pixels(to_unit_range(picture_to_pixels(inpt, upright=False)))
            return v2.functional.to_pil_image(_approximate(layer, pixels))
        if isinstance(inpt, tv_tensors.TVTensor):
            return tv_tensors.wrap(_approximate(layer, inpt.as_subclass(Tensor)), like=inpt)
        return _approximate(layer, inpt)


def _approximate(layer: nn.CUR, pixels: Tensor) -> Tensor:
    image = to_unit_range(pixels)
    channels = image[None] if image.ndim == 2 else image
    layer.rank = max(1, min(layer.rank, *image.shape[-2:]))
    # An overshoot would wrap around in a later conversion to uint8, or make a power NaN.
    low, high = (
        end(channels.detach(), (-3, -2, -1), keepdim=True) for end in (torch.amin, torch.amax)
    )
    result = layer(channels).clamp(low, high).view_as(image)
    return result if pixels.is_floating_point() else to_pixels(result, pixels.dtype)
