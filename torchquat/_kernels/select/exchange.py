"""Choose rows whose span holds as much of a target as it can: greedily, then by exchanges."""

import torch
from torch import Tensor

from ..algebra.embedding import to_real
from ..algebra.gemm import multiply_ABh
from ..algebra.indices import membership, take_rows
from ..factor.pivoting import rounding_floor

# A candidate's gain is damped once its squared residual is below this share of the largest:
# its direction would be mostly rounding, and the chosen rows nearly dependent.
DAMPING = 1e-3


class Span:
    """The span of some rows of X ``(b, m, d, 4)``, measured against target rows Y ``(b, t, d, 4)``.

    Each vector x is stored as [x, x Yᴴ], so that updates keep its overlap with the target too.
    ``residuals`` holds what the span leaves of each row, and ``duals`` the vectors of the span
    that are orthogonal to all chosen rows but one.
    """

    def __init__(self, x: Tensor, target: Tensor, slots: int) -> None:
        self.x = x
        self.width = 4 * x.shape[2]
        self.residuals = torch.cat((x, multiply_ABh(x, target)), 2)
        self.duals = x.new_zeros(x.shape[0], slots, *self.residuals.shape[2:])
        self.rows = x.new_full((x.shape[0], slots), -1, dtype=torch.int64)
        self.floor = rounding_floor(x, slots)

    def _length(self, vectors: Tensor) -> Tensor:
        return torch.linalg.vector_norm(vectors.flatten(2)[..., : self.width], dim=2)

    def _overlaps(self, vectors: Tensor, embedded: Tensor) -> Tensor:
        return torch.bmm(embedded[..., : self.width], vectors.flatten(2)[..., : self.width].mT).mT

    def best_row(self) -> Tensor:
        """``(b, 1)``: the row whose residual e takes most from the target, |e Yᴴ|² / |e|²."""
        lengths = self._length(self.residuals)
        overlaps = torch.linalg.vector_norm(self.residuals.flatten(2)[..., self.width :], dim=2)
        squares = lengths.square()
        gains = overlaps.square_() / (squares + DAMPING * squares.amax(1, keepdim=True))
        # Of rows that gain nothing, the longest still widens the span most.
        gains += torch.finfo(gains.dtype).eps ** 2 * squares
        available = (lengths > self.floor) & ~membership(self.rows, lengths.shape[1])
        gain, row = torch.where(available, gains, -1.0).max(1, keepdim=True)
        return row.masked_fill_(gain < 0, -1)

    def add(self, slot: int, row: Tensor) -> None:
        """Put ``row`` into an empty slot; a row within rounding of the span leaves it empty."""
        residual = take_rows(self.residuals, row.clamp_min(0))
        length = self._length(residual)
        useful = (row >= 0) & (length > self.floor)
        inverse_length = torch.where(useful, 1 / length, 0.0)[..., None, None]
        direction = residual.mul_(inverse_length)
        embedded = to_real(direction)
        overlaps = self._overlaps(self.residuals, embedded)
        self.residuals.flatten(2).baddbmm_(overlaps, embedded, alpha=-1)
        shares = self._overlaps(self.duals, to_real(take_rows(self.x, row.clamp_min(0))))
        self.duals.flatten(2).baddbmm_(shares * inverse_length[..., 0], embedded, alpha=-1)
        self.duals[:, slot : slot + 1] = direction * inverse_length
        self.rows[:, slot : slot + 1] = row.masked_fill(~useful, -1)

    def remove(self, slot: int) -> None:
        """Empty a slot: the span loses the direction of that row's dual."""
        self.rows[:, slot].fill_(-1)
        dual = self.duals[:, slot : slot + 1]
        length = self._length(dual)
        embedded = to_real(dual * torch.where(length > 0, 1 / length, 0.0)[..., None, None])
        self.residuals.flatten(2).baddbmm_(self._overlaps(self.x, embedded), embedded)
        self.duals.flatten(2).baddbmm_(self._overlaps(self.duals, embedded), embedded, alpha=-1)


def best_rows(x: Tensor, target: Tensor, count: int, start: Tensor | None, sweeps: int) -> Tensor:
    """Fill ``count`` slots, greedily or from ``start``; each sweep then chooses every slot anew."""
    span = Span(x, target, count)
    for slot in range(count):
        span.add(slot, span.best_row() if start is None else start[:, slot : slot + 1])
    for _ in range(sweeps):
        for slot in range(count):
            span.remove(slot)
            span.add(slot, span.best_row())
    return span.rows
