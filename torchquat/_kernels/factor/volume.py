"""The logarithm of the product of the singular values."""

import torch
from torch import Tensor

from ..algebra.embedding import to_complex
from ..algebra.matrices import adjoint, diagonal
from ..algebra.scaling import scale_of
from .factorizations import qr


def log_volume(a: Tensor) -> Tensor:
    if a.shape[-3] < a.shape[-2]:
        a = adjoint(a)
    if a.shape[-3] > a.shape[-2]:
        return diagonal(qr(a, "r")[1])[..., 0].log().sum(-1)
    scale = scale_of(a, (-3, -1))
    return torch.linalg.slogdet(to_complex(a / scale)).logabsdet / 2 + scale.log().sum((-3, -2, -1))
