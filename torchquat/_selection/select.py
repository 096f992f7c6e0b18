"""The selection methods, called alone."""

from typing import Any

from torch import Tensor

from .._kernels.runtime.tracing import not_compiled
from .inputs import Matrices
from .registry import find_method
from .results import Selection


@not_compiled
def select(A: Tensor, rank: int, *, method: str = "maxvol", **options: Any) -> Selection:
    """The rows ``(..., rank)`` and columns ``(..., rank)`` that ``cur`` takes from ``(..., m, n)``.

    Methods and their options:

    - "maxvol" (``eps``, ``max_sweeps``, ``swaps``): ``greedy_maxvol``; fast, and suits both cores.
    - "residual" (``rounds``): the least Frobenius error with the projection core.
    - "sketch" (``power_iterations``, ``eps``, ``swaps``): MaxVol on randomized bases.
    - "rect_maxvol" (``row_count``): more rows than columns, for a steadier cross core.
    - "gmva" (``candidates``, ``eps``) and "block_deim" (``block_size``, ``rho``, ``eps``).
    - The baselines "norm", "leverage", "random" and "tensor_cur"; the last two take a
      ``generator``, and without one draw the same numbers on every call.

    >>> tq.select(tq.randn(2, 30, 20), 5, method="leverage").rows.shape
    torch.Size([2, 5])
    """
    matrices = Matrices(A)
    choose = find_method(method).with_options(**options)
    rows, cols = choose(matrices.source, matrices.check_rank(rank))
    return Selection(matrices.restore(rows), matrices.restore(cols))


def block_deim(
    A: Tensor, rank: int, *, block_size: int = 5, rho: float = 0.95, eps: float = 0.05
) -> Selection:
    """Adaptive block DEIM on the leading singular vectors of A ``(..., m, n)``.

    Where the second largest entry of a vector's residual is below ``rho`` times the largest, that
    entry's index is taken; otherwise ``block_size`` indices are, by MaxVol with tolerance ``eps``.
    A block size of 1 is plain DEIM. Rows and columns are ``(..., rank)``.

    >>> tq.block_deim(tq.randn(30, 20), 6, block_size=2).cols.shape
    torch.Size([6])
    """
    return select(A, rank, method="block_deim", block_size=block_size, rho=rho, eps=eps)
