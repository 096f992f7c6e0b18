"""Large buffers that are cheap to touch for the first time."""

import math

import numpy as np
import torch
from torch import Tensor

from .operators import is_traced

_LARGE = 2**22  # bytes; from here NumPy asks Linux for huge pages
_ALIGNMENT = 64  # as torch's own, since BLAS may round differently at another


def empty(like: Tensor, *shape: int) -> Tensor:
    """``like.new_empty(shape)``. Faulting in 4 KiB pages can outlast the GEMM that fills them."""
    size = math.prod(shape) * like.element_size()
    if size < _LARGE or not like.is_cpu or is_traced(like):
        return like.new_empty(shape)
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return torch.from_numpy(raw[start : start + size]).view(like.dtype).view(shape)


def bmm(a: Tensor, b: Tensor) -> Tensor:
    """``torch.bmm`` into such a buffer."""
    return torch.bmm(a, b, out=empty(a, len(a), a.shape[1], b.shape[2]))
