"""The few rows of a long matrix that a search works on."""

import functools

import torch
from torch import Tensor

from .passes import ScaledMatrix, scaled_row_norms

# Of a group of so many rows only the worst is ranked, which makes the ranking cheap.
_GROUP = 8


def shortlist_length(k: int) -> int:
    return max(1024, 8 * k)


def _spread(count: int, among: int, device: torch.device) -> Tensor:
    """Distinct positions. Their offsets vary, so that they don't fall into step with a period."""
    step = torch.arange(count, device=device)
    starts, ends = step * among // count, (step + 1) * among // count
    return starts + step * (step + 1) // 2 % 8191 % (ends - starts)


class Shortlist:
    """Rows of ``matrix`` that are ``allowed``, after the ``required`` ones.

    It starts with a sample and the longest rows, and only ever grows.

    ``names`` are their indices in the matrix, and ``part`` holds them.
    """

    def __init__(
        self, matrix: ScaledMatrix, allowed: Tensor | None, required: Tensor, length: int
    ) -> None:
        self.matrix, self.allowed, self._length = matrix, allowed, length
        m, device = matrix.a.shape[1], matrix.a.device
        self.is_open = (
            required.new_ones(m, dtype=torch.bool) if allowed is None else allowed.clone()
        )
        self.is_open[required] = False
        self.names, self._left = required, int(self.is_open.sum())
        if self._left <= 4 * length:
            self.add(self.is_open.nonzero()[:, 0])
            return
        sample = _spread(length // 2, m if allowed is None else self._left, device)
        self.add(sample if allowed is None else self.is_open.nonzero()[sample, 0])
        self.take_worst(scaled_row_norms(*matrix), 0)

    @property
    def is_whole(self) -> bool:
        """Whether every row that is allowed is on it."""
        return self._left == 0

    @functools.cached_property
    def part(self) -> ScaledMatrix:
        return self.matrix.part(self.names)

    def add(self, rows: Tensor) -> None:
        rows = rows.unique()
        rows = rows[self.is_open[rows]]
        self.is_open[rows] = False
        self.names, self._left = torch.cat((self.names, rows)), self._left - len(rows)
        vars(self).pop("part", None)

    def take_worst(self, sizes: Tensor, limit: float) -> tuple[float, bool]:
        """If a row that isn't listed has a size above ``limit``, list the largest ones.

        Returns the largest such size, or 0, and whether all rows above the limit are listed now.
        """
        groups = sizes.new_zeros(-(-len(sizes) // _GROUP), _GROUP)
        open_sizes = groups.view(-1)[: len(sizes)].copy_(sizes).index_fill_(0, self.names, 0)
        if self.allowed is not None:
            open_sizes.masked_fill_(~self.allowed, 0)
        if (largest := float(open_sizes.max())) <= limit:
            return 0.0, True
        # A group's rows lie far apart, so that its maximum vectorizes.
        groups = groups.view(_GROUP, -1)
        tops, count = groups.amax(0), max(self._length, len(self.names) // 4)
        failing = (tops > limit).nonzero()[:, 0]
        best = tops.topk(min(count, len(tops)), sorted=False).indices
        if not (is_all := len(failing) <= count // 2):  # the worst may all be copies of one row
            best = torch.cat((best, failing[_spread(count // 4, len(failing), sizes.device)]))
        self.add(best + groups.shape[1] * groups[:, best].argmax(0))
        if is_all:
            members, places = (groups[:, failing] > limit).nonzero(as_tuple=True)
            self.add(failing[places] + groups.shape[1] * members)
        return largest, is_all
