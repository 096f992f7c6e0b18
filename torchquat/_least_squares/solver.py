"""``lsqr``: preconditioned iterative least squares."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._arguments import choice, integer, nonnegative
from .._kernels.algebra import embedding
from .._kernels.algebra.gemm import multiply
from .._kernels.algebra.matrices import adjoint
from .._kernels.algebra.scaling import largest_component, scale_of
from .._kernels.factor.lsqr import Lsqr, Map
from .._kernels.runtime.operators import flatten_batch, without_autograd
from .._selection.inputs import Matrices, matrix_components, require_finite
from .._tensor import QuaternionTensor
from .._tensor.operands import promote
from . import preconditioning
from .preconditioning import Preconditioner


@dataclass(frozen=True)
class LSQRResult:
    """The ``solution``, and for each right-hand side ``iterations``, ``residual``, ``converged``.

    ``residual`` is ‖b − A x‖ / ‖b‖. These three are ``(...)`` for a vector b, else ``(..., p)``.

    >>> result = tq.lsqr(tq.randn(100, 5), tq.randn(100, 2))
    >>> result.solution.shape, result.converged
    (torch.Size([5, 2]), tensor([True, True]))
    """

    solution: QuaternionTensor
    iterations: Tensor
    residual: Tensor
    converged: Tensor


def _per_item(factor: Tensor, matrices: Matrices) -> Tensor:
    """A preconditioner's n×n matrix for each item of the batch, scaled to size one."""
    components, n = matrix_components(factor, "preconditioner").detach(), matrices.n
    try:
        if components.shape[-3:-1] != (n, n):
            raise RuntimeError
        components = components.expand(*matrices.batch_shape, n, n, 4)
    except RuntimeError:
        raise ValueError(
            f"preconditioner must have shape {(*matrices.batch_shape, n, n)} to suit A, "
            f"not {tuple(factor.shape)}"
        ) from None
    require_finite(largest_component(components), "preconditioner")
    components = flatten_batch(components).to(matrices.values.dtype)
    return components / scale_of(components)


def _maps(preconditioner: Preconditioner | Tensor | None, matrices: Matrices) -> tuple[Map, Map]:
    """v → T v and v → Tᴴ v."""
    if preconditioner is None:
        return torch.positive, torch.positive
    if not isinstance(preconditioner, Preconditioner):
        t = _per_item(preconditioner, matrices)
        t_adjoint = adjoint(t)
        return lambda v: multiply(t, v), lambda v: multiply(t_adjoint, v)
    # The unitary factor in "maxvol"'s T changes no iterate, so R serves every method.
    phi = embedding.to_complex(_per_item(preconditioner.triangle, matrices))

    def solve(triangle: Tensor, v: Tensor, upper: bool) -> Tensor:
        columns = embedding.to_complex_columns(v)
        return embedding.from_complex_columns(
            torch.linalg.solve_triangular(triangle, columns, upper=upper)
        )

    phi_adjoint = phi.mH.contiguous().resolve_conj()
    return lambda v: solve(phi, v, True), lambda v: solve(phi_adjoint, v, False)


@without_autograd
def lsqr(
    A: Tensor,
    b: Tensor,
    *,
    preconditioner: str | Preconditioner | Tensor | None = "rect_maxvol",
    rtol: float | None = None,
    max_iter: int = 500,
) -> LSQRResult:
    """Minimize ‖A x − b‖ by LSQR, for A ``(..., m, n)`` and b ``(..., m)`` or ``(..., m, p)``.

    It stops when ‖r‖ ≤ rtol ‖b‖, or ‖(A T)ᴴ r‖ ≤ rtol ‖A T‖ ‖r‖, or either is down to rounding.
    The solution has no gradient; that of ``torch.linalg.lstsq`` has.

    Args:
        preconditioner: a method of ``torchquat.preconditioner``, a result of it, any invertible
            T ``(..., n, n)``, or None. Only None takes a wide or rank-deficient A.
        rtol: 1e-12 for float64 and 1e-6 for float32 by default.
        max_iter: the budget of each right-hand side; see ``converged``.

    >>> A, x = tq.randn(100, 5, dtype=torch.float64), tq.randn(5, dtype=torch.float64)
    >>> result = tq.lsqr(A, A @ x)
    >>> bool(result.converged), torch.allclose(result.solution, x)
    (True, True)
    """
    matrix_components(A)
    a, rhs = (components.detach() for components in promote(A, b))
    vector = rhs.ndim == 2 or rhs.shape[:-1] == a.shape[:-2]
    rhs = rhs.unsqueeze(-2) if vector else rhs
    if rhs.ndim < 3 or rhs.shape[-3] != a.shape[-3]:
        m = a.shape[-3]
        raise ValueError(
            f"b must have shape (..., {m}) or (..., {m}, p) to suit A, not {tuple(b.shape)}"
        )
    if isinstance(preconditioner, str):
        method = choice(preconditioner, "preconditioner", preconditioning.METHODS)
        preconditioner = preconditioning.preconditioner(QuaternionTensor(a), method=method)
    batch = torch.broadcast_shapes(a.shape[:-3], rhs.shape[:-3])
    matrices = Matrices(QuaternionTensor(a.expand(*batch, *a.shape[-3:])))
    rhs = flatten_batch(rhs.expand(*batch, *rhs.shape[-3:]))
    require_finite(largest_component(rhs), "b")
    rhs_scale = scale_of(rhs, (1, 3))
    default = 1e-12 if a.dtype == torch.float64 else 1e-6
    tolerance = default if rtol is None else nonnegative(rtol, "rtol")
    values, scale = matrices.values[: len(rhs)], matrices.scale[: len(rhs)]
    solver = Lsqr(values, rhs / rhs_scale, *_maps(preconditioner, matrices), tolerance)
    x, *figures = solver.solve(integer(max_iter, "max_iter", 0))
    x = x * (rhs_scale / scale)
    if vector:
        x, figures = x[:, :, 0], [figure[:, 0] for figure in figures]
    return LSQRResult(matrices.quaternions(x), *map(matrices.restore, figures))
