"""Alternating h-greedy MaxVol (the paper's appendix B.1): swaps are judged by their volume."""

import torch
from torch import Tensor

from ..algebra.indices import take_rows
from ..factor.division import padded_core
from ..factor.volume import log_volume
from .coefficients import (
    Precision,
    candidates,
    is_dominant,
    side_coefficients,
    swap_limit,
    unselected_squares,
)
from .greedy_maxvol import CrossSelection


def _try_swaps(a: Tensor, indices: list[Tensor], side: int, count: int, eps: float) -> Tensor:
    """A side's indices after its first promising swap that raises the volume enough."""
    coefficients, rounding_error = side_coefficients(a, indices[0], indices[1], side, Precision())
    rows, data = indices[side], candidates(a, indices[0], indices[1], side)
    batch, m, k, _ = data.shape
    promise, entries = unselected_squares(coefficients, rows).flatten(1).topk(min(count, k * m))
    trials = rows[:, None].repeat(1, 1 + entries.shape[1], 1)  # trial 0 changes nothing
    trials[:, 1:].scatter_(2, (entries // m)[..., None], (entries % m)[..., None])
    cores = take_rows(data, trials.flatten(1).clamp_min(0)).view(-1, k, k, 4)
    volumes = log_volume(padded_core(cores, trials.flatten(0, 1) >= 0)).view(batch, -1)
    better = (volumes[:, 1:] - volumes[:, :1] > swap_limit(rounding_error, eps).log() / 2) & (
        promise > 1
    )
    first = (better.long().argmax(1) + 1) * better.any(1)
    return trials.gather(1, first[:, None, None].expand(-1, 1, k))[:, 0]


def gmva(
    a: Tensor, start: tuple[Tensor, Tensor], tries: int, eps: float, max_sweeps: int
) -> CrossSelection:
    indices, swaps = list(start), start[0].new_zeros(len(a))
    for _ in range(max_sweeps):
        made = torch.zeros_like(swaps)
        for side in (0, 1):
            before, indices[side] = indices[side], _try_swaps(a, indices, side, tries, eps)
            made += (indices[side] != before).sum(1)
        swaps += made
        if not made.any():
            break
    rows, columns = indices
    return CrossSelection(rows, columns, swaps, is_dominant(a, rows, columns, eps))
