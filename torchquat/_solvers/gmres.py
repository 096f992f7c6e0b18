"""``gmres``: square systems, solved by products with the matrix alone."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._arguments import integer, nonnegative
from .._kernels.algebra.scaling import scale_of
from .._kernels.runtime.operators import without_autograd
from .._kernels.runtime.precision import full_precision
from .._kernels.runtime.tracing import is_tracked, not_compiled
from .._results import Result
from .._tensor import QuaternionTensor
from .gmres_iteration import Gmres
from .implicit import Linearization, as_solution_of, require
from .system import (
    Map,
    Matrix,
    Operator,
    Product,
    Scaled,
    Solution,
    System,
    check_kind,
    random_columns,
    require_adjoint,
)

Solve = Callable[[Map, Map, Tensor], Solution]  # of A, the preconditioner and b

# By default a basis has as many vectors as fit in so many quaternions, and no fewer than 30.
_BASIS_SIZE = 2**18


@dataclass(frozen=True)
class GMRESResult(Result):
    """The result of ``gmres``.

    The last three fields have one entry for each right-hand side. Their shape is ``(...)`` if b is
    a vector, and ``(..., p)`` if it has p columns.

    Attributes:
        solution: The solution x.
        iterations: The number of steps taken.
        residual: The relative residual ‖b − A x‖ / ‖b‖ of the x that is returned.
        converged: Whether ``residual`` is at most ``rtol``.

    >>> result = tq.gmres(2 * tq.eye(5), tq.randn(5, 2))
    >>> result.iterations, result.converged
    (tensor([1, 1]), tensor([True, True]))
    """

    solution: QuaternionTensor
    iterations: Tensor
    residual: Tensor
    converged: Tensor


def _adjoint(system: System, A: Any, scaled: Scaled) -> Map | None:
    """Of the map ``scaled``. For a function autograd finds it, and it is None where that fails."""
    if not callable(A):
        product = system.square(A.mH, "A")
        return lambda u: product.apply(u) * (product.scale / scaled.scale)
    probe, other = (random_columns(system.m, system.rhs, stream) for stream in (0, 1))
    try:
        with torch.enable_grad():
            pull = torch.func.vjp(lambda v: system.tracked(A, v / scaled.scale), probe.clone())[1]
        operator = Operator(scaled.apply, lambda u: pull(u)[0], probe)
        require_adjoint(operator, probe, other, "A")
    except (RuntimeError, ValueError):  # it has left autograd, for NumPy say
        return None
    return operator.backward


def _linearization(
    system: System, A: Any, a: Scaled, M: Any, m: Scaled, found: Solution, solve: Solve, rtol: float
) -> Linearization:
    """Of b − A x = 0. A residual that stalls at its own rounding is still good for a gradient."""
    enough = max(rtol, torch.finfo(system.rhs.dtype).eps ** 0.5)

    def solved(a: Map, m: Map, b: Tensor) -> Tensor:
        scale = scale_of(b, (1, 3))
        result = solve(a, m, b / scale)
        require(result.residual <= enough, "gmres", "the solve for it doesn't converge")
        return result.x * scale

    def pull(grad: Tensor) -> tuple[Tensor]:
        if (adjoint := _adjoint(system, A, a)) is None:
            raise RuntimeError("gmres has no gradient, because autograd can't pass through A")
        return (
            solved(adjoint, (M is not None and _adjoint(system, M, m)) or torch.positive, grad),
        )

    push = functools.partial(solved, a.apply, m.apply)
    return Linearization("gmres", found.residual <= enough, push, pull)


@not_compiled
@full_precision
def gmres(
    A: Matrix | Product,
    b: Tensor,
    *,
    rtol: float | None = None,
    max_iter: int = 1000,
    restart: int | None = None,
    preconditioner: Matrix | Product | None = None,
) -> GMRESResult:
    """Solve a square system A x = b by restarted GMRES, which only needs products with A.

    It stops when ‖b − A x‖ ≤ rtol ‖b‖, when a whole cycle between two restarts makes no progress,
    or after ``max_iter`` steps. It returns the best x that it found.

    The solution is differentiable with respect to b, to A, and to any tensor that a function A
    uses. The backward pass solves a system with Aᴴ, and raises if either solve hasn't converged.

    Args:
        A: A dense matrix ``(..., n, n)``, a ``SparseMatrix``, or a function x → A x.
        b: A vector ``(..., n)``, or p right-hand sides ``(..., n, p)``. If A is a function, b must
            be ``(n,)`` or ``(..., n, p)``, and the function takes and returns that shape.
        rtol: The relative tolerance. The default is 1e-10 for float64 and 1e-5 for float32.
        max_iter: The largest number of steps for each right-hand side, over all cycles.
        restart: The number of steps in a cycle, each of which keeps one vector in memory. The
            default is n up to n = 512, and falls to 30 as n grows.
        preconditioner: A matrix that is close to A⁻¹, in any of the forms that A may have. It is
            applied on the right of A, so the residual is still that of A x = b.

    >>> A = tq.randn(50, 50, dtype=torch.float64) + 30 * tq.eye(50)
    >>> x = tq.randn(50, dtype=torch.float64)
    >>> result = tq.gmres(lambda v: A @ v, A @ x)
    >>> bool(result.converged), torch.allclose(result.solution, x)
    (True, True)
    """
    check_kind(A, "A", with_adjoint=False)
    if not callable(A) and A.shape[-2] != A.shape[-1]:
        raise ValueError(f"gmres needs a square A, not {tuple(A.shape)}; use torchquat.lsqr")
    system = System(A, b)
    n, default = system.m, 1e-10 if system.rhs.dtype == torch.float64 else 1e-5
    tolerance = default if rtol is None else nonnegative(rtol, "rtol")
    max_iter = integer(max_iter, "max_iter", 0)
    a = system.square(A, "A")
    restart = max(30, _BASIS_SIZE // n) if restart is None else integer(restart, "restart", 1)
    m = Scaled(torch.positive, a.scale)
    if preconditioner is not None:
        check_kind(preconditioner, "preconditioner", with_adjoint=False)
        if not callable(preconditioner):
            system.require_square(preconditioner, "preconditioner", n)
        m = system.square(preconditioner, "preconditioner")

    def solve(a: Map, m: Map, b: Tensor) -> Solution:
        run = Gmres(a, m, b, min(restart, n, max_iter)).solve
        if not (callable(A) or callable(preconditioner)):  # a function may need autograd itself
            run = without_autograd(run)
        return run(tolerance, max_iter)

    found = solve(a.apply, m.apply, system.rhs)
    if system.is_tracked(A, preconditioner):
        equation = system.tracked_rhs - system.tracked(A, found.x / a.scale)
        other = system.dependence(preconditioner, n)
        if is_tracked(equation, other):
            linear = _linearization(system, A, a, preconditioner, m, found, solve, tolerance)
            found = as_solution_of(linear, found, torch.zeros_like(found.residual), other, equation)
    return GMRESResult(*system.fields(found, a.scale))
