"""Inverses and linear systems through Φ, all differentiable.

On CUDA, the LU of ``inverse`` and ``solve`` may wait for the device. The others don't.
"""

from typing import Any

import torch
from torch import Tensor

from ..algebra import embedding
from ..algebra.entrywise import conjugate, hamilton, phase
from ..algebra.matrices import adjoint, diagonal, lower_triangle, upper_triangle, with_real_diagonal
from ..algebra.product import matmul_ABh, matmul_AhB
from ..algebra.scaling import column_scales, scale_of
from ..runtime.internals import in_forward_mode
from ..runtime.tracing import is_tracked


def _quaternion_position(info: Tensor) -> Tensor:
    """LAPACK's one-based position of a failure in Φ, as a position in the quaternion matrix."""
    return (info + 1) // 2


def _needs_own_backward(*tensors: Tensor) -> bool:
    """torch's would multiply in TF32 where the user allows that. Ours has no forward mode."""
    return is_tracked(*tensors) and not in_forward_mode()


class _Inverse(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor) -> tuple[Tensor, Tensor]:
        return _inverse(a)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(output[0])

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> Tensor:
        (x,) = ctx.saved_tensors
        return -matmul_ABh(matmul_AhB(x, grad), x)


def inverse(a: Tensor) -> tuple[Tensor, Tensor]:
    """A⁻¹ and LAPACK's ``info``."""
    if not _needs_own_backward(a):
        return _inverse(a)
    x, info = _Inverse.apply(a)
    return x.clone(), info  # which may be changed in place


def _inverse(a: Tensor) -> tuple[Tensor, Tensor]:
    scale = column_scales(a)  # complex division squares its operands
    phi, info = torch.linalg.inv_ex(embedding.to_complex(a / scale))
    return embedding.from_complex(phi) / scale.transpose(-3, -2), _quaternion_position(info)


def solve(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """A⁻¹ B and LAPACK's ``info``."""
    scale = column_scales(a)
    columns = embedding.to_complex_columns(b)
    columns = columns[(None,) * (a.ndim - b.ndim)]  # or torch may take it for a batch of vectors
    solution, info = torch.linalg.solve_ex(embedding.to_complex(a / scale), columns)
    return embedding.from_complex_columns(solution) / scale.transpose(-3, -2), _quaternion_position(
        info
    )


class _Substitution(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor, b: Tensor, upper: bool, unit: bool) -> Tensor:
        return _substitute(a, b, upper, unit)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        a, b, ctx.upper, ctx.unit = inputs
        ctx.save_for_backward(a, output)
        ctx.b_shape = b.shape

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (a, x), upper, unit = ctx.saved_tensors, ctx.upper, ctx.unit
        for_a, for_b = None, solve_real_diagonal(adjoint(a), grad, upper=not upper, unit=unit)
        if ctx.needs_input_grad[0]:
            whole = -matmul_ABh(for_b, x).sum_to_size(a.shape)
            for_a = upper_triangle(whole, unit) if upper else lower_triangle(whole, -unit)
        return for_a, for_b.sum_to_size(ctx.b_shape), None, None


def solve_real_diagonal(a: Tensor, b: Tensor, *, upper: bool, unit: bool = False) -> Tensor:
    """A⁻¹ B for a triangular A with a real diagonal, whose Φ is triangular too."""
    if not _needs_own_backward(a, b):
        return _substitute(a, b, upper, unit)
    return _Substitution.apply(a, b, upper, unit).clone()


def _substitute(a: Tensor, b: Tensor, upper: bool, unit: bool) -> Tensor:
    solution = torch.linalg.solve_triangular(
        embedding.to_complex(a), embedding.to_complex_columns(b), upper=upper, unitriangular=unit
    )
    return embedding.from_complex_columns(solution)


def solve_triangular(a: Tensor, b: Tensor, *, upper: bool, unit: bool = False) -> Tensor:
    """A⁻¹ B, reading one triangle of A."""
    triangle = upper_triangle if upper else lower_triangle
    if unit:
        return solve_real_diagonal(triangle(a, 1 if upper else -1), b, upper=upper, unit=True)
    # Turning each equation by a unit quaternion, from the left, makes its diagonal entry real.
    pivots = diagonal(a)
    unit_factor, scale = conjugate(phase(pivots))[..., None, :], scale_of(pivots, (-1,))[..., None]
    a = with_real_diagonal(hamilton(unit_factor, triangle(a) / scale))
    return solve_real_diagonal(a, hamilton(unit_factor, b / scale), upper=upper)


def solve_triangular_right(a: Tensor, b: Tensor, *, upper: bool, unit: bool = False) -> Tensor:
    """B A⁻¹, reading one triangle of A."""
    return adjoint(solve_triangular(adjoint(a), adjoint(b), upper=not upper, unit=unit))
