"""The numerical rank, and what rests on it: the pseudoinverse, least squares and null spaces."""

from typing import Any

import torch
from torch import Tensor

from .._arguments import nonnegative
from .._kernels.algebra.matrices import adjoint, hermitian_from_lower
from .._kernels.algebra.product import matmul
from .._kernels.algebra.scaling import scale_of
from .._kernels.factor.factorizations import as_pseudoinverse_of
from .._kernels.factor.gauge import as_null_basis_of
from .._kernels.factor.spectral import band_svd
from .._kernels.factor.spectral_derivatives import as_svd_of
from .._kernels.runtime.failures import may_hold
from .._kernels.runtime.tracing import is_tracked
from .._tensor import QuaternionTensor
from ._inputs import (
    check_matrix,
    check_sides,
    finite,
    is_vector_side,
    linalg,
    matrix,
    quaternions,
    results,
)
from ._spectral import svd, svdvals

Tolerance = float | Tensor | None


def _significant(values: Tensor, a: Tensor, atol: Tolerance, rtol: Tolerance) -> Tensor:
    """Which singular values count, by torch's rule: those above max(atol, rtol · σ₁)."""

    def column(tolerance: float | Tensor) -> Tensor:
        if isinstance(tolerance, Tensor):
            return tolerance.to(values)[..., None]
        return values.new_full((1,), tolerance)

    absolute = column(0.0 if atol is None else atol)
    default = torch.finfo(a.dtype).eps * max(a.shape[-3:-1])
    relative = (absolute <= 0).to(values.dtype) * default if rtol is None else column(rtol)
    return values > torch.maximum(absolute, relative * values[..., :1])


@linalg("linalg.matrix_rank")
def matrix_rank(
    A: Tensor,
    tol: Tolerance = None,
    hermitian: bool = False,
    *,
    atol: Tolerance = None,
    rtol: Tolerance = None,
) -> Tensor:
    """Compute the numerical rank of a matrix ``(..., m, n)``, as an integer tensor ``(...)``.

    It counts the singular values above max(atol, rtol · σ₁), where σ₁ is the largest one.

    Args:
        tol: Another name for ``atol``.
        hermitian: Take A to be Hermitian, and read only its lower triangle.
        atol: The absolute tolerance, by default 0.
        rtol: The relative tolerance. The default is max(m, n) times the machine epsilon of the
            dtype, or 0 if ``atol`` is positive.

    >>> torch.linalg.matrix_rank(tq.randn(6, 2) @ tq.randn(2, 5))
    tensor(2)
    """
    a = matrix(A, "matrix_rank", square=hermitian).detach()
    values = svdvals(QuaternionTensor(hermitian_from_lower(a) if hermitian else a))
    return _significant(values, a, atol if tol is None else tol, rtol).sum(-1)


def _pinv_factors(
    a: Tensor, atol: Tolerance, rtol: Tolerance, *, tracks_values: bool = False
) -> tuple[Tensor, ...]:
    """The matrix that is inverted; the constants V Σ⁺ and Uᴴ; the singular values, and the rank."""
    factors = u, values, vh = band_svd(finite(a, "svd").detach(), False)
    kept = _significant(values, a, atol, rtol)
    left = adjoint(vh) / torch.where(kept, values, torch.inf)[..., None, :, None]
    if is_tracked(a):
        if tracks_values:
            values = as_svd_of(a, factors, False)[1]
        has_tolerance = atol is not None or rtol is not None
        if has_tolerance and may_hold(_significant(factors[1], a, None, None) & ~kept):
            vectors, s, others = as_svd_of(a, factors, kept)  # what is cut off moves with A
            a = matmul(vectors * (s * kept)[..., None, :, None], others)
    return a, left, adjoint(u), values, kept.sum(-1)


@linalg("linalg.pinv", "pinverse")
def pinv(
    A: Tensor,
    rcond: Tolerance = None,
    hermitian: bool = False,
    *,
    atol: Tolerance = None,
    rtol: Tolerance = None,
) -> QuaternionTensor:
    """Compute the Moore–Penrose pseudoinverse ``(..., n, m)`` of a matrix ``(..., m, n)``.

    Singular values that don't exceed the tolerance count as zero. ``atol``, ``rtol`` and
    ``hermitian`` are as in ``matrix_rank``, and ``rcond`` is another name for ``rtol``.

    >>> A = tq.randn(5, 2) @ tq.randn(2, 4)
    >>> torch.allclose(A @ torch.linalg.pinv(A) @ A, A, atol=1e-4)
    True
    """
    a = matrix(A, "pinv", square=hermitian)
    a = hermitian_from_lower(a) if hermitian else a
    a, left, right, _, _ = _pinv_factors(a, atol, rtol if rcond is None else rcond)
    return QuaternionTensor(as_pseudoinverse_of(a, matmul(left, right)))


