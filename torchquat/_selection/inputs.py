"""Checked input for the selectors, in the form that the kernels take."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arguments import integer, require_single_or_double
from .._kernels.algebra.indices import without_repeats
from .._kernels.algebra.scaling import finite_scale
from .._kernels.runtime.operators import flatten_batch
from .._kernels.select.source import Source
from .._tensor import QuaternionTensor
from .._tensor.foreign import require_unmasked
from .._tensor.operands import components_of

# Within so many doublings of one, no square in a kernel can overflow or vanish.
_MODERATE_OCTAVES = 10


def under_autocast(tensor: Tensor) -> bool:
    device = tensor.device.type
    return device != "meta" and torch.is_autocast_enabled(device)


def matrix_components(A: Tensor, name: str = "A") -> Tensor:
    """Under autocast half precision is widened, as for torch's own float32 operations."""
    components = components_of(A, name)
    if components.itemsize < 4 and under_autocast(components):
        components = components.float()
    require_single_or_double(components.dtype, name)
    if components.ndim < 3:
        raise ValueError(
            f"{name} must have shape (..., m, n), not {tuple(A.shape)}; "
            f"for one column use {name}[:, None]"
        )
    return components


def require_finite(largest: Tensor, name: str) -> None:
    if not math.isfinite(largest.max() if largest.numel() else 0):
        raise ValueError(
            f"{name} has NaN or Inf in it; remove or replace them, "
            "for example with torch.nan_to_num on its .components"
        )


def require_in_range(indices: Tensor, name: str, size: int) -> None:
    outside = indices[(indices < 0) | (indices >= size)]
    if len(outside):
        raise ValueError(f"{name} must be from 0 to {size - 1}, but holds {int(outside[0])}")


class Batch:
    """A ``(..., m, n)`` as one batch ``given`` ``(b, m, n, 4)``, which is a view where it can be.

    An empty batch gets one item, which results drop again.
    """

    def __init__(self, A: Tensor, name: str = "A") -> None:
        components = matrix_components(A, name)
        self.name = name
        self.batch_shape = components.shape[:-3]
        self.m, self.n = components.shape[-3:-1]
        if self.m == 0 or self.n == 0:
            raise ValueError(f"{name} must have a row and a column, not shape {tuple(A.shape)}")
        self.given = flatten_batch(components)
        if len(self.given) == 0:
            self.given = torch.cat((self.given, self.given.new_zeros(1, self.m, self.n, 4)))

    def restore(self, result: Tensor) -> Tensor:
        """A ``(b, ...)`` result in the batch's own shape."""
        if not self.batch_shape:
            return result.squeeze(0)
        return result[: self.batch_shape.numel()].reshape((*self.batch_shape, *result.shape[1:]))

    def quaternions(self, result: Tensor) -> QuaternionTensor:
        return QuaternionTensor(self.restore(result))

    def check_rank(self, rank: Any) -> int:
        why = f"the shorter side of {self.name}, which is {self.m}×{self.n}"
        return integer(rank, "rank", 1, min(self.m, self.n), why)

    def require_tall(self, function: str, fix: str) -> None:
        if self.m < self.n:
            raise ValueError(
                f"{function} needs a tall {self.name}, with no fewer rows than columns, "
                f"not {self.m}×{self.n}; {fix}"
            )

    def indices(
        self, value: Any, name: str, size: int, length: int | None = None, *, padded: bool = False
    ) -> Tensor:
        """Distinct indices below ``size``, for all items or for each, as ``(b, length)``.

        If they are ``padded``, those of each item may end in -1, as in a batch's result.
        """
        indices = index_tensor(value, name, self.batch_shape, self.given.device, length)
        if len(indices) == 0:
            return torch.arange(indices.shape[1], device=indices.device)[None]
        is_index = (indices != -1).flip(1).cumsum(1).flip(1) > 0
        if not (padded and np.ndim(value) > 1):  # in a single list, -1 may be meant as the last row
            is_index.fill_(True)
        require_in_range(indices[is_index], name, size)
        repeated = indices[(without_repeats(indices) < 0) & is_index]
        if len(repeated):
            raise ValueError(f"{name} must be distinct, but holds {int(repeated[0])} twice")
        return indices


class Matrices(Batch):
    """A finite batch.

    ``given`` has the user's values, ``scaled`` is ``given / scale`` with its gradient, and
    ``values`` is ``scaled`` without.
    """

    def __init__(self, A: Tensor, name: str = "A") -> None:
        super().__init__(A, name)
        self.given = self.given.contiguous()
        self.scale = finite_scale(self.given.detach())
        # Dividing by a power of two changes no decision, so the copy can usually be spared.
        if float(self.scale.log2().abs().amax()) < _MODERATE_OCTAVES:
            self.scale, self.scaled = torch.ones_like(self.scale), self.given
        else:
            require_finite(self.scale, name)
            self.scaled = self.given / self.scale
        self.values = self.scaled.detach()
        self.source = Source(self.values)


def index_tensor(
    value: Any, name: str, batch_shape: tuple[int, ...], device: torch.device, length: int | None
) -> Tensor:
    """Check the type and shape of indices, not their values, and return them as ``(b, length)``."""
    require_unmasked(value, name)
    if isinstance(value, np.ndarray):  # torch takes neither negative strides nor every byte order
        value = np.array(value, value.dtype.newbyteorder("="), order="C")
    try:
        indices = (
            value.to(device) if isinstance(value, Tensor) else torch.tensor(value, device=device)
        )
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a sequence or tensor of integers, not {value!r}") from None
    if indices.ndim == 0 or indices.shape[-1] == 0 or length not in (None, indices.shape[-1]):
        raise ValueError(
            f"{name} must hold {length or 'one or more'} indices, not shape {tuple(indices.shape)}"
        )
    if indices.is_floating_point() or indices.is_complex() or indices.dtype == torch.bool:
        raise TypeError(f"{name} must hold integers, not {indices.dtype}")
    count = indices.shape[-1]
    leading = indices.shape[:-1]
    pairs = zip(reversed(leading), reversed(batch_shape), strict=False)
    if len(leading) > len(batch_shape) or any(have not in (1, want) for have, want in pairs):
        raise ValueError(
            f"{name} must have shape {(count,)} or {(*batch_shape, count)}, "
            f"not {tuple(indices.shape)}"
        )
    indices = indices.long().expand(*batch_shape, count)
    return indices.reshape(-1, count).clone()
