"""Batched index sets. A slot that holds -1 is empty."""

import torch
from torch import Tensor


def take_rows(a: Tensor, rows: Tensor) -> Tensor:
    """``(b, m, n, 4)`` at rows ``(b, r)``."""
    return a.gather(1, rows[:, :, None, None].expand(-1, -1, *a.shape[2:]))


def take_columns(a: Tensor, columns: Tensor) -> Tensor:
    """``(b, m, n, 4)`` at columns ``(b, c)``."""
    return a.gather(2, columns[:, None, :, None].expand(-1, a.shape[1], -1, a.shape[3]))


def take_filled_rows(a: Tensor, rows: Tensor) -> Tensor:
    """Like ``take_rows``, with a zero row for each empty slot."""
    return take_rows(a, rows.clamp_min(0)) * (rows >= 0)[..., None, None]


def take_filled_columns(a: Tensor, columns: Tensor) -> Tensor:
    """Like ``take_columns``, with a zero column for each empty slot."""
    return take_columns(a, columns.clamp_min(0)).mul_((columns >= 0)[:, None, :, None])


def take_block(a: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """``(b, m, n, 4)`` where ``rows`` and ``columns`` cross; zero in the empty slots."""
    return take_filled_columns(take_filled_rows(a, rows), columns)


def take_slots(indices: Tensor, slots: Tensor) -> Tensor:
    """``indices[b, slots[b]]``, empty where the slot is."""
    return indices.gather(1, slots.clamp_min(0)).masked_fill_(slots < 0, -1)


def membership(indices: Tensor, size: int) -> Tensor:
    """``(b, size)``: whether each number below ``size`` is among ``indices``."""
    present = indices.new_zeros(indices.shape[0], size + 1, dtype=torch.bool)
    return present.scatter_(1, indices + 1, True)[:, 1:]


def complete(indices: Tensor, size: int) -> Tensor:
    """Fill the empty slots with the smallest numbers not yet present."""
    empty = indices < 0
    # The first `slots` numbers always hold enough unused ones.
    slots = min(indices.shape[1], size)
    present = membership(torch.where(indices < slots, indices, -1), slots)
    unused = present.to(torch.uint8).argsort(dim=1, stable=True)
    return torch.where(empty, unused.gather(1, (empty.cumsum(1) - 1).clamp_min_(0)), indices)


def without_repeats(indices: Tensor) -> Tensor:
    """Empty each slot that repeats an earlier one."""
    ordered, position = indices.sort(dim=1, stable=True)
    repeats = torch.zeros_like(indices, dtype=torch.bool)
    repeats.scatter_(1, position[:, 1:], ordered[:, 1:] == ordered[:, :-1])
    return indices.masked_fill(repeats, -1)


def extended(indices: Tensor, more: Tensor, size: int) -> Tensor:
    """``indices`` and ``more``, with unused numbers for the repeats; at most ``size`` in all."""
    return complete(without_repeats(torch.cat((indices, more), 1))[:, :size], size)


def packed(indices: Tensor) -> Tensor:
    """Move the empty slots to the end, keeping the order of the others."""
    return indices.gather(1, (indices < 0).to(torch.uint8).argsort(dim=1, stable=True))


def largest(scores: Tensor, count: int) -> Tensor:
    """The positions of the ``count`` largest scores; of equal ones, the first."""
    return scores.argsort(dim=-1, descending=True, stable=True)[..., :count]
