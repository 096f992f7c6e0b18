"""Losses of the moduli of differences. The results are plain tensors."""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ..._kernels.algebra.entrywise import modulus
from ..._kernels.runtime.internals import weight_given_to_l1_loss
from ..dispatch import implements
from ..operands import promote
from .componentwise import each_component, require_real


@implements("nn.functional.mse_loss")
def _mse_loss(input: Tensor, target: Tensor, **options: Any) -> Tensor:
    """From the components, since it is smooth also where a difference is zero."""
    return torch.stack(each_component(functional.mse_loss, (input, target), options, 0, 1)).sum(0)


@implements("nn.functional.l1_loss")
def _l1_loss(input: Tensor, target: Tensor, **options: Any) -> Tensor:
    require_real(functional.l1_loss, options.setdefault("weight", weight_given_to_l1_loss()))
    if input.shape != target.shape:
        warnings.warn(
            f"l1_loss: the target size {tuple(target.shape)} differs from the input size "
            f"{tuple(input.shape)}, so they are broadcast, which is likely a mistake",
            stacklevel=2,
        )
    moduli = modulus(torch.sub(*promote(input, target)))
    return functional.l1_loss(moduli, torch.zeros_like(moduli), **options)
