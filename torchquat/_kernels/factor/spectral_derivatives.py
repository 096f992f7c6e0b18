"""SVD and ``eigh`` with their quaternion derivatives.

Every singular value of Φ is double, so torch's own formulas would divide by zero on it.

The values get their derivative from ``values.py``. The vectors' backward pass needs the values'
gradient too, where values repeat. It gets that as the gradient of an extra output, the *listener*.
"""

from typing import Any

import torch
from torch import Tensor

from ..algebra.entrywise import modulus
from ..algebra.matrices import adjoint, diagonal, real_diagonal_matrix
from ..algebra.product import chain, matmul, matmul_ABh, matmul_AhB
from ..algebra.scaling import norm
from ..runtime.derivatives import with_derivatives
from ..runtime.failures import may_hold, unless
from ..runtime.refusals import without_derivative
from ..runtime.tracing import is_tracked
from .gauge import SENSITIVITY, as_null_basis_of
from .repeats import Repeats, gaps, is_small, sums, vanishes
from .spectral import band_eigh, band_svd
from .values import as_eigenvalues_of, as_singular_values_of

_UNDETERMINED = (
    "the gradient of {}'s vectors isn't determined here, because values repeat, or singular values "
    "are zero; leave those vectors out of the loss, or perturb the matrix"
)
_IN_FORWARD_MODE = (
    "{}'s vectors have no derivative in forward mode where values repeat, or singular values are "
    "zero; use the backward pass, or compute the values alone"
)
_PHASE = (
    "the loss depends on the factor of modulus 1 by which {}'s vectors are arbitrary, so it has no "
    "gradient"
)
_SECOND = "the second derivative isn't implemented where the loss uses vectors of repeated values"


