"""Small constant tables, copied to each device once."""

from typing import Any

import torch
from torch import Tensor

from .internals import outside_func_transforms


class Constant:
    """A table of numbers that can be had in any tensor's dtype and on its device."""

    def __init__(self, values: list[Any]) -> None:
        self._values = values
        self._copies: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def like(self, other: Tensor) -> Tensor:
        if torch.compiler.is_compiling() or type(other) is not Tensor:
            # A tracer needs a tensor of its own kind, which must not outlive the trace.
            return torch.tensor(self._values, dtype=other.dtype, device=other.device)
        key = (other.dtype, other.device)
        if key not in self._copies:
            with torch.inference_mode(False), outside_func_transforms():
                self._copies[key] = torch.tensor(self._values, dtype=key[0], device=key[1])
        return self._copies[key]
