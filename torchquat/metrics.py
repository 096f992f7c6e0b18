"""Measures of the error between a matrix or an image and its approximation.

Each function takes a reference and an approximation. Either may be a QuaternionTensor
``(..., H, W)`` or an RGB image ``(..., 3, H, W)``. The result is a plain tensor ``(...)``, with one
value for each item of the batch. One channel is gray, and counts as three equal ones.
"""

import torch
from torch import Tensor

from . import linalg
from ._kernels.algebra.scaling import scale_of
from ._tensor import QuaternionTensor
from ._tensor.conversions import from_rgb, to_rgb

__all__ = ["mse", "psnr", "relative_frobenius", "relative_spectral"]

_IMAGE = (-3, -2, -1)


def _as_matrix(x: Tensor) -> QuaternionTensor:
    if isinstance(x, QuaternionTensor):
        return x
    is_gray = isinstance(x, Tensor) and x.ndim >= 3 and x.shape[-3] == 1
    return from_rgb(x.expand(*x.shape[:-3], 3, -1, -1) if is_gray else x)


def _pair(reference: Tensor, approximation: Tensor) -> tuple[QuaternionTensor, QuaternionTensor]:
    a, b = _as_matrix(reference), _as_matrix(approximation)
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
    """Compute the relative error in the Frobenius norm, ‖A − Â‖ / ‖A‖.

    A is the reference, and Â is the approximation. The Frobenius norm is the square root of the sum
    of all squared moduli. The result is 0 if the two are equal, even if both are zero.

    >>> tq.metrics.relative_frobenius(2 * tq.eye(4), tq.eye(4))
    tensor(0.5000)
    """
    return _relative(reference, approximation, "fro")


def relative_spectral(reference: Tensor, approximation: Tensor) -> Tensor:
    """Compute the relative error in the spectral norm, ‖A − Â‖₂ / ‖A‖₂.

    A is the reference, and Â is the approximation. The spectral norm is the largest singular value.
    The result is 0 if the two are equal, even if both are zero.

    >>> tq.metrics.relative_spectral(4 * tq.eye(3), 3 * tq.eye(3))
    tensor(0.2500)
    """
    return _relative(reference, approximation, 2)


def _errors(reference: Tensor, approximation: Tensor, clamp: bool) -> Tensor:
    a, b = map(to_rgb, _pair(reference, approximation))
    return (b.clamp(0, 1) if clamp else b) - a


def mse(reference: Tensor, approximation: Tensor, *, clamp: bool = False) -> Tensor:
    """Compute the mean squared error over the red, green and blue values of all pixels.

    The real part of a quaternion is ignored. With ``clamp=True`` the approximation is first limited
    to [0, 1], as a screen would show it.

    >>> tq.metrics.mse(torch.zeros(3, 2, 2), torch.full((3, 2, 2), 0.5))
    tensor(0.2500)
    """
    return _errors(reference, approximation, clamp).square().mean(_IMAGE)


def psnr(reference: Tensor, approximation: Tensor, *, clamp: bool = False) -> Tensor:
    """Compute the peak signal-to-noise ratio (PSNR) in dB, for images with values in [0, 1].

    It is −10 log₁₀ of ``mse``, so a higher value means a smaller error. With ``clamp=True`` the
    approximation is first limited to [0, 1], as a screen would show it.

    >>> tq.metrics.psnr(torch.zeros(3, 2, 2), torch.full((3, 2, 2), 0.5))
    tensor(6.0206)
    """
    errors = _errors(reference, approximation, clamp)
    scale = scale_of(errors, _IMAGE)  # the squares may be out of range where their logarithm isn't
    return -10 * (errors / scale).square().mean(_IMAGE).log10() - 20 * scale[..., 0, 0, 0].log10()
