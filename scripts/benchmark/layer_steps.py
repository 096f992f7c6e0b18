"""A training step of a layer, and the rival of the CUR layer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def both_passes(layer: Callable[[Tensor], Tensor], batch: Tensor) -> Callable[[], Any]:
    weights = torch.randn(batch.shape, generator=torch.Generator().manual_seed(0)).to(batch)

    def step() -> tuple[Tensor, Tensor]:
        images = batch.detach().requires_grad_()
        output = layer(images)
        return output.detach(), torch.autograd.grad(output, images, weights)[0]

    return step


def lowrank(images: Tensor, rank: int) -> Tensor:
    u, s, v = torch.svd_lowrank(images, q=rank, niter=0)
    return (u * s[..., None, :]) @ v.mT
