"""The selection methods on images ``(..., c, H, W)``, as operators for the compiler."""

import torch
from torch import Tensor

from .._kernels.runtime.operators import flatten_batch, operator, restore_batch
from .._kernels.select.source import Source
from .registry import METHODS


def _empty_indices(
    planes: Tensor, scale: Tensor, rank: int, method: str, swaps: int | None
) -> tuple[Tensor, Tensor]:
    rows = planes.new_empty((*planes.shape[:-3], rank), dtype=torch.int64)
    return rows, torch.empty_like(rows)


@operator(_empty_indices, reads_device=True)
def select_in_images(
    planes: Tensor, scale: Tensor, rank: int, method: str, swaps: int | None
) -> tuple[Tensor, Tensor]:
    """One operator, so that the compiler sees no loop and its graph is the same at any rank."""
    if planes.numel() == 0:
        return _empty_indices(planes, scale, rank, method, swaps)
    chosen = METHODS[method]
    choose = chosen.with_options(**({"swaps": swaps} if "swaps" in chosen.options else {}))
    source = Source.of_planes(flatten_batch(planes), flatten_batch(scale))
    return restore_batch(planes, *choose(source, rank))


@operator(_empty_indices)
def select_with_fixed_steps(
    planes: Tensor, scale: Tensor, rank: int, method: str, swaps: int
) -> tuple[Tensor, Tensor]:
    """The same with fixed work, under a name that the compiler may put in a CUDA graph."""
    return select_in_images(planes, scale, rank, method, swaps)


def indices_of_images(
    planes: Tensor, scale: Tensor, rank: int, method: str, swaps: int | None
) -> tuple[Tensor, Tensor]:
    chosen = METHODS[method]
    if swaps is None and ("swaps" in chosen.options or not chosen.fixed_work):
        return select_in_images(planes, scale, rank, method, swaps)
    return select_with_fixed_steps(planes, scale, rank, method, swaps or 0)
