"""Greedy MaxVol and GMVA: a square core of large volume."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._arguments import choice, integer, nonnegative
from .._kernels.algebra.indices import largest, take_columns, take_rows
from .._kernels.factor.division import Divisor, LUDivisor, NewtonSchulzDivisor
from .._kernels.factor.pivoting import column_norms, row_norms
from .._kernels.runtime.hosting import hosted
from .._kernels.runtime.operators import without_autograd
from .._kernels.runtime.tracing import not_compiled
from .._kernels.select.gmva import gmva as gmva_search
from .._kernels.select.greedy_maxvol import (
    CrossSelection,
    pivot_start,
    usable_start,
    verified_greedy_maxvol,
)
from .._kernels.select.schedule import Schedule, default_max_swaps
from .._kernels.select.source import fill_empty_slots
from .inputs import Matrices
from .results import GreedyMaxVolResult

_INVERSIONS: dict[str, type[Divisor]] = {"phi": LUDivisor, "newton_schulz": NewtonSchulzDivisor}


@without_autograd
def _start(matrices: Matrices, rank: int, init: Any) -> tuple[Tensor, Tensor]:
    a = matrices.values
    if isinstance(init, str):
        if choice(init, "init", ("qr", "norm")) == "qr":
            return pivot_start(a, rank)
        return usable_start(a, largest(row_norms(a), rank), largest(column_norms(a), rank))
    if not isinstance(init, Sequence) or len(init) != 2:
        raise TypeError(f"init must be 'qr', 'norm' or a pair (rows, cols), not {init!r}")
    rows = matrices.indices(init[0], "init's rows", matrices.m, rank)
    return usable_start(a, rows, matrices.indices(init[1], "init's cols", matrices.n, rank))


def _result(matrices: Matrices, found: CrossSelection) -> GreedyMaxVolResult:
    rows, cols = fill_empty_slots(matrices.values, found.rows, found.columns)
    return GreedyMaxVolResult(
        rows=matrices.restore(rows),
        cols=matrices.restore(cols),
        core=matrices.quaternions(take_columns(take_rows(matrices.given, rows), cols)),
        rank=matrices.restore((found.rows >= 0).sum(1)),
        swaps=matrices.restore(found.swaps),
        converged=matrices.restore(found.converged),
    )


@not_compiled
@hosted
def greedy_maxvol(
    A: Tensor,
    rank: int,
    *,
    eps: float = 0.05,
    max_sweeps: int = 50,
    init: str | Sequence[Any] = "qr",
    inverse: str = "phi",
    literal: bool = False,
) -> GreedyMaxVolResult:
    """Select rows and columns of a matrix whose intersection B has a large volume.

    The volume is the product of the singular values. This is Algorithm 1 of Kliushev, Pan and
    Leplat. It swaps rows and columns in turn, until no entry of ``A[:, cols] B⁻¹`` or of
    ``B⁻¹ A[rows]`` has a modulus above 1 + eps.

    If the matrix has a lower rank than you ask for, the result reports that ``rank``. The bound
    then holds for the leading block of B of that size, and the remaining indices are only filler.

    Args:
        A: A quaternion matrix, or a batch of them, ``(..., m, n)``.
        rank: The number of rows, and of columns, to select.
        eps: How far above 1 the modulus of those entries may be.
        max_sweeps: The most sweeps to make. A sweep is a phase of row swaps and a phase of column
            swaps. The result's ``converged`` says whether they were enough.
        init: Where to start: ``"qr"`` for the pivots of a QR factorization, ``"norm"`` for the
            longest rows and columns, or your own ``(rows, cols)``. If the starting B is singular,
            ``"qr"`` is used instead.
        inverse: How to compute B⁻¹. ``"phi"`` uses a direct factorization, and is named after the
            complex form Φ(B) that the paper inverts. ``"newton_schulz"`` uses the Newton–Schulz
            iteration.
        literal: Whether to swap at the largest entry every time, as the paper does. By default a
            large matrix may be searched on a shortlist of rows, which is faster.

    >>> A = tq.randn(30, 3) @ tq.randn(3, 20)
    >>> picked = tq.greedy_maxvol(A, 3)
    >>> cross = A[:, picked.cols] @ torch.linalg.solve(picked.core, A[picked.rows])
    >>> torch.allclose(cross, A, atol=1e-4)
    True
    """
    matrices = Matrices(A)
    eps, max_sweeps = nonnegative(eps, "eps"), integer(max_sweeps, "max_sweeps", 0)
    inversion = _INVERSIONS[choice(inverse, "inverse", _INVERSIONS)]
    rank = matrices.check_rank(rank)
    options = eps, Schedule.of_sweeps(max_sweeps, rank, bool(literal)), inversion
    search = without_autograd(verified_greedy_maxvol)
    return _result(matrices, search(matrices.values, _start(matrices, rank, init), *options))


@not_compiled
@hosted
def gmva(
    A: Tensor,
    rank: int,
    *,
    candidates: int = 3,
    eps: float = 0.05,
    max_sweeps: int | None = None,
    init: str | Sequence[Any] = "qr",
) -> GreedyMaxVolResult:
    """Select rows and columns like ``greedy_maxvol``, but test each swap by computing its volume.

    This is the alternating h-greedy maximal volume algorithm (GMVA). Each swap tries the h largest
    coefficients in turn, and takes the first that multiplies the volume by more than 1 + eps. It is
    slower than ``greedy_maxvol``, and is meant for comparisons.

    Args:
        A: A quaternion matrix, or a batch of them, ``(..., m, n)``.
        rank: The number of rows, and of columns, to select.
        candidates: The number h of swaps to try at each step.
        eps: The smallest relative gain in volume that is worth a swap.
        max_sweeps: The most sweeps to make, by default 100 + 20·rank. Here a sweep is one row swap
            and one column swap.
        init: Where to start, as in ``greedy_maxvol``.

    >>> bool(tq.gmva(tq.randn(30, 20), 4).converged)
    True
    """
    matrices = Matrices(A)
    rank = matrices.check_rank(rank)
    sweeps = default_max_swaps(rank) if max_sweeps is None else integer(max_sweeps, "max_sweeps", 0)
    options = integer(candidates, "candidates", 1), nonnegative(eps, "eps"), sweeps
    search = without_autograd(gmva_search)
    return _result(matrices, search(matrices.values, _start(matrices, rank, init), *options))
