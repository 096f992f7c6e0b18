"""MaxVol and RectMaxVol on a tall matrix: a launch for each step, and a read for a run of them."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._kernels.algebra.gemm import multiply
from ..._kernels.algebra.indices import take_filled_rows
from ..._kernels.algebra.matrices import identity
from ..._kernels.factor.pivoting import rounding_level
from ..._kernels.select.rect_maxvol import Goal, reliable_length, trimmed
from ..._kernels.select.swaps import squared_limit
from ..._kernels.select.tall_maxvol import TallSelection
from .launching import MAX_COLUMNS, blocks, launch, negligible, tile_for
from .layout import Candidates, Matrix, image, is_addressable, matrix, scratch
from .self_check import Kernel, kernel, sample

_MAX_PARTS = 256
_STEPS_PER_READ = 8
# While no squared coefficient passes this, the updates leave C A[rows] − A at rounding.
_SAFE_PEAK = 16


class _Steps:
    """Launches on a panel. Each reads the last one's candidates and rows, and writes new ones."""

    def __init__(self, panel: Matrix, row_count: int | None = None) -> None:
        self._like, self._tile = panel.data, tile_for(panel.columns)
        self._span = blocks(blocks(panel.rows, self._tile["ROWS"]), _MAX_PARTS) * self._tile["ROWS"]
        self.parts = blocks(panel.rows, self._span)
        self.candidates, self._next_candidates = self._no_candidates(), self._no_candidates()
        shape = row_count or 2 * self.parts, panel.columns
        self.shared_rows, self._next_shared_rows = (
            scratch(panel.data, *shape),
            scratch(panel.data, *shape),
        )

    def _no_candidates(self) -> Candidates:
        """A step that reads these changes nothing, and only finds the first candidates."""
        scores = self._like.new_full((len(self._like), self.parts), -torch.inf)
        return Candidates(
            scores, torch.zeros_like(scores, dtype=torch.int32), torch.zeros_like(scores)
        )

    def run(self, name: str, matrices: tuple[Any, ...], *args: Any) -> None:
        exchange = self.candidates, self.shared_rows, self._next_candidates, self._next_shared_rows
        given = *matrices, *exchange, *args, self.parts, self._span, _MAX_PARTS
        launch(f"tall.{name}", len(self._like) * self.parts, self._like, *given, **self._tile)
        self._next_candidates, self._next_shared_rows, self.candidates, self.shared_rows = exchange


def _try_maxvol(maxvol: Kernel, like: Tensor) -> Iterator[Tensor]:
    """The two start from other pivots, and may end at other rows. So compare their promises."""
    a = sample(like, 2, 300, 5, 4)
    found = maxvol(a, 0.0, 20, None, False)
    yield like.new_full((), found is NotImplemented)  # as if it had seen growth
    if found is not NotImplemented:
        yield multiply(found.coefficients, take_filled_rows(a, found.rows))
        yield from (found.coefficients.square().sum(3).amax((1, 2)), found.converged)


@kernel(_try_maxvol)
def tall_maxvol(a: Tensor, eps: float, max_swaps: int, start: Tensor | None, literal: bool) -> Any:
    batch, _, k, _ = a.shape
    if start is not None or k > MAX_COLUMNS or not is_addressable(a):
        return NotImplemented
    planes = a.permute(0, 3, 1, 2).clone(memory_format=torch.contiguous_format)
    residual, coefficients = image(planes), image(torch.zeros_like(planes))
    floors = (
        torch.linalg.vector_norm(planes.flatten(1), dim=1) * rounding_level(k, a) / 2
    ).square_()
    floors.clamp_min_(negligible(a))
    steps, limit = _Steps(residual), a.new_full((), squared_limit(1 + eps, a))
    peaks, rows = a.new_zeros(batch, steps.parts), a.new_full((batch, k), -1, dtype=torch.int64)
    for slot in range(-1, k):
        steps.run("pivot_step", (residual, coefficients), floors, peaks, rows, slot)
    del planes, residual
    steps.candidates.scores.fill_(-torch.inf)
    swaps = rows.new_zeros(batch)
    for made in range(max_swaps + 1):
        steps.run("swap_step", (coefficients,), limit, peaks, rows, swaps)
        if made % _STEPS_PER_READ == 0 and not (steps.candidates.scores > limit).any():
            break
    if not (peaks <= _SAFE_PEAK).all():
        return NotImplemented  # torch's orthonormal basis withstands such growth
    converged = steps.candidates.scores.amax(1) <= limit
    return TallSelection(rows, coefficients.data.contiguous(), swaps, converged)


def _try_growth(grow: Kernel, like: Tensor) -> Iterator[Tensor]:
    panel, rows = sample(like, 2, 5, 4, 300), like.new_full((2, 1), -1, dtype=torch.int64)
    inverse = identity(5, 5, like).repeat(2, 1, 1, 1)
    yield grow(panel, panel.square().sum((1, 2)), inverse, rows, Goal(0.0, 0, 6))


@kernel(_try_growth)
def rect_maxvol_(
    panel: Tensor, lengths: Tensor, gram_inverse: Tensor, rows: Tensor, goal: Goal
) -> Any:
    batch, k, _, _ = panel.shape
    if k > MAX_COLUMNS or not is_addressable(panel):
        return NotImplemented
    w, lengths = (
        matrix(panel.permute(0, 3, 1, 2)),
        lengths.clone(memory_format=torch.contiguous_format),
    )
    steps, limit = _Steps(w, k), panel.new_full((), squared_limit(goal.tau, panel))
    steps.shared_rows.data.copy_(gram_inverse)
    bounds, taken = (limit, reliable_length(lengths), (rows >= 0).sum(1)), [rows]
    for first in range(-1, goal.max_rows, _STEPS_PER_READ):
        added = rows.new_full((_STEPS_PER_READ, batch), -1)
        for step, slot in enumerate(added, first):
            steps.run(
                "append_step", (w, lengths), *bounds, slot, step, goal.min_rows, goal.max_rows
            )
        taken.append(added.T)
        if (added[-1] < 0).all():
            break
    return trimmed(torch.cat(taken, 1))
