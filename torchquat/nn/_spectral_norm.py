"""Spectral normalization of a layer's quaternion matrix."""

from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from .._arguments import integer, nonnegative
from .._kernels.algebra.product import matmul, matmul_AhB
from ._affine import Affine
from ._convolutions import ConvTranspose2d

Layer = TypeVar("Layer", bound=torch.nn.Module)

_FIRST_STEPS = 15


class _SpectralNorm(torch.nn.Module):
    """W / σ, with σ = |W v| for the unit vector v that the power method has reached."""

    v: Tensor

    def __init__(self, weight: Tensor, output_axis: int, steps: int, eps: float) -> None:
        super().__init__()
        self.output_axis, self.steps, self.eps = output_axis, steps, eps
        matrix = self._matrix(weight.detach())
        start = torch.randn_like(matrix[0, :, None])
        self.register_buffer("v", (start / torch.linalg.vector_norm(start)).to(weight.dtype))
        self._iterate(matrix, _FIRST_STEPS)

    def _matrix(self, weight: Tensor) -> Tensor:
        wide = weight.to(torch.promote_types(weight.dtype, torch.float32))
        return wide.movedim(self.output_axis, 0).flatten(1, -2)

    def _iterate(self, matrix: Tensor, steps: int) -> None:
        v = self.v.to(matrix.dtype)
        for _ in range(steps):
            u = torch.nn.functional.normalize(matmul(matrix, v), dim=(0, 1, 2), eps=self.eps)  # type: ignore[arg-type]
            image = matmul_AhB(matrix, u)
            size = torch.linalg.vector_norm(image)
            v = torch.where(size > 0, image / size, v)  # zero or NaN would stay for ever
        self.v.copy_(v)

    def forward(self, weight: Tensor) -> Tensor:
        matrix = self._matrix(weight)
        if self.training:
            self._iterate(matrix.detach(), self.steps)
        # A copy, since the next call changes v while this one's backward pass may be to come.
        size = torch.linalg.vector_norm(matmul(matrix, self.v.to(matrix.dtype, copy=True)))
        return (weight.to(matrix.dtype) / size.clamp_min(self.eps)).to(weight.dtype)

    def right_inverse(self, weight: Tensor) -> Tensor:
        """So that ``layer.weight`` can be assigned."""
        return weight


def spectral_norm(module: Layer, *, n_power_iterations: int = 1, eps: float = 1e-12) -> Layer:
    """Divide the weight of a quaternion ``Linear`` or convolution by its largest singular value.

    This is ``torch.nn.utils.parametrizations.spectral_norm`` for the quaternion matrix that has a
    row for each output channel. In training each use of the weight makes ``n_power_iterations``
    steps of the power method. The layer is changed in place, and returned.

    >>> layer = tq.nn.spectral_norm(tq.nn.Linear(6, 4), n_power_iterations=20)
    >>> round(torch.linalg.matrix_norm(tq.QuaternionTensor(layer.weight), 2).item(), 3)
    1.0
    """
    if not isinstance(module, Affine):
        raise TypeError(
            f"module must be a Linear or a convolution of torchquat.nn, not {type(module)}; for a "
            "real layer use torch.nn.utils.parametrizations.spectral_norm"
        )
    steps, eps = integer(n_power_iterations, "n_power_iterations", 1), nonnegative(eps, "eps")
    output_axis = 1 if isinstance(module, ConvTranspose2d) else 0
    normalize = _SpectralNorm(module.weight, output_axis, steps, eps)
    parametrize.register_parametrization(module, "weight", normalize)
    return module
