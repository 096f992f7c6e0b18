"""The selection methods, called alone."""

from typing import Any

from torch import Tensor

from .._kernels.runtime.hosting import hosted
from .._kernels.runtime.tracing import not_compiled
from .inputs import Matrices
from .registry import find_method
from .results import Selection


@not_compiled
@hosted
def select(A: Tensor, rank: int, *, method: str = "maxvol", **options: Any) -> Selection:
    """Select the rows and columns that ``cur`` would use, without computing the approximation.

    These are the methods, with their options in parentheses:

    - ``"maxvol"`` (``eps``, ``max_sweeps``, ``swaps``) swaps rows and columns as ``greedy_maxvol``
      does. It is fast, and works with both cores.
    - ``"gram"`` aims at a small error with the projection core. On photographs it comes close
      to ``"residual"``, in a time that is proportional to the pixels.
    - ``"residual"`` (``rounds``) searches for the smallest error with the projection core.
      ``rounds`` is the number of passes that try to exchange rows and columns, by default 2.
    - ``"sketch"`` (``power_iterations``, ``eps``, ``swaps``) estimates the leading singular vectors
      by random projection, and runs MaxVol on them. ``power_iterations`` is 1 by default.
    - ``"rect_maxvol"`` (``row_count``) takes more rows than columns, by default twice as many.
      This makes the cross core more accurate.
    - ``"gmva"`` (``candidates``, ``eps``) selects as ``gmva`` does.
    - ``"block_deim"`` (``block_size``, ``rho``, ``eps``) selects as ``block_deim`` does.
    - ``"grid"`` is a baseline that takes evenly spaced rows and columns, whatever the entries are.
    - ``"norm"`` and ``"leverage"`` are baselines that take the largest norms or leverage scores.
    - ``"random"`` and ``"tensor_cur"`` (``generator``) are baselines that sample uniformly, or in
      proportion to the squared norms. Without a generator, every call draws the same numbers.

    ``swaps=N`` makes exactly N steps instead of running until convergence. The selection then never
    has to wait for a GPU.

    Args:
        A: A quaternion matrix, or a batch of them, ``(..., m, n)``.
        rank: The number of columns to select. It is also the number of rows, except with
            ``"rect_maxvol"``.
        method: The name of the selection method.
        **options: The options of that method.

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
    """Select rows and columns from the leading singular vectors, by adaptive block DEIM.

    DEIM is the discrete empirical interpolation method. It takes the singular vectors in turn,
    subtracts from each what the earlier indices explain, and selects the largest entry that is
    left. If no entry clearly stands out, this variant selects a block of indices by MaxVol instead.

    Args:
        A: A quaternion matrix, or a batch of them, ``(..., m, n)``.
        rank: The number of rows, and of columns, to select.
        block_size: The number of indices in a block. A size of 1 gives plain DEIM.
        rho: An entry stands out if the second largest is below ``rho`` times its modulus.
        eps: The tolerance of MaxVol within a block.

    >>> tq.block_deim(tq.randn(30, 20), 6, block_size=2).cols.shape
    torch.Size([6])
    """
    return select(A, rank, method="block_deim", block_size=block_size, rho=rho, eps=eps)
