"""Finding the best row. NaN never wins, so all threads of a program agree on the result."""

from typing import NamedTuple

import triton
import triton.language as tl


class Best(NamedTuple):
    score: tl.tensor
    place: tl.tensor


@triton.jit
def no_best(like: tl.tensor) -> Best:
    """Each place of a tile keeps its own best, so that warps compare only once in a pass."""
    return Best(tl.full(like.shape, float("-inf"), like.dtype), tl.full(like.shape, 0, tl.int32))


@triton.jit
def running_best(best: Best, scores: tl.tensor, places: tl.tensor) -> Best:
    wins = scores > best.score
    return Best(tl.where(wins, scores, best.score), tl.where(wins, places, best.place))


@triton.jit
def argmax(scores: tl.tensor, places: tl.tensor) -> Best:
    """Of equal scores, the one at the first place."""
    scores = tl.where(scores == scores, scores, float("-inf"))
    top = tl.max(scores)
    return Best(top, tl.min(tl.where(scores == top, places, 2**30)))
