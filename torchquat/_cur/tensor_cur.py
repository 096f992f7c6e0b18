"""Tensor-CUR, the paper's real-valued baseline."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._arguments import choice
from .._kernels.algebra.entrywise import from_real
from .._kernels.runtime.hosting import hosted
from .._kernels.runtime.tracing import not_compiled
from .._kernels.skeleton.cores import skeleton
from .._results import Result
from .._selection.inputs import Matrices
from .._selection.registry import find_method
from .._tensor.conversions import from_rgb
from .result import CORES


@dataclass(frozen=True)
class TensorCURResult(Result):
    """The result of ``tensor_cur``: the approximated image, and the indices that it was built from.

    Attributes:
        image: The approximation, a real tensor ``(..., 3, H, W)``.
        rows: The indices of the sampled rows, int64 ``(..., k)``.
        cols: The indices of the sampled columns, int64 ``(..., k)``.

    >>> tq.tensor_cur(torch.rand(2, 3, 20, 30), 5).rows.shape
    torch.Size([2, 5])
    """

    image: Tensor
    rows: Tensor
    cols: Tensor


@not_compiled
@hosted
def tensor_cur(
    image: Tensor, rank: int, *, core: str = "projection", generator: torch.Generator | None = None
) -> TensorCURResult:
    """Approximate an RGB image by Tensor-CUR, a baseline that uses no quaternions.

    Rows and columns are sampled without replacement, with probabilities proportional to their
    squared norms. The three channels share them, and each channel gets its own real core.
    ``cur(A, rank, method="tensor_cur")`` samples in the same way, but fits one quaternion core.

    Args:
        image: A real image, or a batch of them, ``(..., 3, H, W)``.
        rank: The number of rows, and of columns, to sample.
        core: The kind of core, ``"projection"`` or ``"cross"``, as in ``cur``.
        generator: The source of random numbers. Without one, every call draws the same numbers.

    >>> tq.tensor_cur(torch.rand(3, 20, 30), 5).image.shape
    torch.Size([3, 20, 30])
    """
    matrices = Matrices(from_rgb(image), "image")
    rank, core = matrices.check_rank(rank), choice(core, "core", CORES)
    rows, cols = find_method("tensor_cur").with_options(generator=generator)(matrices.source, rank)
    channels = [
        skeleton(from_real(channel), rows, cols, core).product()[..., 0]
        for channel in matrices.scaled[..., 1:].unbind(-1)
    ]
    restored = (torch.stack(channels, 1) * matrices.scale, rows, cols)
    return TensorCURResult(*map(matrices.restore, restored))
