"""Results that are cheap to touch for the first time."""

import math

import numpy as np
import torch
from torch import Tensor

_LARGE = 2**22  # bytes; from here NumPy asks Linux for huge pages
_ALIGNMENT = 64  # as torch's own, since BLAS may round differently at another


def empty(like: Tensor, *shape: int) -> Tensor:
    """``like.new_empty(shape)``, or a ``MemoryError``.

    Faulting in 4 KiB pages can outlast the arithmetic that fills them.
    """
    size = math.prod(shape) * like.itemsize
    if size < _LARGE:
        return like.new_empty(shape)
    if size >= 2**62:
        raise MemoryError(f"torchquat: not enough memory for a result of shape {shape}")
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    kind = f"{'f' if like.is_floating_point() else 'i'}{like.itemsize}"
    return torch.from_numpy(raw[start : start + size].view(kind).reshape(shape))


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
