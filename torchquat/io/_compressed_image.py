"""A compressed image, or a batch of them, as the user holds it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._kernels.algebra.pixels import as_signed, to_pixels, to_unit_range
from .._kernels.runtime.internals import default_collate_fn_map
from .._results import Result

_AXES_OF_ONE_IMAGE = {"C": 3, "U": 3, "R": 3, "rows": 1, "cols": 1}


@dataclasses.dataclass(frozen=True)
class CompressedImage(Result):
    """A compressed image, or a batch of them, as ``torchquat.compress`` returns it.

    The image is approximated by the quaternion matrix product C U R, but all the fields are stored
    as plain tensors. A batch has a length, and you can index it like a tensor of the batch's shape.
    You can therefore pass it to a ``DataLoader`` as a data set.

    Attributes:
        C: The selected columns of the image, as RGB pixels ``(..., H, k, 3)``.
        U: The core that joins the columns and the rows, as quaternion components
            ``(..., k, r, 4)``.
        R: The selected rows of the image, as RGB pixels ``(..., r, W, 3)``.
        rows: The indices of the selected rows, int64 ``(..., r)``.
        cols: The indices of the selected columns, int64 ``(..., k)``.
        method: The name of the method that selected them.
        core: The kind of core, ``"projection"`` or ``"cross"``.

    >>> compressed = tq.compress(torch.zeros(5, 3, 6, 9, dtype=torch.uint8), 2)
    >>> compressed.size, compressed.rank, compressed.C.dtype
    ((6, 9), 2, torch.uint8)
    >>> [len(batch) for batch in torch.utils.data.DataLoader(compressed, batch_size=3)]
    [3, 2]
    """

    C: Tensor
    U: Tensor
    R: Tensor
    rows: Tensor
    cols: Tensor
    method: str
    core: str

    @property
    def size(self) -> tuple[int, int]:
        """The height and width of the image, in pixels."""
        return self.C.shape[-3], self.R.shape[-2]

    @property
    def rank(self) -> int:
        """The number of columns that were kept."""
        return self.C.shape[-2]

    @property
    def nbytes(self) -> int:
        """The total size of the stored tensors, in bytes."""
        return sum(getattr(self, name).nbytes for name in _AXES_OF_ONE_IMAGE)

    def pin_memory(self) -> Self:
        """Return a copy in pinned memory. ``DataLoader(pin_memory=True)`` calls this method."""
        return self._map(Tensor.pin_memory)

    def _require_batch(self) -> None:
        if self.cols.ndim == 1:
            raise TypeError("this CompressedImage is one picture, so it has no length and no items")

    def _with_tensors(self, tensor_named: Callable[[str], Tensor]) -> Self:
        tensors: dict[str, Any] = {name: tensor_named(name) for name in _AXES_OF_ONE_IMAGE}
        return dataclasses.replace(self, **tensors)

    def __bool__(self) -> bool:
        return self.cols.ndim == 1 or len(self) > 0

    def __len__(self) -> int:
        self._require_batch()
        return len(self.cols)

    def __getitem__(self, index: Any) -> Self:
        self._require_batch()
        index = index if isinstance(index, tuple) else (index,)
        if not any(each is Ellipsis for each in index):
            index = (*index, ...)

        def selected(name: str) -> Tensor:
            tensor, whole = getattr(self, name), (slice(None),) * _AXES_OF_ONE_IMAGE[name]
            return as_signed(tensor)[(*index, *whole)].view(tensor.dtype)

        return self._with_tensors(selected)

    def __getitems__(self, indices: list[int]) -> Self:
        """A ``DataLoader`` then takes a batch in one step, instead of image by image."""
        return self[torch.as_tensor(indices, dtype=torch.int64, device=self.cols.device)]


def _at_one_depth(pixels: list[Tensor]) -> list[Tensor]:
    """In a type that a file can hold. Every 8-bit level is a 16-bit one too."""
    floats = [to_unit_range(part).float() for part in pixels]
    if any(part.is_floating_point() for part in pixels):
        return floats
    return [to_pixels(part, torch.uint16) for part in floats]


def _collate(items: Sequence[CompressedImage], **_: Any) -> CompressedImage:
    if isinstance(items, CompressedImage):
        return items
    kinds = {(item.size, tuple(item.U.shape[:-1]), item.method, item.core) for item in items}
    if len(kinds) > 1:
        raise ValueError(
            "compressed images in one batch must have the same size, rank, method and core, "
            f"but there are {sorted(kinds)}"
        )

    def stacked(name: str) -> Tensor:
        parts = [getattr(item, name) for item in items]
        if name in ("C", "R") and len({part.dtype for part in parts}) > 1:
            parts = _at_one_depth(parts)
        return torch.stack(parts)

    return items[0]._with_tensors(stacked)


default_collate_fn_map[CompressedImage] = _collate
