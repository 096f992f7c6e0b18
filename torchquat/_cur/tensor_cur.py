"""Tensor-CUR, the paper's real-valued baseline."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._arguments import choice
from .._kernels.algebra.entrywise import from_real
from .._kernels.runtime.tracing import not_compiled
from .._kernels.skeleton.cores import skeleton
from .._results import Result
from .._selection.inputs import Matrices
from .._selection.registry import find_method
from .._tensor.conversions import from_rgb
from .result import CORES


@dataclass(frozen=True)
class TensorCURResult(Result):
    """The approximate ``image`` ``(..., 3, H, W)``, and its ``rows`` and ``cols`` ``(..., k)``.

    >>> tq.tensor_cur(torch.rand(2, 3, 20, 30), 5).rows.shape
    torch.Size([2, 5])
    """

    image: Tensor
    rows: Tensor
    cols: Tensor


@not_compiled
def tensor_cur(
    image: Tensor, rank: int, *, core: str = "projection", generator: torch.Generator | None = None
) -> TensorCURResult:
    """Tensor-CUR of a real image ``(..., 3, H, W)``, with c = r = ``rank``.

    Rows and columns, shared by the channels, are sampled without replacement in proportion to their
    squared norms. Each channel gets its own real core, of the kind that ``core`` names in ``cur``.
    ``cur(A, rank, method="tensor_cur")`` has the same sampling and one quaternion core.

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
