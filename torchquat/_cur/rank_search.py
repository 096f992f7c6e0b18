"""The search for a rank that reaches a target, in any measure of quality."""

import functools
import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from .._kernels.algebra.scaling import divide_or_zero, unscaled_norm
from .._kernels.runtime.operators import without_autograd
from .._kernels.skeleton.cores import skeleton
from .._selection.registry import Chooser
from .growth import GrowingCross, GrowingProjection, Residual

_FIRST_BLOCK = 16
_CHEAP = 100  # below this rank every one is tried that could be the least
_CLOSE = 0.25  # dB above the target, from which a lower rank is worth another pass
_JUMP = 5.0  # dB above it, as past the matrix's own rank, from which every rank counts


class Measure(Protocol):
    """The quality of an approximation in dB. Ranks are compared on every ``step``-th row."""

    step: int

    def predict(self, residual: Residual, step: int) -> float:
        """From every ``step``-th row of the residual."""

    def confirm(self, rows: Tensor, cols: Tensor) -> float:
        """Of the result that the user would get, which is costly."""


def decibels(relative_error: float) -> float:
    return -20 * math.log10(relative_error) if relative_error else math.inf


class FrobeniusError:
    """The largest relative error in a batch, of a skeleton that is computed in ``dtype``."""

    step = 1

    def __init__(self, a: Tensor, core: str, dtype: torch.dtype) -> None:
        self._a, self._core, self._dtype, self._sizes = a, core, dtype, unscaled_norm(a)

    def _quality(self, errors: Tensor) -> float:
        return decibels(float(divide_or_zero(errors, self._sizes).max()))

    def predict(self, residual: Residual, step: int) -> float:
        parts = (unscaled_norm(x) for _, x in residual.negated_strips())
        return self._quality(functools.reduce(torch.hypot, parts))

    def confirm(self, rows: Tensor, cols: Tensor) -> float:
        parts = skeleton(self._a.to(self._dtype), rows, cols, self._core)
        difference = parts.rounded(self._a.dtype).product().sub_(self._a)
        return self._quality(unscaled_norm(difference))


class RankSearch:
    """It adds blocks until the target is met, and then bisects within the last block."""

    def __init__(self, a: Tensor, choose: Chooser, core: str, measure: Measure) -> None:
        self._selection = (GrowingCross if core == "cross" else GrowingProjection)(a, choose)
        # The sample of rows is thought to look ``bias`` dB better than the whole.
        self._measure, self._step, self._bias = measure, measure.step, 0.0
        self._predictions: dict[tuple[int, int], float] = {}

    def _predict(self, rank: int, step: int) -> float:
        if (rank, step) not in self._predictions:
            residual = self._selection.residual(rank, step)
            self._predictions[rank, step] = self._measure.predict(residual, step)
        return self._predictions[rank, step]

    def _estimate(self, rank: int) -> float:
        return self._predict(rank, self._step) - self._bias

    def _least_rank(self, too_few: int, last: int, target: float) -> int | None:
        """Bisect on the sample, and check on all rows. None if even ``last`` is too few."""
        found, tolerance = None, 1 if last < _CHEAP else max(1, last // self._selection.resolution)
        while too_few < last and (found is None or self._estimate(last) >= target):
            low, rank = too_few, last
            while rank - low > tolerance:
                middle = (low + rank) // 2
                low, rank = (low, middle) if self._estimate(middle) >= target else (middle, rank)
            reached = self._predict(rank, 1)
            if target <= reached < target + _CLOSE:
                return rank
            self._bias = self._predict(rank, self._step) - reached
            if not math.isfinite(self._bias):  # the sample is exact, and says nothing
                self._step, self._bias = 1, 0
            if reached >= target:
                tolerance = 1 if reached > target + _JUMP else tolerance
                found, last = rank, rank - tolerance
            else:
                too_few = rank
        return found

    @without_autograd
    def reach(
        self, target: float, most: int, progress: Callable[[int, float], None] | None = None
    ) -> tuple[Tensor, Tensor, bool]:
        """At most ``most`` rows and columns, and whether they meet the target.

        ``progress`` gets the rank and the quality after each block.
        """
        rank, count, reached = 0, _FIRST_BLOCK, -math.inf
        too_few, increase = 0, 1
        while True:
            count, before = min(count, most - rank), reached
            self._selection.add(count)
            too_few, rank = max(too_few, rank), rank + count
            reached = self._estimate(rank)
            if progress:
                progress(rank, reached)
            while True:
                found = self._least_rank(too_few, rank, target) if reached >= target else None
                if found is None and rank < most:
                    break
                found = found or most
                rows, cols = self._selection.at(found)
                is_met = self._measure.confirm(rows, cols) >= target
                if is_met or found == most:
                    return rows, cols, is_met
                # The prediction was too good. Longer and longer strides keep such tries few.
                too_few, increase = found + increase * max(1, found // 50) - 1, 4 * increase
            self._bias = self._selection.keep(self._step)
            # The gain for each column falls, so more are needed than the last block suggests.
            gain = (reached - before) / count
            needed = 1.4 * (target - reached) / gain if 0 < gain < math.inf else rank
            count = max(_FIRST_BLOCK, rank // 8, math.ceil(min(max(needed, 0), rank)))
