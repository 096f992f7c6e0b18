"""LAPACK's row swaps, from the row order of an LU factorization."""

import numpy as np
import torch
from torch import Tensor

from .._kernels.runtime.operators import operator


def _empty_swaps(order: Tensor, count: int) -> tuple[Tensor, Tensor]:
    return order.new_empty((*order.shape[:-1], count), dtype=torch.int32), torch.empty_like(order)


@operator(_empty_swaps, reads_device=True)
def row_swaps(order: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """LAPACK's one-based swaps that bring the first ``count`` rows of ``order`` to the top.

    They leave the others in an order of their own, which is the second result.
    """
    wanted = order.reshape(order.shape[:-1].numel(), order.shape[-1]).cpu().numpy()
    items, swaps = np.arange(len(wanted)), np.empty((len(wanted), count), np.int32)
    row_at, place_of = np.tile(np.arange(wanted.shape[1]), (2, len(wanted), 1))
    for j in range(count):
        place = swaps[:, j] = place_of[items, wanted[:, j]]
        place_of[items, row_at[:, j]], row_at[items, place] = place, row_at[:, j]
        row_at[:, j] = wanted[:, j]
    found = torch.from_numpy(swaps + 1).view(*order.shape[:-1], count), torch.from_numpy(row_at)
    return found[0].to(order.device), found[1].view(order.shape).to(order.device)
