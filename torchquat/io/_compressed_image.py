"""A compressed image, or a batch of them, as the user holds it."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._arguments import integer
from .._kernels.algebra.pixels import as_signed, to_pixels, to_unit_range
from .._kernels.runtime.hosting import is_hosted, moved
from .._kernels.runtime.internals import default_collate_fn_map
from .._results import Result
from ._torchvision import RefusesTorchvision, set_class

_AXES_OF_ONE_IMAGE = {"C": 3, "U": 3, "R": 3, "rows": 1, "cols": 1, "_in_own_units": 0}


def _indexed(tensor: Tensor, *index: Any) -> Tensor:
    if tensor.is_cpu:  # as a float64 core is, beside pixels on a device without that type
        index = tuple(each.cpu() if is_hosted(each) else each for each in index)
    return as_signed(tensor)[index].view(tensor.dtype)


def _compact(tensor: Tensor) -> Tensor:
    """A view would be saved or copied with all that it is a view of."""
    return tensor.clone() if tensor.untyped_storage().nbytes() > tensor.nbytes else tensor


@dataclasses.dataclass(frozen=True)
class CompressedImage(Result, RefusesTorchvision):
    """A compressed image, or a batch of them, as ``torchquat.compress`` returns it.

    The image is approximated by the quaternion matrix product C U R, but all the fields are stored
    as plain tensors. A batch has a length, and you can index it like a tensor of the batch's shape.
    You can therefore pass it to a ``DataLoader`` as a data set, and join batches with
    ``torch.cat``.

    torchvision's transforms raise ``TypeError`` on it. To crop, resize or flip, use the options of
    ``torchquat.decompress``. Apply other transforms to its result.

    Attributes:
        C: The selected columns of the image, as pixels ``(..., H, k, channels)``.
        U: The core that joins the columns and the rows, as quaternion components
            ``(..., k, r, 4)``.
        R: The selected rows of the image, as pixels ``(..., r, W, channels)``.
        rows: The indices of the selected rows, int64 ``(..., r)``.
        cols: The indices of the selected columns, int64 ``(..., k)``.
        method: The name of the method that selected them.
        core: The kind of core, ``"projection"`` or ``"cross"``.

    >>> compressed = tq.compress(torch.zeros(5, 3, 16, 24, dtype=torch.uint8), 2)
    >>> compressed.size, compressed.rank, compressed.C.dtype
    ((16, 24), 2, torch.uint8)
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
    # bool (...): which images aren't clamped to [0, 1]. None stands for none of them.
    _in_own_units: Tensor | None = dataclasses.field(default=None, repr=False)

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
        return sum(tensor.nbytes for tensor in self._tensors().values())

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Move the tensors, or convert those that are floats, as ``Tensor.to`` does.

        A core in float64 stays on the CPU if the device has no such type, as on Apple's GPU.
        """
        target = torch.empty(0, device=self.C.device).to(*args, **kwargs)
        if is_hosted(target) and target.dtype == torch.get_default_dtype():
            return self._map(lambda tensor: moved(tensor, target.device))
        return super().to(*args, **kwargs)

    def pin_memory(self) -> Self:
        """Return a copy in pinned memory. ``DataLoader(pin_memory=True)`` calls this method."""
        return self._map(Tensor.pin_memory)

    def _require_batch(self) -> None:
        if self.cols.ndim == 1:
            raise TypeError("this CompressedImage is one picture, so it has no length and no items")

    def _tensors(self) -> dict[str, Tensor]:
        return {n: x for n in _AXES_OF_ONE_IMAGE if (x := getattr(self, n)) is not None}

    def _with_tensors(self, tensor_named: Callable[[str], Tensor]) -> Self:
        tensors: dict[str, Any] = {name: tensor_named(name) for name in self._tensors()}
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
            return _indexed(tensor, *index, *whole)

        return self._with_tensors(selected)

    def __getitems__(self, indices: list[int]) -> Self:
        """A ``DataLoader`` then takes a batch in one step, instead of image by image."""
        return self[torch.as_tensor(indices, dtype=torch.int64, device=self.cols.device)]

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if function in (torch.cat, torch.concat, torch.concatenate):
            return _cat(*args, **(kwargs or {}))
        raise TypeError(
            f"{getattr(function, '__name__', function)} doesn't take a CompressedImage; "
            "restore the images with torchquat.decompress, or join batches with torch.cat"
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {name: _compact(tensor) for name, tensor in self._tensors().items()}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Only a caller that means to replace every field asks for a copy that shares them all.
        is_shared = all(memo.get(id(value)) is value for value in vars(self).values())
        state = {n: x if id(x) in memo else _compact(x) for n, x in self._tensors().items()}
        result = self._with_tensors(lambda name: copy.deepcopy(state[name], memo))
        if is_shared and type(self) is CompressedImage:
            set_class(result, _BeingRebuilt)
        return result


class _BeingRebuilt(CompressedImage):
    """The copy whose fields Lightning's ``apply_to_collection`` assigns, in their order.

    That is how Lightning casts every float of a batch to the model's dtype, and a frozen class
    would stop it with an error. The stored numbers aren't the model's input, and the products
    magnify their rounding. So a field keeps its value where the new one has another dtype.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        old = getattr(self, name)
        is_cast = isinstance(old, Tensor) and isinstance(value, Tensor) and value.dtype != old.dtype
        object.__setattr__(self, name, old.to(value.device) if is_cast else value)
        if name == dataclasses.fields(self)[-1].name:
            set_class(self, CompressedImage)


