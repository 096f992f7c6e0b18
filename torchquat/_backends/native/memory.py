"""Results that are cheap to touch for the first time."""

import ctypes
import math
import mmap

import torch
from torch import Tensor

_LARGE = 2**22  # bytes


def _advise_huge_pages(tensor: Tensor) -> None:
    if hasattr(mmap, "MADV_HUGEPAGE"):
        skipped = -tensor.data_ptr() % mmap.PAGESIZE
        start, size = ctypes.c_void_p(tensor.data_ptr() + skipped), tensor.nbytes - skipped
        ctypes.pythonapi.madvise(start, ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)


def empty(like: Tensor, *shape: int) -> Tensor:
    """``like.new_empty(shape)``, or a ``MemoryError``.

    Faulting in 4 KiB pages can outlast the arithmetic that fills them.
    """
    if math.prod(shape) * like.itemsize < _LARGE:
        return like.new_empty(shape)
    try:
        result = like.new_empty(shape)
    except RuntimeError as error:
        raise MemoryError(f"torchquat: not enough memory for a result of shape {shape}") from error
    _advise_huge_pages(result)
    return result


def dense(tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
    """``tensor`` broadcast to ``shape``, and contiguous."""
    if tensor.shape == shape and tensor.is_contiguous():
        return tensor
    return empty(tensor, *shape).copy_(tensor)


def integers(like: Tensor, *shape: int) -> Tensor:
    return like.new_empty(shape, dtype=torch.int64)


def flags(like: Tensor) -> Tensor:
    """One for each item of a batch."""
    return like.new_empty(like.shape[0], dtype=torch.bool)
