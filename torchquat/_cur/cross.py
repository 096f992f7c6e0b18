"""Cross approximation of a matrix that is never formed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.types import Device

from .._arguments import integer, nonnegative
from .._kernels.algebra.indices import complete, membership, packed, without_repeats
from .._kernels.algebra.matrices import adjoint
from .._kernels.algebra.sketch import sample
from .._kernels.runtime.operators import without_autograd
from .._kernels.runtime.tracing import not_compiled
from .._kernels.select.tall_maxvol import maxvol_rows
from .._kernels.skeleton.cores import cross_skeleton
from .._selection.inputs import Matrices
from .damping import damped_core
from .result import CURResult, result_fields

Fetch = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class CrossResult(CURResult):
    """The result of ``cross``: a ``CURResult`` that also says how the search ended.

    Attributes:
        sweeps: The number of sweeps that were made.
        converged: Whether the selection stopped changing within ``max_sweeps``.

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

    The search can't see a feature that lies outside all the rows and columns that it fetched. If it
    has seen only zeros, the result's ``converged`` is false.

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
    cols = sample(torch.ones(1, n, dtype=torch.float32, device=device), rank, None)
    c = _fetch_block(fetch, all_rows, cols[0])
    cols, rows = cols.to(c.values.device), None
    ranks: list[int] = []
    for _ in range(max_sweeps):
        rows, settled = _improve(c.values, rows, eps, ranks)
        if settled:
            break
        r = _fetch_block(fetch, rows[0].to(all_rows.device), all_cols)
        cols, settled = _improve(adjoint(r.values), cols, eps, ranks)
        if settled:
            break
        c = _fetch_block(fetch, all_rows, cols[0].to(all_cols.device))
    assert rows is not None
    scaled = c.scaled, r.given / c.scale
    parts = cross_skeleton(*scaled, rows)
    u = damped_core(parts.core(), parts, *scaled)
    return CrossResult(
        **result_fields(c, parts, c.given, u, r.given, rows, cols),
        sweeps=rows.new_tensor((len(ranks) + 1) // 2),
        converged=rows.new_tensor(settled, dtype=torch.bool),
    )
