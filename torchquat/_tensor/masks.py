"""The mask that says which entries are known."""

import torch
from torch import Tensor

from . import QuaternionTensor


def checked_mask(known: Tensor, shape: tuple[int, ...], device: torch.device, of: str) -> Tensor:
    """``known`` on ``device``, expanded to ``shape``. Only the batch's axes may broadcast."""
    if not isinstance(known, Tensor) or isinstance(known, QuaternionTensor):
        raise TypeError(f"known must be a boolean tensor, not {type(known).__name__}")
    if known.dtype != torch.bool:
        raise TypeError(
            f"known must be boolean, true where {of} is known, not {known.dtype}; "
            "compare it with a threshold, as in mask > 0"
        )
    pairs = zip(reversed(known.shape), reversed(shape), strict=False)
    if (
        known.shape[-2:] != shape[-2:]
        or known.ndim > len(shape)
        or any(have not in (1, want) for have, want in pairs)
    ):
        allowed = f"{shape[-2:]} or {shape}" if len(shape) > 2 else shape
        raise ValueError(f"known must have shape {allowed} to suit {of}, not {tuple(known.shape)}")
    return known.to(device).expand(shape)