def _at_one_depth(pixels: list[Tensor], widest: torch.dtype) -> list[Tensor]:
    """In a type that a file can hold. Every 8-bit level is a 16-bit one too."""
    floats = [to_unit_range(part).to(widest) for part in pixels]
    if any(part.is_floating_point() for part in pixels):
        return floats
    return [to_pixels(part, torch.uint16) for part in floats]


def _is_double(item: CompressedImage) -> bool:
    """Whether it is restored as float64, since float32 might not hold its values."""
    return item._in_own_units is not None and item.C.dtype == torch.float64


def _own_units(item: CompressedImage) -> Tensor:
    if item._in_own_units is None:
        return item.cols.new_zeros(item.cols.shape[:-1], dtype=torch.bool)
    return item._in_own_units


def _joined(
    items: Sequence[CompressedImage], join: Callable[[list[Tensor]], Tensor]
) -> CompressedImage:
    for what, values in (
        ("sizes", [item.size for item in items]),
        ("numbers of channels", [item.C.shape[-1] for item in items]),
        ("ranks", [item.rank for item in items]),
        ("methods", [item.method for item in items]),
        ("cores", [item.core for item in items]),
        ("numbers of rows", [item.rows.shape[-1] for item in items]),
    ):
        if others := [value for value in values if value != values[0]]:
            raise ValueError(
                "compressed images in one batch must have the same size, rank, channels, method "
                f"and core, but their {what} differ: {values[0]!r} and {others[0]!r}"
            )

    widest = torch.float64 if any(map(_is_double, items)) else torch.float32
    if any(item._in_own_units is not None for item in items):
        items = [dataclasses.replace(item, _in_own_units=_own_units(item)) for item in items]

    def joined(name: str) -> Tensor:
        parts = [getattr(item, name) for item in items]
        if name in ("C", "R") and len({part.dtype for part in parts}) > 1:
            parts = _at_one_depth(parts, widest)
        if any(map(is_hosted, parts)) and any(part.dtype == torch.float64 for part in parts):
            parts = [part.cpu() for part in parts]
        return join(parts)

    return items[0]._with_tensors(joined)


def _cat(
    tensors: Sequence[Any], dim: int = 0, *, axis: int | None = None, out: None = None
) -> CompressedImage:
    """``torch.cat``, whose ``dim`` counts the axes of the batch."""
    if out is not None:
        raise TypeError("torch.cat of compressed batches takes no out=")
    if isinstance(tensors, CompressedImage):
        raise TypeError("torch.cat takes a list of compressed batches, not one batch")
    for item in tensors:
        if not isinstance(item, CompressedImage):
            raise TypeError(
                f"torch.cat can't join a CompressedImage with a {type(item).__name__}; "
                "compress the one, or decompress the other"
            )
        if item.cols.ndim == 1:
            raise ValueError(
                "torch.cat joins batches, but one CompressedImage is a single picture; "
                "make a batch of pictures with torch.utils.data.default_collate"
            )
    shapes = [tuple(item.cols.shape[:-1]) for item in tensors]
    count = len(shapes[0])
    why = "it counts the axes of the batch"
    dim = integer(dim if axis is None else axis, "dim", -count, count - 1, why) % count
    if len({(len(shape), shape[:dim], shape[dim + 1 :]) for shape in shapes}) > 1:
        raise ValueError(f"the batches' shapes may differ only in dim {dim}, but they are {shapes}")
    return _joined(tensors, lambda parts: torch.cat(parts, dim))


def _collate(items: Sequence[CompressedImage], **_: Any) -> CompressedImage:
    return items if isinstance(items, CompressedImage) else _joined(items, torch.stack)


default_collate_fn_map[CompressedImage] = _collate
