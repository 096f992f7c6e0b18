"""Run MaxVol and RectMaxVol on a tall matrix whose rows are split among several processes.

Every process of a ``torch.distributed`` group calls the function with its own rows, which are
called its shard. A shard may be empty. The whole matrix consists of the shards in the order of the
processes' ranks. The results have no gradient.
"""

from ._selectors import maxvol, rect_maxvol

__all__ = ["maxvol", "rect_maxvol"]
