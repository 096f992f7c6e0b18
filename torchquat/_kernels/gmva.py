"""Alternating h-greedy MaxVol (the paper's appendix B.1): swaps are judged by their volume."""

import math

import torch
from torch import Tensor

from . import panels
from .greedy import CrossSelection
from .indices import membership
from .maxvol import column_panel, row_panel
from .swaps import fresh_coefficients, padded_core, squared_limit, worst_row
from .volume import log_volume


def _try_swaps(panel: Tensor, rows: Tensor, candidates: int, limit: float) -> Tensor:
    """``rows`` after the first of the most promising swaps that raises the volume enough."""
    batch, k, _, m = panel.shape
    squares = panels.squared_moduli(fresh_coefficients(panel, rows))
    squares.masked_fill_(membership(rows, m)[:, None], 0)
    promise, entries = squares.flatten(1).topk(min(candidates, k * m))
    trials = rows[:, None].repeat(1, 1 + entries.shape[1], 1)  # trial 0 changes nothing
    trials[:, 1:].scatter_(2, (entries // m)[..., None], (entries % m)[..., None])
    cores = panels.rows_of(panel, trials.flatten(1).clamp_min(0)).view(-1, k, k, 4)
    volumes = log_volume(padded_core(cores, trials.flatten(0, 1) >= 0)).view(batch, -1)
    better = (volumes[:, 1:] - volumes[:, :1] > math.log(limit) / 2) & (promise > 1)
    first = (better.long().argmax(1) + 1) * better.any(1)
    return trials.gather(1, first[:, None, None].expand(-1, 1, k))[:, 0]


def alternating_maxvol(
    a: Tensor, start: tuple[Tensor, Tensor], candidates: int, eps: float, max_sweeps: int
) -> CrossSelection:
    rows, columns = start
    limit, swaps = squared_limit(1 + eps, a), rows.new_zeros(a.shape[0])
    for _ in range(max_sweeps):
        new_rows = _try_swaps(column_panel(a, columns), rows, candidates, limit)
        new_columns = _try_swaps(row_panel(a, new_rows), columns, candidates, limit)
        made = (new_rows != rows).sum(1) + (new_columns != columns).sum(1)
        rows, columns, swaps = new_rows, new_columns, swaps + made
        if not made.any():
            break
    sides = (column_panel(a, columns), rows), (row_panel(a, rows), columns)
    sizes = [worst_row(fresh_coefficients(*side))[0][:, 0] for side in sides]
    return CrossSelection(rows, columns, swaps, torch.maximum(*sizes) <= limit)
