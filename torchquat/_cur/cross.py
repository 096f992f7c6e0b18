"""Cross approximation of a matrix that is never formed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.types import Device

from .._arguments import integer, nonnegative
from .._kernels.algebra.indices import complete, extended, membership, packed, without_repeats
from .._kernels.algebra.matrices import adjoint
from .._kernels.algebra.sketch import sample, uniform
from .._kernels.factor.pivoting import rounding_level
from .._kernels.runtime.operators import without_autograd
from .._kernels.runtime.tracing import not_compiled
from .._kernels.select.tall_maxvol import maxvol_rows
from .._kernels.skeleton.cores import cross_skeleton, reproduction_level, skeleton
from .._selection.inputs import Matrices
from .._selection.select import select
from .damping import damped_core
from .result import CURResult, result_fields

Fetch = Callable[[Tensor, Tensor], Tensor]
# A probe has at least so many rows and columns, where the matrix does.
_PROBE_SIDE = 256


@dataclass(frozen=True)
class CrossResult(CURResult):
    """The result of ``cross``: a ``CURResult`` that also says how the search ended.

    Attributes:
        sweeps: The number of sweeps that were made.
        converged: Whether, within ``max_sweeps``, the selection stopped changing and a probe of
            fresh entries found no better one.

    >>> A = tq.randn(50, 2) @ tq.randn(2, 40)
    >>> tq.cross(lambda rows, cols: A[rows][:, cols], A.shape, 2).converged
    tensor(True)
    """

    sweeps: Tensor
    converged: Tensor


def _fetch_block(fetch: Fetch, rows: Tensor, cols: Tensor) -> Matrices:
    block = Matrices(fetch(rows, cols), "fetch(rows, cols)")
    found = (*block.batch_shape, block.m, block.n)
    if found != (len(rows), len(cols)):
        raise ValueError(
            f"fetch(rows, cols) must have shape (len(rows), len(cols)) = "
            f"{(len(rows), len(cols))}, not {found}"
        )
    return block


@without_autograd
def _improve(
    tall: Tensor, rows: Tensor | None, eps: float, ranks: list[int]
) -> tuple[Tensor, bool]:
    """MaxVol's rows, or ``rows`` and True if they need no change. ``ranks`` gains this block's."""
    _, m, k, _ = tall.shape
    found = maxvol_rows(tall, eps, rows)
    ranks.append(int((found >= 0).sum()))
    # Zeros say nothing of the entries that weren't read.
    if rows is not None and ranks[-1] > 0:
        dominant = not (membership(found, m) & ~membership(rows, m)).any()
        # With slots to spare, rounding moves the rows for ever; it is the rank that settles.
        saturated = len(ranks) > 3 and max(ranks[-2:]) <= max(ranks[:-2]) < k
        if dominant or saturated:
            return rows, True
    # Spare slots probe new places, where rank that wasn't seen yet may show.
    probes = sample(tall.new_ones(1, m), k, None, stream=len(ranks))
    return complete(packed(without_repeats(torch.cat((found, probes), 1)))[:, :k], m), False


def _probed(chosen: Tensor, size: int, count: int, stream: int) -> Tensor:
    """``chosen``, then a random index from each of ``count`` equal parts of the range."""
    count = min(size, count)
    ends = torch.arange(count + 1, device=chosen.device) * size // count
    shares = uniform(1, count, chosen.new_empty(0, dtype=torch.float32), stream)
    return extended(chosen, (ends[:-1] + (shares * ends.diff()).long()).clamp_max(size - 1), size)


@without_autograd
def _better_cross(block: Matrices, rank: int) -> tuple[Tensor, Tensor] | None:
    """Rows and columns of the block with twice the volume of its first ones, if those fall short.

    MaxVol changes one row or one column at a time, so it can't reach a part of the matrix that
    shares none with the present cross. As the volume only grows, the search doesn't cycle.
    """
    a, first = block.values, torch.arange(rank, device=block.values.device)[None]
    floor = reproduction_level(rank, a) * torch.linalg.vector_norm(a)
    if torch.linalg.vector_norm(skeleton(a, first, first, "cross").product() - a) <= floor:
        return None
    matrix = block.quaternions(a)
    found = select(matrix, rank)
    old, new = (
        torch.linalg.svdvals(core).clamp_min(rounding_level(rank, a) * a.abs().amax()).log2().sum()
        for core in (matrix[:rank, :rank], matrix[found.rows][:, found.cols])
    )
    return (found.rows, found.cols) if new > old + 1 else None


@not_compiled
def cross(
    fetch: Fetch,
    shape: Sequence[int],
    rank: int,
    *,
    eps: float = 0.05,
    max_sweeps: int = 10,
    device: Device = None,
) -> CrossResult:
    """Approximate a matrix that is too large to store, by reading only a few rows and columns.

    The result is C B⁻¹ R, where C and R are the selected columns and rows, and B is their
    intersection. Each sweep runs MaxVol on the current columns to select rows, and then on those
    rows to select columns. It reads (m + n)·rank entries.

    Before it stops, it probes a block of fresh entries from all over the matrix, about half as many
    as a sweep reads. If they hold a better cross, it goes on from there. It can't see a feature
    that lies outside all that it fetched. If it has seen only zeros, ``converged`` is false.

    Args:
        fetch: A function ``fetch(rows, cols)`` that takes two 1-D int64 tensors. It returns those
            entries of the matrix, as a QuaternionTensor ``(len(rows), len(cols))``.
        shape: The shape (m, n) of the matrix. Batches aren't supported.
        rank: The number of rows, and of columns, to select.
        eps: The tolerance of ``maxvol``.
        max_sweeps: The most sweeps to make.
        device: The device of the indices that ``fetch`` receives. The default is torch's.

    >>> x = tq.randn(5000, dtype=torch.float64)
    >>> def fetch(rows, cols):
    ...     return x[rows, None] + x[None, cols]
    >>> approximation = tq.cross(fetch, (5000, 5000), 2)
    >>> some = torch.arange(3)
    >>> torch.allclose(approximation.reconstruct(rows=some, cols=some), fetch(some, some))
    True
    """
    if not callable(fetch):
        raise TypeError(f"fetch must be a function of (rows, cols), not {type(fetch).__name__}")
    if not isinstance(shape, Sequence) or len(shape) != 2:
        raise ValueError(f"shape must be a pair (m, n), not {shape!r}")
    m, n = (integer(side, "each side of shape", 1) for side in shape)
    rank = integer(rank, "rank", 1, min(m, n), "the shorter side of shape")
    eps, max_sweeps = nonnegative(eps, "eps"), integer(max_sweeps, "max_sweeps", 1)
    all_rows, all_cols = torch.arange(m, device=device), torch.arange(n, device=device)

    def read(rows: Tensor, cols: Tensor) -> Matrices:
        return _fetch_block(fetch, *(x.flatten().to(all_rows.device) for x in (rows, cols)))

    cols = sample(torch.ones(1, n, dtype=torch.float32, device=device), rank, None)
    c = read(all_rows, cols)
    cols, rows, r = cols.to(c.values.device), None, None
    side = max(_PROBE_SIDE, math.isqrt((m + n) * rank // 2))
    ranks: list[int] = []
    for sweep in range(1, max_sweeps + 1):
        rows, settled = _improve(c.values, rows, eps, ranks)
        if r is None or not settled:
            r = read(rows, all_cols)
            cols, settled = _improve(adjoint(r.values), cols, eps, ranks)
        if settled:
            some_rows = _probed(rows, m, side**2 // min(side, n), 2 * sweep)
            some_cols = _probed(cols, n, side**2 // min(side, m), 2 * sweep + 1)
            better = _better_cross(read(some_rows, some_cols), rank)
            settled = better is None
            if better is None or sweep == max_sweeps:
                break
            rows, cols, r = some_rows[:, better[0]], some_cols[:, better[1]], None
        c = read(all_rows, cols)
    assert rows is not None and r is not None
    scaled = c.scaled, r.given / c.scale
    parts = cross_skeleton(*scaled, rows)
    u = damped_core(parts.core(), parts, *scaled)
    return CrossResult(
        **result_fields(c, parts, c.given, u, r.given, rows, cols),
        sweeps=rows.new_tensor(sweep),
        converged=rows.new_tensor(settled, dtype=torch.bool),
    )
