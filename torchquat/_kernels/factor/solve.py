"""Inverses and linear systems, all differentiable. The reference goes through Φ.

On CUDA, the LU of ``inverse`` and ``solve`` may wait for the device. The others don't.
"""

from typing import Any

import torch
from torch import Tensor

from ..algebra import embedding
from ..algebra.entrywise import conjugate, hamilton, phase
from ..algebra.matrices import adjoint, diagonal, lower_triangle, upper_triangle, with_real_diagonal
from ..algebra.product import chain, matmul, matmul_ABh, matmul_AhB
from ..algebra.scaling import finite_column_scales, scale_of
from ..runtime.backends import replaceable
from ..runtime.derivatives import with_derivatives
from ..runtime.hosting import hosted
from ..runtime.tracing import is_tracked


def _quaternion_position(info: Tensor) -> Tensor:
    """LAPACK's one-based position of a failure in Φ, as a position in the quaternion matrix."""
    return (info + 1) // 2


class _Inverse:
    """torch's own derivatives would multiply in TF32 where the user allows that."""

    @staticmethod
    def forward(a: Tensor) -> tuple[Tensor, Tensor]:
        return invert(a)

    @staticmethod
    def save(inputs: tuple[Tensor], output: tuple[Tensor, Tensor]) -> tuple[Any, Any]:
        return output[:1], ()

    @staticmethod
    def backward(needed: Any, saved: Any, grad: Tensor, _: Tensor) -> Tensor:
        (x,) = saved
        return -matmul_ABh(matmul_AhB(x, grad), x)

    @staticmethod
    def tangent(saved: Any, change: Tensor) -> tuple[Tensor, None]:
        (x,) = saved
        return -chain(x, change, x), None


_tracked_inverse = with_derivatives(_Inverse)


def inverse(a: Tensor) -> tuple[Tensor, Tensor]:
    """A⁻¹ and LAPACK's ``info``."""
    if not is_tracked(a):
        return invert(a)
    x, info = _tracked_inverse(a)
    return x.clone(), info  # which may be changed in place


def inverse_through_phi(a: Tensor) -> tuple[Tensor, Tensor]:
    scale = finite_column_scales(a)  # complex division squares its operands
    phi, info = torch.linalg.inv_ex(embedding.to_complex(a / scale))
    return embedding.from_complex(phi) / scale.transpose(-3, -2), _quaternion_position(info)


@replaceable
def invert(a: Tensor) -> tuple[Tensor, Tensor]:
    return inverse_through_phi(a)


def solve_through_phi(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    scale = finite_column_scales(a)
    # With fewer axes, B may be taken for a batch of vectors, and vmap would misalign A's batch.
    phi = embedding.to_complex(a / scale)[(None,) * (b.ndim - a.ndim)]
    columns = embedding.to_complex_columns(b)[(None,) * (a.ndim - b.ndim)]
    solution, info = torch.linalg.solve_ex(phi, columns)
    x = embedding.from_complex_columns(solution) / scale.transpose(-3, -2)
    return x, _quaternion_position(info)[(0,) * (b.ndim - a.ndim)]


@replaceable
def solve_system(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    return solve_through_phi(a, b)


class _Solution:
    """The tangent of torch's own ``solve`` has a wrong derivative."""

    forward = staticmethod(solve_system)

    @staticmethod
    def save(inputs: tuple[Tensor, Tensor], output: tuple[Tensor, Tensor]) -> tuple[Any, Any]:
        return (inputs[0], output[0]), (inputs[1].shape,)

    @staticmethod
    def backward(needed: Any, saved: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, Tensor]:
        a, x, b_shape = saved
        for_b, _ = solve(adjoint(a), grad)
        for_a = -matmul_ABh(for_b, x).sum_to_size(a.shape) if needed[0] else None
        return for_a, for_b.sum_to_size(b_shape)

    @staticmethod
    def tangent(saved: Any, along_a: Tensor, along_b: Tensor) -> tuple[Tensor, None]:
        a, x, _ = saved
        return solve(a, along_b - matmul(along_a, x))[0], None


_tracked_solution = with_derivatives(_Solution)


def solve(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """A⁻¹ B and LAPACK's ``info``."""
    if not is_tracked(a, b):
        return solve_system(a, b)
    x, info = _tracked_solution(a.clone(), b)  # a and x may be changed in place
    return x.clone(), info


class _Substitution:
    @staticmethod
    def forward(a: Tensor, b: Tensor, upper: bool, unit: bool) -> Tensor:
        return _substitute(a, b, upper, unit)

    @staticmethod
    def save(inputs: tuple[Any, ...], output: Tensor) -> tuple[Any, Any]:
        a, b, upper, unit = inputs
        return (a, output), (b.shape, upper, unit)

    @staticmethod
    def backward(needed: Any, saved: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        a, x, b_shape, upper, unit = saved
        for_a, for_b = None, solve_real_diagonal(adjoint(a), grad, upper=not upper, unit=unit)
        if needed[0]:
            for_a = _part_read(-matmul_ABh(for_b, x).sum_to_size(a.shape), upper, unit)
        return for_a, for_b.sum_to_size(b_shape), None, None

    @staticmethod
    def tangent(saved: Any, along_a: Tensor, along_b: Tensor, *_: None) -> Tensor:
        a, x, _, upper, unit = saved
        change = along_b - matmul(_part_read(along_a, upper, unit), x)
        return solve_real_diagonal(a, change, upper=upper, unit=unit)


_tracked_substitution = with_derivatives(_Substitution)


def _part_read(a: Tensor, upper: bool, unit: bool) -> Tensor:
    return upper_triangle(a, unit) if upper else lower_triangle(a, -unit)


def solve_real_diagonal(a: Tensor, b: Tensor, *, upper: bool, unit: bool = False) -> Tensor:
    """A⁻¹ B for a triangular A with a real diagonal, whose Φ is triangular too."""
    if not is_tracked(a, b):
        return _substitute(a, b, upper, unit)
    return _tracked_substitution(a, b, upper, unit).clone()


@hosted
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
