"""A small error with the projection core, found on real Gram matrices."""

from torch import Tensor

from ..._kernels.select.gram import select_by_gram
from ..._kernels.select.source import Source
from ..registry import method


@method("gram", fixed_work=True)
def choose(source: Source, rank: int) -> tuple[Tensor, Tensor]:
    return select_by_gram(*source, rank)
