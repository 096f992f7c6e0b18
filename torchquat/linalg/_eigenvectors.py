"""Right eigenvectors, A V = V Λ with a complex Λ, and their derivative."""

from typing import Any

import torch
from torch import Tensor

from .._kernels.algebra.gemm import multiply
from .._kernels.algebra.matrices import adjoint, diagonal, identity
from .._kernels.algebra.product import matmul, matmul_ABh, matmul_AhB
from .._kernels.algebra.scaling import MATRIX, norm, scale_of
from .._kernels.factor.schur import schur_form
from .._kernels.factor.solve import solve
from .._kernels.runtime.operators import flatten_batch, operator


def as_pairs(q: Tensor) -> Tensor:
    """The complex a and b of q = a + b j, along the last axis."""
    return torch.view_as_complex(q.contiguous().unflatten(-1, (2, 2)))


def from_pairs(pairs: Tensor) -> Tensor:
    return torch.view_as_real(pairs.resolve_conj()).flatten(-2)


def gaps(values: Tensor) -> Tensor:
    """``(..., n, n, 2)``: x λⱼ − λᵢ x multiplies the pair of x by these."""
    return torch.stack((values, values.conj()), -1)[..., None, :, :] - values[..., :, None, None]


def _empty_vectors(t: Tensor) -> Tensor:
    return t.new_empty(t.shape)


@operator(_empty_vectors)
def triangular_eigenvectors(t: Tensor) -> Tensor:
    """An upper triangular X with T X = X diag(T), for a Schur form, row by row from the last."""
    work = flatten_batch(t / scale_of(t))
    n = work.shape[1]
    x = identity(n, n, work).repeat(len(work), 1, 1, 1)
    # Widening a gap to this changes T by rounding, and keeps equal eigenvalues' vectors apart.
    least = 4 * torch.finfo(t.dtype).eps * torch.linalg.vector_norm(work, dim=MATRIX, keepdim=True)
    least, divisors = (
        least.clamp_min(torch.finfo(t.dtype).eps),
        gaps(as_pairs(diagonal(work))[..., 0]),
    )
    divisors = torch.where(divisors.abs() < least, least, divisors)
    for i in reversed(range(n - 1)):
        later = x[:, i:, i + 1 :]
        sums = multiply(work[:, i : i + 1, i + 1 :], later[:, 1:])
        later[:, :1] = from_pairs(as_pairs(sums) / divisors[:, i : i + 1, i + 1 :])
        # A Jordan block's vectors grow by 1 / eps a row.
        later /= later[:, :1].abs().amax(3, keepdim=True).clamp_min_(1)
    return x.view(t.shape)


def eigenvalue_order(values: Tensor) -> Tensor:
    """For a matrix of size one: by real part, and by imaginary part where only rounding differs."""
    real, by_real = values.real.sort(dim=-1, stable=True)
    steps = real.diff(dim=-1, prepend=real[..., :1])
    runs = (steps > 8 * values.shape[-1] * torch.finfo(real.dtype).eps).cumsum(-1)
    by_imaginary = values.imag.gather(-1, by_real).argsort(dim=-1, stable=True)
    by_run = runs.gather(-1, by_imaginary).argsort(dim=-1, stable=True)
    return by_real.gather(-1, by_imaginary.gather(-1, by_run))


def eig(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For a constant matrix of size one: the values, unit vectors, and where they weren't found."""
    t, z, failed = schur_form(a)
    values, vectors = as_pairs(diagonal(t))[..., 0], matmul(z, triangular_eigenvectors(t))
    order = eigenvalue_order(values)
    vectors = vectors.gather(-2, order[..., None, :, None].expand_as(vectors))
    return values.gather(-1, order), vectors / norm(vectors, (-3, -1)), failed


class _Eigenpairs(torch.autograd.Function):
    """With P = V⁻¹ dA V and dV = V X, the pairs of P are those of X times the ``gaps``."""

    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor, values: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
        return values.clone(), vectors.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*output)

    @staticmethod
    def backward(ctx: Any, grad_values: Tensor, grad_vectors: Tensor) -> tuple[Tensor | None, ...]:
        values, v = ctx.saved_tensors
        n = values.shape[-1]
        along = (v * grad_vectors).sum((-3, -1), keepdim=True)  # which the norm of 1 rules out
        pairs = as_pairs(matmul_AhB(v, grad_vectors - v * along))
        # On the diagonal, X only turns a vector: by a complex unit, or by any if its value is real.
        is_real = values.imag <= 8 * n * torch.finfo(v.dtype).eps
        is_gauge = torch.stack((torch.ones_like(is_real), is_real), -1)[..., None, :, :]
        is_gauge = is_gauge & torch.eye(n, dtype=torch.bool, device=v.device)[..., None]
        divisors = gaps(values).conj()
        ignored = is_gauge | ((pairs == 0) & (divisors == 0))
        pairs = torch.where(ignored, 0, pairs / torch.where(ignored, 1, divisors))
        # At a real value the imaginary part has a kink, as a modulus has at zero.
        slopes = torch.diag_embed(torch.complex(grad_values.real, grad_values.imag * ~is_real))
        middle = from_pairs(pairs + torch.stack((slopes, torch.zeros_like(slopes)), -1))
        return solve(adjoint(v), matmul_ABh(middle, v))[0], None, None


def as_eigenpairs_of(a: Tensor, values: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    return _Eigenpairs.apply(a, values, vectors)
