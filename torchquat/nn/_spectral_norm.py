"""Spectral normalization of a layer's quaternion matrix."""

from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from .._arguments import integer, nonnegative
from .._kernels.algebra.embedding import to_real
from .._kernels.algebra.product import matmul, matmul_AhB
from .._tensor.operands import plain
from ._affine import Affine
from ._convolutions import ConvTranspose2d

Layer = TypeVar("Layer", bound=torch.nn.Module)

_FIRST_STEPS = 15


class _SpectralNorm(torch.nn.Module):
    """W / σ, with σ = |W v| for the unit vector v that the power method has reached."""

    v: Tensor

    def __init__(self, weight: Tensor, transposed_groups: int, steps: int, eps: float) -> None:
        """``transposed_groups`` is 0 for a weight that has its output channels first."""
        super().__init__()
        self.transposed_groups, self.steps, self.eps = transposed_groups, steps, eps
        self.register_buffer("v", None)
        self.restart(weight)

    def restart(self, weight: Tensor) -> None:
        """Estimate v anew, from a random start."""
        matrix = self.matrix(weight.detach())
        start = torch.randn_like(matrix[0, :, None])
        self.v = (start / torch.linalg.vector_norm(start)).to(weight.dtype)
        self.iterate(matrix, _FIRST_STEPS)

    def matrix(self, weight: Tensor) -> Tensor:
        wide = plain(weight).to(torch.promote_types(weight.dtype, torch.float32))
        if self.transposed_groups:  # (groups·in, out, ...) to (groups·out, in, ...)
            wide = wide.unflatten(0, (self.transposed_groups, -1)).transpose(1, 2).flatten(0, 1)
        return wide.flatten(1, -2)

    def iterate(self, matrix: Tensor, steps: int) -> None:
        v = self.v.to(matrix.dtype)
        for _ in range(steps):
            u = torch.nn.functional.normalize(matmul(matrix, v), dim=(0, 1, 2), eps=self.eps)  # type: ignore[arg-type]
            image = matmul_AhB(matrix, u)
            size = torch.linalg.vector_norm(image)
            v = torch.where(size > 0, image / size, v)  # zero or NaN would stay for ever
        self.v.copy_(v)

    def forward(self, weight: Tensor) -> Tensor:
        matrix = self.matrix(weight)
        if self.training:
            self.iterate(matrix.detach(), self.steps)
        # A copy, since the next call changes v while this one's backward pass may be to come.
        v = self.v.to(matrix.dtype, copy=True)
        # ONNX has no translation of our product's operator.
        for_onnx = torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export()
        image = matrix.flatten(-2) @ to_real(v) if for_onnx else matmul(matrix, v)
        size = torch.linalg.vector_norm(image)
        return (weight.to(matrix.dtype) / size.clamp_min(self.eps)).to(weight.dtype)

    def right_inverse(self, weight: Tensor) -> Tensor:
        """So that ``layer.weight`` can be assigned."""
        return weight


def _renew_long_vector(module: Any, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Older state dicts of a grouped ``ConvTranspose2d`` hold a v with an entry for every group."""
    prefix += "parametrizations.weight."
    weight = state.get(f"{prefix}original")
    if weight is None or not parametrize.is_parametrized(module, "weight"):
        return
    for name, step in module.parametrizations.weight.named_children():
        key = f"{prefix}{name}.v"
        if isinstance(step, _SpectralNorm) and len(state.get(key, ())) == module.groups * len(
            step.v
        ):
            step.iterate(step.matrix(weight.detach().to(step.v.device)), _FIRST_STEPS)
            state[key] = step.v.clone()


def spectral_norm(module: Layer, *, n_power_iterations: int = 1, eps: float = 1e-12) -> Layer:
    """Divide the weight of a quaternion layer by its largest singular value.

    This is the quaternion version of ``torch.nn.utils.parametrizations.spectral_norm``. The weight
    is read as a quaternion matrix with one row for each output channel. The layer is changed in
    place and returned.

    Args:
        module: A ``Linear`` or a convolution of ``torchquat.nn``.
        n_power_iterations: How many steps of the power method update the estimate of the singular
            value, each time the weight is used in training.
        eps: A lower bound on the divisor, which avoids a division by zero.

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
    groups = module.groups if isinstance(module, ConvTranspose2d) else 0
    normalize = _SpectralNorm(module.weight, groups, steps, eps)
    if groups > 1:
        module.register_load_state_dict_pre_hook(_renew_long_vector)
    parametrize.register_parametrization(module, "weight", normalize)
    return module
