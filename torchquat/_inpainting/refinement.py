"""Rounds of prediction: overlapping patches vote on each hole, and the next round starts there."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from .kriging import predict
from .patches import REACH, mirrored, square_offsets, squares

# The patches' side and the grid's offset change from round to round, so that their errors differ,
# and the result is the mean of the later rounds.
_SIDES = (8, 7, 9)
_STRIDE = 5
MARGIN = REACH + max(_SIDES)
# The most that the prediction of one patch holds at a time.
_NUMBERS_PER_PATCH = 2**18


def patches_at_once(like: Tensor) -> int:
    """A CPU is fastest on what its cache holds. A GPU gets large blocks, for few launches."""
    if not like.is_cuda:
        return 128 if like.is_cpu else 1024
    room = torch.cuda.get_device_properties(like.device).total_memory // 8
    return min(max(room // (_NUMBERS_PER_PATCH * like.itemsize), 128), 8192)


def _corners(known: Tensor, holes: Tensor, side: int, number: int) -> Tensor:
    """The top left ``(g, 2)`` of this round's patches that hold both known pixels and holes.

    They are sorted by the count of known pixels, so that neighbours solve systems of one size.
    """
    shifts = number % _STRIDE, (3 * number + number // _STRIDE) % _STRIDE
    top, left = (MARGIN - side // 2 - shift for shift in shifts)
    counts, missing = (
        squares(mask[top:-REACH, left:-REACH], side)[::_STRIDE, ::_STRIDE].sum(
            (2, 3), dtype=torch.uint8
        )
        for mask in (known, holes)
    )
    mixed = (counts > 0) & (missing > 0)
    rows, columns = mixed.nonzero()[counts[mixed].argsort(stable=True)].T * _STRIDE
    return torch.stack((rows + top, columns + left), 1)


def refine_(image: Tensor, known: Tensor, rounds: int) -> Iterator[float]:
    """Improve the holes of ``(3, H, W)`` in place, and yield the share of the work that is done."""
    wide_known, wide_holes = (pad(mask, (MARGIN,) * 4) for mask in (known, ~known))
    width, inside = wide_known.shape[1], slice(MARGIN, -MARGIN)
    early, later_sum = 2 * rounds // 5, torch.zeros_like(image)
    block = patches_at_once(image)
    for number in range(rounds):
        side = _SIDES[number % len(_SIDES)]
        windows = squares(mirrored(image, MARGIN), side + 2 * REACH).movedim(0, 2)
        offsets = square_offsets(side, width, image.device)
        sums = image.new_zeros(4, wide_known.numel())
        corners = _corners(wide_known, wide_holes, side, number)
        for start in range(0, len(corners), block):
            y, x = corners[start : start + block].T
            pixels = (y * width + x)[:, None] + offsets
            colours, weights = predict(windows[y - REACH, x - REACH], wide_known.flatten()[pixels])
            votes = torch.cat((colours.movedim(1, 0) * weights, weights[None]))
            sums.index_add_(1, pixels.flatten(), votes.flatten(1))
            yield (number + start / len(corners)) / rounds
        total, weight = sums.view(4, -1, width)[:, inside, inside].split(3)
        torch.where(known | (weight == 0), image, total.div_(weight), out=image)
        if number >= early:
            later_sum += image
    torch.div(later_sum, rounds - early, out=image)
