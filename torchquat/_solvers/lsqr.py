"""``lsqr``: preconditioned iterative least squares."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._arguments import choice, integer, nonnegative
from .._kernels.algebra import embedding
from .._kernels.algebra.scaling import scale_of
from .._kernels.runtime.hosting import hosted
from .._kernels.runtime.precision import full_precision
from .._kernels.runtime.tracing import not_compiled
from .._results import Result
from .._tensor import QuaternionTensor
from . import preconditioning
from .lsqr_derivative import as_least_squares_solution
from .lsqr_iteration import DEFAULT_RTOL, Lsqr
from .preconditioning import Preconditioner
from .system import Map, Matrix, Product, System, check_kind


@dataclass(frozen=True)
class LSQRResult(Result):
    """The result of ``lsqr``.

    The last three fields have one entry for each right-hand side. Their shape is ``(...)`` if b is
    a vector, and ``(..., p)`` if it has p columns.

    Attributes:
        solution: The solution x.
        iterations: The number of steps taken.
        residual: The relative residual ‖b − A x‖ / ‖b‖.
        converged: Whether the stopping rule of ``lsqr`` was met.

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

    @hosted
    def solve(triangle: Tensor, v: Tensor, upper: bool) -> Tensor:
        columns = embedding.to_complex_columns(v)
        return embedding.from_complex_columns(
            torch.linalg.solve_triangular(triangle, columns, upper=upper)
        )

    phi_adjoint = phi.mH.contiguous().resolve_conj()
    return lambda v: solve(phi, v, True), lambda v: solve(phi_adjoint, v, False)


def _triangle(method: str, A: Any, dtype: torch.dtype) -> tuple[Tensor | None, Tensor | bool]:
    """R, and where it bounds the condition of A T, so that the stopping rule speaks for A.

    The unitary factor in "maxvol"'s T changes no iterate, so R serves every method.
    """
    choice(method, "preconditioner", ("auto", *preconditioning.METHODS))
    if not isinstance(A, Tensor):
        if method == "auto":
            return None, False
        raise ValueError(
            f"preconditioner {method!r} selects rows, so it needs a dense A; "
            "pass None, a matrix, or a pair of functions"
        )
    if method == "auto":
        return preconditioning.automatic_triangle(A.detach().to(dtype))
    triangle = preconditioning.preconditioner(A.detach().to(dtype), method=method).triangle
    return triangle, "maxvol" in method


def _maps(t: Any, A: Any, system: System, n: int) -> tuple[tuple[Map, Map] | None, Tensor]:
    """v → T v and v → Tᴴ v, and the items ``(b, 1, 1, 1)`` for which A T is well-conditioned."""
    is_factored = isinstance(t, (str, Preconditioner))
    bounds: Tensor | bool = False
    if is_factored:
        t, bounds = _triangle(t, A, system.rhs.dtype) if isinstance(t, str) else (t.triangle, False)
    is_bounded = torch.as_tensor(bounds, device=system.rhs.device).expand(system.batch_shape)
    is_bounded = is_bounded.reshape(-1, 1, 1, 1)
    if t is None:
        return None, is_bounded
    check_kind(t, "preconditioner", with_adjoint=True)
    if isinstance(t, Matrix):
        system.require_square(t, "preconditioner", n)
    if is_factored:
        return _triangular_solves(system.dense(t, "preconditioner")[0]), is_bounded
    return system.operator(t, "preconditioner", n, n)[0][:2], is_bounded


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
    """Find the x that minimizes ‖A x − b‖ by LSQR, which only needs products with A and Aᴴ.

    Let r = b − A x, and let T be the preconditioner. The iteration has converged when one of two
    conditions holds, or when only rounding error is left in it:

    - ‖r‖ ≤ rtol ‖b‖, so x solves the system.
    - ‖(A T)ᴴ r‖ ≤ rtol ‖A T‖ ‖r‖, so no other x fits better. This must also hold after the columns
      of A T are scaled to the same norm.

    A poor or singular T can meet the second condition far from the best fit. So it must also hold
    for A itself, unless the method that builds T bounds the condition number of A T. Where it
    doesn't hold, the iteration goes on without T.

    A small gradient can hide a large error where A is ill-conditioned. So unless T bounds the
    condition number, the iteration goes on until the gradient is down to rounding. It hasn't
    converged if x is so large that rounding leaves A x uncertain by 1%. Singular values at the
    level of rounding count as zero, and so may those below a larger ``rtol`` that you give.

    The solution is differentiable with respect to b, to A, and to any tensor that A's functions
    use. The backward pass makes two more solves, and raises if any solve hasn't converged.

    Args:
        A: A dense matrix ``(..., m, n)``, a ``SparseMatrix``, or a pair of functions x → A x and
            y → Aᴴ y, where Aᴴ is the conjugate transpose.
        b: A vector ``(..., m)``, or p right-hand sides ``(..., m, p)``. With functions, b must be
            ``(m,)`` or ``(..., m, p)``. They take and return that layout, with n rows for x.
        preconditioner: The name of a method of ``torchquat.preconditioner``, a result of that
            function, a matrix T ``(..., n, n)`` in any of the forms that A may have, or None.
            The named methods need a tall dense A of full rank. ``"auto"`` uses ``"rect_maxvol"``
            for such an A, and no preconditioner for any other.
        rtol: The relative tolerance. The default is 1e-12 for float64 and 1e-6 for float32.
        max_iter: The largest number of steps for each right-hand side.

    >>> A, x = tq.randn(100, 5, dtype=torch.float64), tq.randn(5, dtype=torch.float64)
    >>> result = tq.lsqr(A, A @ x)
    >>> bool(result.converged), torch.allclose(result.solution, x)
    (True, True)
    """
    check_kind(A, "A", with_adjoint=True)
    system = System(A, b)
    tolerance = DEFAULT_RTOL[system.rhs.dtype] if rtol is None else nonnegative(rtol, "rtol")
    max_iter = integer(max_iter, "max_iter", 0)
    a, scale = system.operator(A, "A", system.m)
    maps, is_bounded = _maps(preconditioner, A, system, a.column_sizes.shape[1])
    solver = Lsqr(a, system.rhs, tolerance, max_iter)
    solver.run(maps, is_bounded)
    if maps and not is_bounded.all():
        solver.confirm(maps)
    found = solver.solution()
    if system.is_tracked(A, preconditioner):
        other = system.dependence(preconditioner, found.x.shape[1])
        found = as_least_squares_solution(system, A, scale, other, solver, maps is None, is_bounded)
    return LSQRResult(*system.fields(found, scale))
