"""Right eigenvectors, A V = V Λ with a complex Λ, and their derivative."""

from typing import Any

import torch
from torch import Tensor

from .._kernels.algebra.entrywise import hamilton, modulus
from .._kernels.algebra.gemm import multiply
from .._kernels.algebra.matrices import adjoint, diagonal, identity
from .._kernels.algebra.product import matmul, matmul_ABh, matmul_AhB
from .._kernels.algebra.scaling import norm
from .._kernels.factor.gauge import SENSITIVITY
from .._kernels.factor.schur import schur_form
from .._kernels.factor.solve import inverse, solve
from .._kernels.runtime.derivatives import with_derivatives
from .._kernels.runtime.failures import unless
from .._kernels.runtime.operators import flatten_batch, operator

_AT_A_REPEAT = "eig's vectors have no derivative where their eigenvalues repeat; perturb the matrix"
_PHASE = (
    "the loss depends on the factor of modulus 1 by which eig's vectors are arbitrary, so it has "
    "no gradient"
)


def as_pairs(q: Tensor) -> Tensor:
    """The complex a and b of q = a + b j, along the last axis."""
    return torch.view_as_complex(q.contiguous().unflatten(-1, (2, 2)))


def from_pairs(pairs: Tensor) -> Tensor:
    return torch.view_as_real(pairs.resolve_conj()).flatten(-2)


def gaps(values: Tensor) -> Tensor:
    """``(..., n, n, 2)``: x λⱼ − λᵢ x multiplies the pair of x by these."""
    return torch.stack((values, values.conj()), -1)[..., None, :, :] - values[..., :, None, None]


def _empty_vectors(t: Tensor, errors: Tensor) -> Tensor:
    return t.new_empty(t.shape)


@operator(_empty_vectors)
def eigenvectors_of_triangle(t: Tensor, errors: Tensor) -> Tensor:
    """An upper triangular X with T X = X diag(T), row by row from the last.

    T is a Schur form of size one, whose diagonal has the rounding ``errors`` ``(..., n)``.
    """
    work = flatten_batch(t)
    (batch, n), limits = work.shape[:2], torch.finfo(t.dtype)
    x = identity(n, n, work).repeat(batch, 1, 1, 1)
    # Widening a gap to this changes T by rounding, and keeps equal eigenvalues' vectors apart.
    errors = errors.reshape(batch, n, 1, 1)
    least = (2 * (errors + errors.transpose(1, 2))).clamp_min_(limits.tiny / limits.eps)
    divisors = gaps(as_pairs(diagonal(work))[..., 0])
    inverses = _reciprocal(torch.where(divisors.abs() < least, least, divisors))
    for i in reversed(range(n - 1)):
        later = x[:, i:, i + 1 :]
        sums = multiply(work[:, i : i + 1, i + 1 :], later[:, 1:])
        later[:, :1] = from_pairs(as_pairs(sums) * inverses[:, i : i + 1, i + 1 :])
        # A Jordan block's vectors grow by 1 / eps a row.
        later /= later[:, :1].abs().amax(3, keepdim=True).clamp_min_(1)
    return x.view(t.shape)


def _reciprocal(z: Tensor) -> Tensor:
    """Complex division may square its operands."""
    size = z.detach().abs()
    return (1 / torch.complex(z.real / size, z.imag / size)) * (1 / size)


def _diagonal_of_product(first: Tensor, middle: Tensor, last: Tensor) -> Tensor:
    return (first.mT * (middle @ last)).sum(-2)


def _order(values: Tensor, errors: Tensor) -> Tensor:
    """By real part, and by imaginary part where the real parts differ by rounding alone."""
    real, by_real = values.real.sort(dim=-1, stable=True)
    errors = errors.gather(-1, by_real)
    steps = real.diff(dim=-1, prepend=real[..., :1])
    runs = (steps > 8 * values.shape[-1] * errors.maximum(errors.roll(1, -1))).cumsum(-1)
    by_imaginary = values.imag.gather(-1, by_real).argsort(dim=-1, stable=True)
    by_run = runs.gather(-1, by_imaginary).argsort(dim=-1, stable=True)
    return by_real.gather(-1, by_imaginary.gather(-1, by_run))