@linalg("linalg.lstsq")
def lstsq(A: Tensor, B: Tensor, rcond: float | None = None, *, driver: str | None = None) -> Any:
    """Solve a least-squares problem: find the X that minimizes ‖A X − B‖.

    If several X do, it returns the one of least norm. The result has torch's fields ``solution``,
    ``residuals``, ``rank`` and ``singular_values``. ``residuals`` holds the squared norm of each
    column of A X − B, as ``(..., k)``. It is empty unless m > n.

    Args:
        A: A matrix ``(..., m, n)``.
        B: The right-hand sides ``(..., m, k)``, or a vector ``(..., m)``.
        rcond: The relative tolerance for the rank, like ``rtol`` in ``matrix_rank``.
        driver: Any of torch's drivers. The result is the same for all of them, on every device.

    >>> A, x = tq.randn(6, 2), tq.randn(2)
    >>> torch.allclose(torch.linalg.lstsq(A, A @ x).solution, x, atol=1e-5)
    True
    """
    if driver not in (None, "gels", "gelsy", "gelsd", "gelss"):
        raise RuntimeError(
            f"linalg.lstsq: driver must be gels, gelsy, gelsd or gelss, not {driver!r}"
        )
    a, b = quaternions(A=A, B=B)
    vector = is_vector_side(check_matrix(a, "lstsq"), b)
    b = b.unsqueeze(-2) if vector else b
    check_sides(a, b, "lstsq")
    rtol = None if rcond is None or rcond < 0 else rcond
    truncated, left, right, values, rank = _pinv_factors(a, None, rtol, tracks_values=True)
    # Applying the factors in turn is backward stable; forming A⁺ first is not.
    x = matmul(left, matmul(right, b))
    if is_tracked(a):
        scale = scale_of(a)  # or the gradient of the pseudoinverse might overflow
        inverse = as_pseudoinverse_of(truncated / scale, matmul(left * scale, right))
        x = x + matmul(inverse - inverse.detach(), b / scale)
    tall = a.shape[-3] > a.shape[-2]
    residuals = (matmul(a, x) - b).square().sum((-3, -1)) if tall else values.new_empty(0)
    solution = QuaternionTensor(x.squeeze(-2) if vector else x)
    return results.linalg_lstsq((solution, residuals, rank, values))


def _following(a: Tensor, basis: Tensor, rtol: Tolerance) -> Tensor:
    a = a / scale_of(a)  # or the gradient of the pseudoinverse might overflow
    a, left, right, _, _ = _pinv_factors(a, None, rtol)
    return as_null_basis_of(a, as_pseudoinverse_of(a, matmul(left, right)), basis, "null_space")


@linalg()
def null_space(A: Tensor, *, rtol: Tolerance = None) -> QuaternionTensor:
    """Compute an orthonormal basis of the solutions of A x = 0.

    For A ``(..., m, n)``, the basis vectors are the columns of a matrix ``(..., n, n − rank)``. If
    the ranks in a batch differ, the smaller bases are padded with zero columns.

    The derivative assumes that the rank stays constant. If the loss depends on which basis is
    returned, and not only on the null space, the backward pass raises an error.

    Args:
        rtol: The relative tolerance that decides the rank, as in ``matrix_rank``.

    >>> A = tq.randn(2, 5)
    >>> N = tq.linalg.null_space(A)
    >>> N.shape, bool(abs(A @ N).max() < 1e-5)
    (torch.Size([5, 3]), True)
    """
    a = finite(matrix(A, "null_space"), "null_space")
    if rtol is not None and not isinstance(rtol, Tensor):
        rtol = nonnegative(rtol, "rtol")
    m, n = a.shape[-3:-1]
    _, values, vh = svd(QuaternionTensor(a.detach()), m < n)
    nullity = n - _significant(values, a, None, rtol).sum(-1, keepdim=True)
    width = int(nullity.max()) if nullity.numel() else 0
    is_null = torch.arange(width, device=a.device) < nullity
    basis = adjoint(vh.components[..., n - width :, :, :].flip(-3)) * is_null[..., None, :, None]
    return QuaternionTensor(_following(a, basis, rtol) if is_tracked(a) else basis)
