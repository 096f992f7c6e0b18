"""MaxVol and RectMaxVol on a tall matrix whose rows are spread over a ``torch.distributed`` group.

Every rank calls the function with its own shard ``(..., m_rank, k)``, which may be empty. The whole
matrix is the shards in rank order, and results have no gradient.
"""

from ._selectors import maxvol, rect_maxvol

__all__ = ["maxvol", "rect_maxvol"]