def eigenpairs(a: Tensor, with_vectors: bool) -> tuple[Tensor, Tensor | None, Tensor]:
    """For a constant matrix of size one: the values, unit vectors, and where they weren't found."""
    t, z, failed = schur_form(a)
    values, weights = as_pairs(diagonal(t))[..., 0], modulus(z)
    errors = torch.finfo(a.dtype).eps * _diagonal_of_product(weights.mT, modulus(a), weights)
    order = _order(values, errors)
    if not with_vectors:
        return values.gather(-1, order), None, failed
    vectors = matmul(z, eigenvectors_of_triangle(t, errors))
    vectors = vectors.take_along_dim(order[..., None, :, None], -2)
    return values.gather(-1, order), vectors / norm(vectors, (-3, -1)), failed


def uncertainty(a: Tensor, values: Tensor, v: Tensor) -> Tensor:
    """How far each computed eigenvalue may be off, to first order: from its own residual."""
    left = inverse(v)[0]
    residual = matmul(a, v) - hamilton(v, _as_quaternions(values)[..., None, :, :])
    rounding = _diagonal_of_product(modulus(left), modulus(a), modulus(v))
    shift = modulus(hamilton(left.transpose(-3, -2), residual).sum(-3))
    return (4 * (shift + torch.finfo(a.dtype).eps * rounding)).nan_to_num(torch.inf)


def _as_quaternions(values: Tensor) -> Tensor:
    return from_pairs(torch.stack((values, torch.zeros_like(values)), -1))


def _over_gaps(pairs: Tensor, divisors: Tensor, is_real: Tensor) -> Tensor:
    """X's diagonal only scales a vector: by a complex number, or by any if its value is real."""
    eye = torch.eye(is_real.shape[-1], dtype=torch.bool, device=pairs.device)[..., None]
    is_gauge = eye & torch.stack((torch.ones_like(is_real), is_real), -1)[..., None, :, :]
    ignored = is_gauge | ((pairs == 0) & (divisors == 0))
    return torch.where(ignored, 0, pairs * _reciprocal(torch.where(ignored, 1, divisors)))


def _along(v: Tensor, change: Tensor) -> Tensor:
    """The part of a change that would alter the vectors' norm of 1."""
    return v * (v * change).sum((-3, -1), keepdim=True)


def _without_kink(slopes: Tensor, is_real: Tensor) -> Tensor:
    """At a real value the imaginary part has a kink, as a modulus has at zero."""
    return torch.complex(slopes.real, slopes.imag * ~is_real)


class _Eigenpairs:
    """With P = V⁻¹ dA V and dV = V X, the pairs of P are those of X times the ``gaps``.

    ``repeats`` marks the vectors of repeated values, if the caller gets the vectors.
    """

    @staticmethod
    def forward(
        a: Tensor, values: Tensor, vectors: Tensor, is_real: Tensor, repeats: Tensor
    ) -> Any:
        return values.clone(), vectors.clone()

    @staticmethod
    def save(inputs: Any, output: Any) -> Any:
        return (*output, *inputs[3:]), ()

    @staticmethod
    def backward(needed: Any, saved: Any, grad_values: Tensor, grad_vectors: Tensor) -> Any:
        values, v, is_real, repeats = saved
        is_used = (grad_vectors != 0).any(-1).any(-2)
        inner = matmul_AhB(v, grad_vectors - _along(v, grad_vectors))
        own = diagonal(inner.detach()).abs()
        turns = own[..., 1].maximum(own[..., 2:].amax(-1) * is_real)
        is_turned = turns > SENSITIVITY * norm(grad_vectors.detach())[..., 0, 0]
        inner = inner * unless((is_used & repeats).any(-1), _AT_A_REPEAT, v)
        pairs = as_pairs(inner * unless(is_turned.any(-1), _PHASE, v))
        middle = from_pairs(_over_gaps(pairs, gaps(values).conj(), is_real))
        middle = middle + _as_quaternions(torch.diag_embed(_without_kink(grad_values, is_real)))
        return solve(adjoint(v), matmul_ABh(middle, v))[0], None, None, None, None

    @staticmethod
    def tangent(saved: Any, change: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
        values, v, is_real, repeats = saved
        pairs = as_pairs(solve(v, matmul(change, v))[0] * unless(repeats.any(-1), _AT_A_REPEAT, v))
        moved = matmul(v, from_pairs(_over_gaps(pairs, gaps(values), is_real)))
        return _without_kink(pairs[..., 0].diagonal(0, -2, -1), is_real), moved - _along(v, moved)


as_eigenpairs_of = with_derivatives(_Eigenpairs)
