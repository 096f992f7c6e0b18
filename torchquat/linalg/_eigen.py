"""Right eigenvalues and eigenvectors of a general matrix, and the forms that lead to them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._kernels.algebra.scaling import norm, scale_of
from .._kernels.factor.balancing import balance, reordered, rows_in
from .._kernels.factor.schur import hessenberg_form, schur_form
from .._kernels.runtime.failures import raise_where
from .._kernels.runtime.hosting import hosted
from .._kernels.runtime.internals import is_fake
from .._kernels.runtime.refusals import first_order_only, without_derivative
from .._kernels.runtime.tracing import is_tracked
from .._tensor import QuaternionTensor
from ._eigenvectors import as_eigenpairs_of, eigenpairs, uncertainty
from ._inputs import finite, linalg, matrix, results

_NO_CONVERGENCE = "the iteration failed to converge"


class Hessenberg(NamedTuple):
    """The result of ``hessenberg``: the factors of A = Q H Qᴴ.

    Attributes:
        H: A matrix ``(..., n, n)`` that is zero below its first subdiagonal.
        Q: A unitary matrix ``(..., n, n)``.

    >>> tq.linalg.hessenberg(tq.randn(3, 3)).H[2, 0]
    quaternion(0+0i+0j+0k)
    """

    H: QuaternionTensor
    Q: QuaternionTensor


class Schur(NamedTuple):
    """The result of ``schur``: the factors of A = Z T Zᴴ.

    Attributes:
        T: An upper triangular matrix ``(..., n, n)``, with the eigenvalues on its diagonal.
        Z: A unitary matrix ``(..., n, n)``.

    >>> tq.linalg.schur(tq.eye(1) * -2j).T
    quaternion([[0+2i+0j+0k]])
    """

    T: QuaternionTensor
    Z: QuaternionTensor


def _constants(a: Tensor, function: str, *factors: Tensor) -> list[QuaternionTensor]:
    reason = f"linalg.{function} has no derivative; linalg.eig and eigvals have one"
    return [QuaternionTensor(without_derivative(a, factor, reason)) for factor in factors]


@linalg()
def hessenberg(A: Tensor) -> Hessenberg:
    """Reduce a square matrix ``(..., n, n)`` to Hessenberg form.

    Returns ``(H, Q)`` with A = Q H Qᴴ, where Q is unitary and H is zero below its first
    subdiagonal. This function has no derivative.

    >>> A = tq.randn(4, 4)
    >>> H, Q = tq.linalg.hessenberg(A)
    >>> torch.allclose(Q @ H @ Q.mH, A, atol=1e-5)
    True
    """
    a = finite(matrix(A, "hessenberg", square=True), "hessenberg")
    return Hessenberg(*_constants(a, "hessenberg", *hessenberg_form(a.detach())))


@linalg()
def schur(A: Tensor) -> Schur:
    """Compute the Schur decomposition of a square matrix ``(..., n, n)``.

    Returns ``(T, Z)`` with A = Z T Zᴴ, where Z is unitary and T is upper triangular. The diagonal
    of T holds the standard eigenvalues (see ``eigvals``), in no particular order. This function
    has no derivative. It raises ``LinAlgError`` if its iteration doesn't converge.

    >>> A = tq.randn(4, 4)
    >>> T, Z = tq.linalg.schur(A)
    >>> torch.allclose(Z @ T @ Z.mH, A, atol=1e-4)
    True
    """
    a = finite(matrix(A, "schur", square=True), "schur")
    order, _ = balance(a.detach())  # a scaling would not be unitary
    t, z, failed = schur_form(reordered(a.detach(), order))
    raise_where(failed, "schur", _NO_CONVERGENCE)
    return Schur(*_constants(a, "schur", t, rows_in(order.argsort(-1), z)))


def _differentiable(
    a: Tensor, values: Tensor, vectors: Tensor, with_vectors: bool
) -> tuple[Tensor, Tensor]:
    errors = uncertainty(a.detach(), values, vectors)
    is_real = values.imag <= errors
    close = (values[..., None] - values[..., None, :]).abs() <= errors[..., None] + errors[
        ..., None, :
    ]
    repeats = close.sum(-1) > 1
    is_delicate, marks = (
        torch.func.debug_unwrap(is_real | repeats),
        (is_real, repeats & with_vectors),
    )
    if a.is_meta or is_fake(a) or not is_delicate.any():  # a graph has no second derivatives
        return as_eigenpairs_of(a, values, vectors, *marks)
    reason = "the second derivative isn't implemented where an eigenvalue is real or repeats"
    values, vectors = as_eigenpairs_of(first_order_only(a, reason), values, vectors, *marks)
    return first_order_only(values, reason), first_order_only(vectors, reason)


@hosted
def _eig(A: Tensor, function: str, with_vectors: bool) -> tuple[Tensor, Tensor | None]:
    """``eig`` and ``eigvals`` share every step, so that their values are the same."""
    a = finite(matrix(A, function, square=True), function)
    order, d = balance(a.detach())
    a = reordered(a, order) * (d[..., None, :] / d[..., None])[..., None]
    scale = scale_of(a)
    a = a / scale
    values, vectors, failed = eigenpairs(a.detach(), with_vectors or is_tracked(a))
    raise_where(failed, function, _NO_CONVERGENCE)
    if vectors is not None and is_tracked(a):
        values, vectors = _differentiable(a, values, vectors, with_vectors)
    if vectors is not None and with_vectors:
        vectors = rows_in(order.argsort(-1), vectors * d[..., None, None])
        vectors = vectors / norm(vectors, (-3, -1))
    return values * scale[..., 0, 0], vectors


@linalg("linalg.eigvals")
def eigvals(A: Tensor) -> Tensor:
    """Compute the eigenvalues of a square matrix ``(..., n, n)``, as a complex tensor ``(..., n)``.

    These are right eigenvalues, which satisfy A x = x λ. If λ is one, then so is u⁻¹ λ u for every
    nonzero quaternion u. Each such family contains one complex number with a nonnegative imaginary
    part. That number is called the standard eigenvalue, and it is the one returned.

    The values are sorted by ascending real part. Values whose real parts are equal up to rounding
    are sorted by imaginary part.

    >>> q = tq.QuaternionTensor(torch.tensor([[[1.0, 0, -3, 4]]]))
    >>> torch.allclose(torch.linalg.eigvals(q), torch.tensor([1 + 5j]))
    True
    """
    return _eig(A, "eigvals", False)[0]


@linalg("linalg.eig")
def eig(A: Tensor) -> Any:
    """Compute the eigenvalues and eigenvectors of a square matrix ``(..., n, n)``.

    Returns ``(eigenvalues, eigenvectors)``, or λ and V, with A V = V diag(λ). The eigenvalues are
    those of ``eigvals``, and the columns of V have norm 1. If A can't be diagonalized, the columns
    are linearly dependent.

    The derivative exists only if no eigenvalue repeats. An eigenvector is defined only up to a
    factor of modulus 1 on its right, so the loss must not depend on that factor. The factor is
    complex, or any quaternion if the eigenvalue is real.

    >>> A = tq.randn(3, 3)
    >>> values, V = torch.linalg.eig(A)
    >>> torch.allclose(A @ V, V * values, atol=1e-4)
    True
    """
    values, vectors = _eig(A, "eig", True)
    assert vectors is not None
    return results.linalg_eig((values, QuaternionTensor(vectors)))