def _over(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide by a real matrix. Where that is zero, the quotient is unused, replaced or refused."""
    return numerator / torch.where(denominator == 0, 1.0, denominator)[..., None]


def _skew(x: Tensor) -> Tensor:
    return x - adjoint(x)


def _moduli(x: Tensor) -> Tensor:
    return modulus(x.detach())


def _column_norms(x: Tensor) -> Tensor:
    return norm(x.detach(), (-3, -1))[..., 0, :, 0]


def _total(*grads: Tensor | None) -> Tensor | None:
    given = [grad.detach() for grad in grads if grad is not None]
    return sum(given[1:], given[0]) if given else None


def _middle(
    name: str,
    values: Tensor,
    g: Tensor | None,
    weights: Tensor,
    left: Tensor,
    right: Tensor | None = None,
    outside: Tensor | None = None,
) -> Tensor:
    """The vectors' share of Uᴴ (the gradient) V.

    ``left`` is Uᴴ times the gradient of U, and ``right`` the same for V. ``outside`` holds the
    norms of those gradients' parts outside the span.
    """
    both, constants = left if right is None else left + right, values.detach()
    together = _skew(both) / 2
    turned = _moduli(diagonal(together)) > SENSITIVITY * weights.amax(-1, keepdim=True)
    middle = _over(together, gaps(values)) * unless(turned.any(-1), _PHASE.format(name), left)
    apart = None if right is None else _skew(left - right) / 2
    mirrored = 0.0 if apart is None else _over(apart, sums(values))
    is_close = is_small(gaps(constants), constants)
    if not may_hold(is_close if apart is None else is_close | is_small(sums(constants), constants)):
        return middle + mirrored
    repeats, hermitian = Repeats(constants, g, weights), (both + adjoint(both)) / 2
    (at_limit, failed), alpha = repeats.over_gaps(
        _moduli(together), _moduli(hermitian), diagonal(hermitian.detach())[..., 0]
    )
    middle = torch.where(at_limit[..., None], alpha[..., None] * hermitian, middle)
    if apart is not None:
        at_zero, undetermined = repeats.over_sums(_moduli(apart))
        middle = middle + torch.where(at_zero[..., None], 0.0, mirrored)
        at_limit, failed = at_limit | at_zero, failed | undetermined
    if outside is not None:
        failed = failed | (vanishes(constants[..., None], constants) & repeats.is_steep(outside))
    if is_tracked(both) and may_hold(at_limit & (sums(weights) > 0)):
        middle = without_derivative(middle, middle, _SECOND)
    return middle * unless(failed.flatten(-2).any(-1), _UNDETERMINED.format(name), left)


def _unless_repeated(name: str, is_repeated: Tensor, wanted: Tensor, like: Tensor) -> Tensor:
    """A tangent knows nothing of the loss, so it has no limit to take."""
    return unless((is_repeated.any(-1) & wanted).any(-1), _IN_FORWARD_MODE.format(name), like)


class _OfVectors:
    leaves_unused_gradients_out = True

    @staticmethod
    def save(inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> tuple[Any, Any]:
        return (*output[:-1], inputs[1]), ()


class _SVD(_OfVectors):
    """Given its value. ``wanted`` marks the vectors that the caller will use."""

    @staticmethod
    def forward(a: Tensor, wanted: Tensor, u: Tensor, s: Tensor, vh: Tensor) -> tuple[Tensor, ...]:
        return u.clone(), s.clone(), vh.clone(), torch.zeros_like(s)

    @staticmethod
    def backward(needed: Any, saved: Any, grad_u: Any, grad_s: Any, grad_vh: Any, g: Any) -> Any:
        (u, s, vh, _), none = saved, (None,) * 4
        middle = None if grad_s is None else real_diagonal_matrix(grad_s)
        if (grad_u is None and grad_vh is None) or s.numel() == 0:
            return None if middle is None else chain(u, middle, vh), *none
        v = adjoint(vh)
        grad_u = torch.zeros_like(u) if grad_u is None else grad_u
        grad_v = torch.zeros_like(v) if grad_vh is None else adjoint(grad_vh)
        left, right, outside = matmul_AhB(u, grad_u), matmul(vh, grad_v), None
        is_tall = u.shape[-3] > v.shape[-3]
        if u.shape[-3] != v.shape[-3]:
            outside = grad_u - matmul(u, left) if is_tall else grad_v - matmul(v, right)
        weights = _column_norms(grad_u) + _column_norms(grad_v)
        beyond = None if outside is None else _column_norms(outside)
        turns = _middle("svd", s, _total(g, grad_s), weights, left, right, beyond)
        grad = chain(u, turns if middle is None else turns + middle, vh)
        if outside is not None:
            outside = _over(outside, s[..., None, :])
            grad = grad + (matmul(outside, vh) if is_tall else matmul_ABh(u, outside))
        return grad, *none

    @staticmethod
    def tangent(saved: Any, change: Tensor, *_: Any) -> tuple[Tensor, ...]:
        u, s, vh, wanted = saved
        along_v, along_u = matmul_ABh(change, vh), matmul_AhB(u, change)
        p = matmul_AhB(u, along_v)
        if s.numel():
            is_repeated = vanishes(gaps(s), s) | vanishes(sums(s), s)
            p = p * _unless_repeated("svd", is_repeated, wanted, p)
        together, apart = _over(p + adjoint(p), 2 * gaps(s)), _over(_skew(p), 2 * sums(s))
        du, dvh = matmul(u, together + apart), matmul(apart - together, vh)
        if u.shape[-3] > s.shape[-1]:
            du = du + _over(along_v - matmul(u, p), s[..., None, :])
        if vh.shape[-2] > s.shape[-1]:
            dvh = dvh + _over(along_u - matmul(p, vh), s[..., None])
        return du, diagonal(p)[..., 0].clone(), dvh, torch.zeros_like(s)


_tracked_svd = with_derivatives(_SVD)


def _completed(vectors: Tensor, whole: Tensor) -> Tensor:
    """``vectors``, and the rest of the square ``whole``, which stays orthogonal to them."""
    rest = whole[..., vectors.shape[-2] :, :]
    if rest.shape[-2] == 0:
        return vectors
    rest = as_null_basis_of(adjoint(vectors), vectors, rest, "svd with full_matrices=True")
    return torch.cat((vectors, rest), -2)


def as_svd_of(
    a: Tensor, factors: tuple[Tensor, Tensor, Tensor], wanted: Tensor | bool = True
) -> tuple[Tensor, Tensor, Tensor]:
    """The ``factors`` of A with their derivatives, for a caller who uses the ``wanted`` vectors."""
    whole_u, values, whole_vh = factors
    a, k = a.clone(), values.shape[-1]  # it is saved, and the caller's may be changed in place
    reduced = whole_u[..., :k, :], values, whole_vh[..., :k, :, :]
    u, values, vh, listener = _tracked_svd(
        a, torch.ones_like(values, dtype=torch.bool) & wanted, *reduced
    )
    values = as_singular_values_of(a, u, values, vh, listener)
    if whole_vh.shape[-3] > k:
        vh = adjoint(_completed(adjoint(vh), adjoint(whole_vh)))
    return _completed(u, whole_u), values, vh


def svd(a: Tensor, full: bool = False, wants_vectors: bool = True) -> tuple[Tensor, Tensor, Tensor]:
    factors = band_svd(a.detach(), full)
    return as_svd_of(a, factors, wants_vectors) if is_tracked(a) else factors


class _Eigh(_OfVectors):
    @staticmethod
    def forward(a: Tensor, wanted: Tensor) -> tuple[Tensor, ...]:
        values, vectors = band_eigh(a)
        return values, vectors, torch.zeros_like(values)

    @staticmethod
    def backward(needed: Any, saved: Any, grad_values: Any, grad_vectors: Any, g: Any) -> Any:
        values, vectors, _ = saved
        middle = None if grad_values is None else real_diagonal_matrix(grad_values)
        if grad_vectors is not None and values.numel():
            weights, left = _column_norms(grad_vectors), matmul_AhB(vectors, grad_vectors)
            turns = _middle("eigh", values, _total(g, grad_values), weights, left)
            middle = turns if middle is None else turns + middle
        return None if middle is None else chain(vectors, middle, adjoint(vectors)), None

    @staticmethod
    def tangent(saved: Any, change: Tensor, _: Any) -> tuple[Tensor, ...]:
        values, vectors, wanted = saved
        p = matmul_AhB(vectors, matmul(change, vectors))
        if values.numel():
            p = p * _unless_repeated("eigh", vanishes(gaps(values), values), wanted, p)
        turned = matmul(vectors, _over(p + adjoint(p), 2 * gaps(values)))
        return diagonal(p)[..., 0].clone(), turned, torch.zeros_like(values)


_tracked_eigh = with_derivatives(_Eigh)


def eigh(a: Tensor, wants_vectors: bool = True) -> tuple[Tensor, Tensor]:
    if not is_tracked(a):
        return band_eigh(a)
    a = a.clone()
    values, vectors, listener = _tracked_eigh(a, a.new_full((1,), wants_vectors, dtype=torch.bool))
    return as_eigenvalues_of(a, values, vectors, listener), vectors
