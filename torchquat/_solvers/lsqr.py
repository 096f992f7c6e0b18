"""``lsqr``: preconditioned iterative least squares."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._arguments import choice, integer, nonnegative
from .._kernels.algebra import embedding
from .._kernels.algebra.scaling import scale_of
from .._kernels.runtime.precision import full_precision
from .._kernels.runtime.tracing import not_compiled
from .._results import Result
from .._tensor import QuaternionTensor
from . import preconditioning
from .lsqr_iteration import Lsqr
from .preconditioning import Preconditioner
from .system import Map, Matrix, Product, System, check_kind


@dataclass(frozen=True)
class LSQRResult(Result):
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


def _triangular_solves(r: Tensor) -> tuple[Map, Map]:
    phi = embedding.to_complex(r / scale_of(r))

    def solve(triangle: Tensor, v: Tensor, upper: bool) -> Tensor:
        columns = embedding.to_complex_columns(v)
        return embedding.from_complex_columns(
            torch.linalg.solve_triangular(triangle, columns, upper=upper)
        )

    phi_adjoint = phi.mH.contiguous().resolve_conj()
    return lambda v: solve(phi, v, True), lambda v: solve(phi_adjoint, v, False)


def _triangle(method: str, A: Any, dtype: torch.dtype) -> Tensor | None:
    """The unitary factor in "maxvol"'s T changes no iterate, so R serves every method."""
    choice(method, "preconditioner", ("auto", *preconditioning.METHODS))
    if not isinstance(A, Tensor):
        if method == "auto":
            return None
        raise ValueError(
            f"preconditioner {method!r} selects rows, so it needs a dense A; "
            "pass None, a matrix, or a pair of functions"
        )
    if method == "auto":
        return preconditioning.automatic_triangle(A.detach().to(dtype))
    return preconditioning.preconditioner(A.detach().to(dtype), method=method).triangle


def _maps(t: Any, A: Any, system: System, n: int) -> tuple[Map, Map]:
    """v → T v and v → Tᴴ v."""
    is_factored = isinstance(t, (str, Preconditioner))
    if is_factored:
        t = _triangle(t, A, system.rhs.dtype) if isinstance(t, str) else t.triangle
    if t is None:
        return torch.positive, torch.positive
    check_kind(t, "preconditioner", with_adjoint=True)
    if isinstance(t, Matrix):
        system.require_square(t, "preconditioner", n)
    if is_factored:
        return _triangular_solves(system.dense(t, "preconditioner")[0])
    return system.operator(t, "preconditioner", n, n)[0][:2]


@not_compiled
@full_precision
def lsqr(
    A: Matrix | tuple[Product, Product],
    b: Tensor,
    *,
    preconditioner: str | Preconditioner | Matrix | tuple[Product, Product] | None = "auto",
    rtol: float | None = None,
    max_iter: int = 500,
) -> LSQRResult:
    """Minimize ‖A x − b‖ by LSQR, for A ``(..., m, n)`` and b ``(..., m)`` or ``(..., m, p)``.

    A is dense, a ``SparseMatrix``, or the pair of functions x → A x and y → Aᴴ y. Functions need b
    to be ``(m,)`` or ``(..., m, p)``, and take and return that shape, with n rows for x.

    It stops when ‖r‖ ≤ rtol ‖b‖, or ‖(A T)ᴴ r‖ ≤ rtol ‖A T‖ ‖r‖, or either is down to rounding.
    The second must also hold with the columns of A T brought to one length.
    The solution has no gradient; that of ``torch.linalg.lstsq`` has.

    Args:
        preconditioner: a method of ``torchquat.preconditioner``, a result of it, any invertible
            T ``(..., n, n)`` in one of A's forms, or None. The methods need a tall dense A of full
            rank. "auto" is "rect_maxvol" for such an A, and None for any other.
        rtol: 1e-12 for float64 and 1e-6 for float32 by default.
        max_iter: the budget of each right-hand side; see ``converged``.

    >>> A, x = tq.randn(100, 5, dtype=torch.float64), tq.randn(5, dtype=torch.float64)
    >>> result = tq.lsqr(A, A @ x)
    >>> bool(result.converged), torch.allclose(result.solution, x)
    (True, True)
    """
    check_kind(A, "A", with_adjoint=True)
    system = System(A, b)
    default = 1e-12 if system.rhs.dtype == torch.float64 else 1e-6
    tolerance = default if rtol is None else nonnegative(rtol, "rtol")
    max_iter = integer(max_iter, "max_iter", 0)
    a, scale = system.operator(A, "A", system.m)
    maps = _maps(preconditioner, A, system, a.column_sizes.shape[1])
    return LSQRResult(*system.fields(Lsqr(a, system.rhs, *maps, tolerance).solve(max_iter), scale))
