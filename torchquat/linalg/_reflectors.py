"""QR in LAPACK's packed form, which torch's orthogonal parametrization asks for.

Q = H₀ H₁ …, with Hⱼ = I − vⱼ τⱼ vⱼᴴ. The vector vⱼ is 1 in row j, and the rest of it is stored
below the diagonal in column j. These loops are short, not fast: ``qr`` has the tuned kernels.
"""

import torch
from torch import Tensor

from .._kernels.runtime.refusals import without_derivative
from .._tensor import QuaternionTensor
from .._tensor.operands import plain
from ._inputs import check_matrix, linalg, matrix, quaternions, results


def _reflect(v: Tensor, tau: Tensor, block: Tensor) -> Tensor:
    """(I − v τ vᴴ) block, for a column ``v``."""
    return block - v @ (tau[..., None, None] * (v.mH @ block))


def _with_leading_one(tail: Tensor) -> Tensor:
    return torch.cat((tail.new_ones(*tail.shape[:-2], 1, 1), tail), -2)


@linalg("geqrf")
def geqrf(input: Tensor) -> tuple[Tensor, Tensor]:
    a = matrix(input, "geqrf")
    packed = QuaternionTensor(a.detach().clone())
    taus = packed.new_zeros(*packed.shape[:-2], min(packed.shape[-2:]))
    for j in range(taus.shape[-1]):
        alpha, tail = packed[..., j, j].clone(), packed[..., j + 1 :, j : j + 1]
        is_reduced = alpha.isreal() & ~tail.any(-2)[..., 0]
        beta = -torch.linalg.vector_norm(packed[..., j:, j], dim=-1).copysign(alpha.real)
        taus[..., j] = torch.where(is_reduced, 0, (beta - alpha) / beta)
        tail /= torch.where(is_reduced, 1, alpha - beta)[..., None, None]
        packed[..., j, j] = torch.where(is_reduced, alpha, beta)
        rest = packed[..., j:, j + 1 :]
        rest.copy_(_reflect(_with_leading_one(tail), taus[..., j].conj(), rest))
    reason = "geqrf has no derivative; use linalg.qr"
    both = (without_derivative(a, plain(each), reason) for each in (packed, taus))
    return results.geqrf(tuple(map(QuaternionTensor, both)))


@linalg("linalg.householder_product")
def householder_product(input: Tensor, tau: Tensor) -> Tensor:
    vectors, factors = quaternions(input=input, tau=tau)
    packed = QuaternionTensor(check_matrix(vectors, "householder_product", "input"))
    taus, (*batch, m, n) = QuaternionTensor(factors), packed.shape
    if (
        taus.ndim != packed.ndim - 1
        or list(taus.shape[:-1]) != batch
        or not m >= n >= taus.shape[-1]
    ):
        raise RuntimeError(
            "linalg.householder_product: input must be (..., m, n) and tau (..., k), with "
            f"m ≥ n ≥ k, not {tuple(packed.shape)} and {tuple(taus.shape)}"
        )
    Q = torch.zeros_like(packed) + torch.eye(m, n, dtype=packed.dtype, device=packed.device)
    for j in reversed(range(taus.shape[-1])):
        v = _with_leading_one(packed[..., j + 1 :, j : j + 1])
        Q = torch.cat((Q[..., :j, :], _reflect(v, taus[..., j], Q[..., j:, :])), -2)
    return Q
