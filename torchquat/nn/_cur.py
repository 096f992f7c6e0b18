"""The CUR layer."""

from typing import Any

import torch
from torch import Tensor

from .._arguments import choice, integer
from .._cur.result import CORES
from .._kernels.algebra.scaling import finite_scale
from .._kernels.skeleton.images import cur_of_planes, widened
from .._selection.images import indices_of_images
from .._selection.inputs import under_autocast
from .._selection.registry import METHODS, method_for_pictures
from .._selection.results import Selection
from .._tensor import QuaternionTensor
from ._channel_groups import from_planes, index_batch, to_planes
from ._given_indices import given_indices
from ._leaf import Leaf, refuse_proxy
from ._random_indices import check_generator, draw_in_images


def _selection(pixels: Tensor, rows: Tensor, cols: Tensor) -> Selection:
    shape = (*index_batch(pixels), rows.shape[-1])
    return Selection(rows.reshape(shape), cols.reshape(shape))


class CUR(Leaf):
    """A layer that replaces each image by a low-rank approximation, and has no parameters.

    The CUR approximation rebuilds an image from ``rank`` of its own columns (C), ``rank`` of its
    own rows (R), and a small matrix that joins them (U, the core). Each image gets its own rows and
    columns. The backward pass treats their indices as constants.

    The input is a tensor ``(..., C, H, W)`` or a ``QuaternionTensor`` ``(..., H, W)``, and the
    output has the same type and shape. Each group of four channels is read as the components
    w, x, y, z of one quaternion image, and gets its own indices. Channels that are left over fill
    the last components, so an RGB pixel is R i + G j + B k.

    An image that contains NaN or Inf comes out as NaN, and doesn't affect the others. The layer
    computes in float32 or float64. Under autocast, half-precision input gives float32 output.

    Args:
        rank: The number of rows and of columns to keep, at most the image's shorter side. You
            may assign to the attribute ``rank`` between steps.
        method: How they are selected: any method of ``torchquat.select`` except ``"rect_maxvol"``.
            ``"auto"`` is ``"gram"``, or ``"maxvol"`` with the cross core or with ``swaps``. The
            attribute ``method`` holds the one that runs.
        core: ``"projection"`` or ``"cross"``, as in ``torchquat.cur``.
        swaps: A fixed number of steps in which MaxVol may swap a row or a column. By default it
            swaps until no swap improves the selection. With a fixed number the layer never waits
            for the device, so a CUDA graph can capture it.
        generator: Makes ``"random"`` and ``"tensor_cur"`` draw new numbers for each call and each
            image. Without a generator they use the same numbers every time.

    >>> layer = tq.nn.CUR(rank=4)
    >>> images = torch.rand(2, 3, 16, 24, requires_grad=True)
    >>> layer(images).sum().backward()
    >>> output, indices = layer(images, return_indices=True)
    >>> torch.equal(layer(images, indices), output), indices.rows.shape
    (True, torch.Size([2, 4]))
    >>> layer.select(torch.rand(2, 64, 16, 24)).rows.shape
    torch.Size([2, 16, 4])
    """

    generator: torch.Generator | None = None  # a pickled layer may have none of its own

    def __init__(
        self,
        rank: int,
        *,
        method: str = "auto",
        core: str = "projection",
        swaps: int | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self.rank = rank
        self.core = choice(core, "core", CORES)
        self.swaps = None if swaps is None else integer(swaps, "swaps", 0)
        usable = [
            name for name, m in METHODS.items() if m.square and (swaps is None or m.fixed_work)
        ]
        method = method_for_pictures(method, core, swaps is not None)
        self.method = choice(method, "method" if swaps is None else "with swaps=, method", usable)
        self.generator = check_generator(generator, self.method)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "rank":
            value = integer(value, "rank", 1)
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        """Return the options that are shown when the layer is printed."""
        return f"rank={self.rank}, method={self.method!r}, core={self.core!r}, swaps={self.swaps}"

    def _channels_first(self, images: Tensor) -> Tensor:
        """The input as ``(..., C, H, W)``, checked."""
        if torch.jit.is_tracing():
            raise RuntimeError(
                "torch.jit.trace can't record CUR, whose steps depend on the image; "
                "use torch.export.export or torch.compile"
            )
        if isinstance(images, QuaternionTensor):
            if images.ndim < 2:
                raise ValueError(f"CUR takes quaternions (..., H, W), not {tuple(images.shape)}")
            pixels = images.components.movedim(-1, -3)
        elif not isinstance(images, Tensor) or not images.is_floating_point():
            refuse_proxy(images)
            found = images.dtype if isinstance(images, Tensor) else type(images).__name__
            raise TypeError(
                f"CUR takes a floating tensor, not {found}; "
                "torchquat.transforms.CUR takes uint8 and PIL images"
            )
        elif images.ndim < 3 or images.shape[-3] == 0:
            raise ValueError(
                f"CUR takes images (..., C, H, W) with a channel or more, not {tuple(images.shape)}"
            )
        else:
            pixels = images
        height, width = pixels.shape[-2:]
        if self.rank > min(height, width):
            raise ValueError(
                f"rank {self.rank} is above the size of the {height}×{width} image; "
                f"use a rank of at most {min(height, width)}"
            )
        return pixels

    def select(self, images: Tensor) -> Selection:
        """Select the rows and columns as ``forward`` would, without computing the approximation.

        The result's ``rows`` and ``cols`` have shape ``(..., rank)``. With more than four channels
        they have shape ``(..., groups, rank)``.
        """
        if isinstance(images, torch.fx.Proxy):  # a tracer sees only the calls of the layer itself
            return images.tracer.create_proxy("call_method", "select", (self, images), {})
        pixels = self._channels_first(images)
        planes = widened(to_planes(pixels).detach())
        return _selection(pixels, *self._choose(planes, finite_scale(planes)))

    def _choose(self, planes: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        if self.generator is None:
            return indices_of_images(planes, scale, self.rank, self.method, self.swaps)
        if torch.compiler.is_exporting():
            raise RuntimeError(
                "an exported program can't hold CUR's generator; set layer.generator = None, "
                "or give the layer its indices"
            )
        return draw_in_images(planes, scale, self.rank, self.method, self.generator)

    def forward(self, images: Tensor, indices: Any = None, *, return_indices: bool = False) -> Any:
        """Return the CUR approximation of each image.

        Args:
            images: A tensor ``(..., C, H, W)`` or a ``QuaternionTensor`` ``(..., H, W)``.
            indices: A ``Selection`` or a pair ``(rows, cols)`` to use instead of selecting. An
                index that is out of range raises ``ValueError``. On a GPU and in compiled code the
                indices aren't checked, and such an index makes its image NaN.
            return_indices: Return the pair ``(output, indices)``, with a ``Selection``.
        """
        pixels = self._channels_first(images)
        planes = to_planes(pixels)
        values = widened(planes.detach())
        scale = finite_scale(values)
        if indices is None:
            rows, cols = self._choose(values, scale)
        else:
            scale, rows, cols = given_indices(
                indices, index_batch(pixels), self.rank, values, scale
            )
        output = from_planes(
            cur_of_planes(planes, values, scale, rows, cols, self.core), pixels.shape
        )
        if not under_autocast(planes):
            output = output.to(pixels.dtype)
        if isinstance(images, QuaternionTensor):
            output = QuaternionTensor(output.movedim(-3, -1).contiguous())
        elif images.stride(-3) == 1:  # channels last
            output = output.movedim(-3, -1).contiguous().movedim(-1, -3)
        return (output, _selection(pixels, rows, cols)) if return_indices else output
