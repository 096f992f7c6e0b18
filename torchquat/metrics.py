"""The paper's error measures, each a plain tensor of the batch's shape.

Arguments are QuaternionTensors ``(..., H, W)`` or images ``(..., 3, H, W)``, in any mix.
"""

import torch
from torch import Tensor

from . import linalg
from ._tensor import QuaternionTensor
from ._tensor.conversions import from_rgb, to_rgb

__all__ = ["mse", "psnr", "relative_frobenius", "relative_spectral"]


def _pair(reference: Tensor, approximation: Tensor) -> tuple[QuaternionTensor, QuaternionTensor]:
    a, b = (
        x if isinstance(x, QuaternionTensor) else from_rgb(x) for x in (reference, approximation)
    )
    if a.ndim < 2 or a.shape[-2:] != b.shape[-2:]:
        raise ValueError(
            "reference and approximation must be matrices or images of one size, "
            f"not {tuple(a.shape)} and {tuple(b.shape)}"
        )
    dtype = torch.promote_types(torch.promote_types(a.dtype, b.dtype), torch.float32)
    return QuaternionTensor(a.components.to(dtype)), QuaternionTensor(b.components.to(dtype))


def _relative(reference: Tensor, approximation: Tensor, order: str | int) -> Tensor:
    a, b = _pair(reference, approximation)
    error, size = linalg.matrix_norm(a - b, order), linalg.matrix_norm(a, order)
    return error / torch.where(error == 0, 1.0, size)


def relative_frobenius(reference: Tensor, approximation: Tensor) -> Tensor:
    """relF = ‖A − Â‖_F / ‖A‖_F, as ``(...)``; 0 where the two are equal.

    >>> tq.metrics.relative_frobenius(2 * tq.eye(4), tq.eye(4))
    tensor(0.5000)
    """
    return _relative(reference, approximation, "fro")


def relative_spectral(reference: Tensor, approximation: Tensor) -> Tensor:
    """rel2 = ‖A − Â‖₂ / ‖A‖₂, as ``(...)``; 0 where the two are equal.

    >>> tq.metrics.relative_spectral(4 * tq.eye(3), 3 * tq.eye(3))
    tensor(0.2500)
    """
    return _relative(reference, approximation, 2)


def mse(reference: Tensor, approximation: Tensor, *, clamp: bool = False) -> Tensor:
    """The mean squared error ``(...)`` of red, green and blue; a real part doesn't count.

    With ``clamp`` the approximation is first limited to [0, 1], as a screen would show it.

    >>> tq.metrics.mse(torch.zeros(3, 2, 2), torch.full((3, 2, 2), 0.5))
    tensor(0.2500)
    """
    a, b = map(to_rgb, _pair(reference, approximation))
    return ((b.clamp(0, 1) if clamp else b) - a).square().mean((-3, -2, -1))


def psnr(reference: Tensor, approximation: Tensor, *, clamp: bool = False) -> Tensor:
    """−10 log₁₀(``mse``) in dB, as ``(...)``, for images whose range is [0, 1].

    >>> tq.metrics.psnr(torch.zeros(3, 2, 2), torch.full((3, 2, 2), 0.1))
    tensor(20.)
    """
    return -10 * mse(reference, approximation, clamp=clamp).log10()
