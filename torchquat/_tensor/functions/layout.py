"""Channels-last layouts. A quaternion's components stay together, after the channel."""

from typing import Any

import torch
from torch import Tensor

_RANKS = {torch.channels_last: 4, torch.channels_last_3d: 5}


def is_channels_last(components: Tensor, memory_format: Any) -> bool:
    fits = components.ndim - 1 == _RANKS[memory_format]
    return fits and components.movedim(1, -2).is_contiguous()


def to_channels_last(components: Tensor, memory_format: Any) -> Tensor:
    """The same tensor if it has that layout already."""
    if components.ndim - 1 != _RANKS[memory_format]:
        name = str(memory_format).removeprefix("torch.")
        raise RuntimeError(f"required rank {_RANKS[memory_format]} tensor to use {name} format")
    if is_channels_last(components, memory_format):
        return components
    return components.movedim(1, -2).contiguous().movedim(-2, 1)


def pop_channels_last(options: dict[str, Any]) -> Any:
    """Take out a ``memory_format`` that torch would apply to the wrong axes."""
    return options.pop("memory_format") if options.get("memory_format") in _RANKS else None
