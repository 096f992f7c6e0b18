"""A compressed image, or a batch of them, as the user holds it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._kernels.algebra.pixels import as_signed, to_unit_range
from .._kernels.runtime.internals import default_collate_fn_map
from .._results import Result

_AXES_OF_ONE_IMAGE = {"C": 3, "U": 3, "R": 3, "rows": 1, "cols": 1}


@dataclasses.dataclass(frozen=True)
class CompressedImage(Result):
    """An image as C U R, in plain tensors; ``torchquat.compress`` makes one.

    ``C`` ``(..., H, k, 3)`` and ``R`` ``(..., r, W, 3)`` are the image's own columns ``cols``
    ``(..., k)`` and rows ``rows`` ``(..., r)``, as RGB pixels. ``U`` ``(..., k, r, 4)`` holds
    quaternion components. ``method`` and ``core`` say how they were found.

    A batch has a length, and an index selects images as it would in a tensor of the batch's shape.
    So it is a data set, of which a ``DataLoader`` gives smaller batches.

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
        """Height and width."""
        return self.C.shape[-3], self.R.shape[-2]

    @property
    def rank(self) -> int:
        """The number of columns."""
        return self.C.shape[-2]

    @property
    def nbytes(self) -> int:
        """The bytes of all its tensors."""
        return sum(getattr(self, name).nbytes for name in _AXES_OF_ONE_IMAGE)

    def pin_memory(self) -> Self:
        """A copy in pinned memory, as ``DataLoader(pin_memory=True)`` asks for."""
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
        return self[torch.as_tensor(indices, dtype=torch.int64)]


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
            parts = [to_unit_range(part, torch.float64) for part in parts]  # as U was fitted to
        return torch.stack(parts)

    return items[0]._with_tensors(stacked)


default_collate_fn_map[CompressedImage] = _collate
