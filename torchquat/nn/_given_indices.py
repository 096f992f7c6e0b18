"""Indices that the user gives to the CUR layer, checked without waiting for a device."""

from typing import Any

import torch
from torch import Tensor

from .._kernels.runtime.tracing import is_readable
from .._selection.inputs import index_tensor, require_in_range


def given_indices(
    indices: Any, batch: tuple[int, ...], rank: int, planes: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """``scale``, and rows and columns ``(b, rank)`` that are in range and on the planes' device.

    An index out of range is an error where it can be read. Elsewhere it is clamped, since on a GPU
    it would end the process's use of the device, and its image's scale becomes NaN.
    """
    pair = (indices.rows, indices.cols) if hasattr(indices, "cols") else indices
    if not isinstance(pair, (tuple, list)) or len(pair) != 2:  # torch 2.9 can't compile a |
        raise TypeError("indices must have fields rows and cols, or be a pair (rows, cols)")
    checked = []
    for value, side, size in zip(pair, ("rows", "cols"), planes.shape[-2:], strict=True):
        name = f"indices' {side}"
        home = value.device if isinstance(value, Tensor) else torch.device("cpu")
        given = index_tensor(value, name, batch, home, rank)
        is_checked = is_readable(given)
        if is_checked:
            require_in_range(torch.func.debug_unwrap(given), name, size)  # vmap's whole batch
        # ``given`` is our own copy, so nothing can change it on its way from the host.
        given = given.to(planes.device, non_blocking=given.is_cpu)
        if not is_checked:
            clamped = given.clamp(0, size - 1)
            scale = torch.where((clamped == given).all(1)[:, None, None, None], scale, torch.nan)
            given = clamped
        checked.append(given)
    return scale, checked[0], checked[1]
