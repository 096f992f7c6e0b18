"""The matrix of frame differences, its keyframes, and how well they stand for it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import linalg
from .._arguments import integer, nonnegative
from .._kernels.algebra.indices import take_filled_rows
from .._kernels.algebra.scaling import divide_or_zero, norm
from .._kernels.factor.bases import orthonormalize_rows
from .._kernels.factor.pivoting import remove_span_
from .._results import Result
from .._selection.inputs import Matrices, index_tensor
from .._selection.tall import rect_maxvol
from .._tensor import QuaternionTensor
from .._tensor.underivable import has_no_derivative

# The most frames over which a conversion smooths the jump from an added pose, or blends that pose.
_LONGEST_SMOOTHING, _LONGEST_BLEND = 10, 30


def _check_positions(positions: Tensor) -> Tensor:
    if type(positions) is not Tensor or not positions.is_floating_point():
        raise TypeError("positions must be a floating tensor, such as read_bvh(path).positions")
    if positions.ndim < 3 or positions.shape[-1] != 3:
        raise ValueError(
            f"positions must be (..., frames, joints, 3), not {tuple(positions.shape)}"
        )
    return positions


def check_clip(positions: Tensor) -> Tensor:
    if _check_positions(positions).ndim != 3:
        raise ValueError("positions must be one clip (frames, joints, 3), not a batch")
    return positions


def difference_matrix(positions: Tensor) -> QuaternionTensor:
    """Build the quaternion matrix of the changes in position from each frame to the next.

    ``positions`` has the shape ``(..., frames, joints, 3)``, and the result has the shape
    ``(..., frames − 1, joints)``. Row t is the change from frame t to frame t + 1. A change
    (x, y, z) becomes the quaternion x i + y j + z k.

    >>> tq.motion.difference_matrix(torch.tensor([[[0.0, 0, 0]], [[1.0, 2, 3]]]))
    quaternion([[0+1i+2j+3k]])
    """
    if _check_positions(positions).shape[-3] < 2:
        raise ValueError(f"motion needs at least 2 frames, not {positions.shape[-3]}")
    return QuaternionTensor(torch.nn.functional.pad(positions.diff(dim=-3), (1, 0)))


def _frames_of_jump(steps: Tensor) -> int:
    """A first step that stands out, with the steps that smooth it."""
    opening, later = steps[:_LONGEST_SMOOTHING], steps[_LONGEST_SMOOTHING:]
    later = later if len(later) else steps[1:]
    if steps[0] <= 5 * later.quantile(0.9) or steps[0] <= 1.2 * opening[1:].max():
        return 0
    ordinary = later[:_LONGEST_SMOOTHING].max().maximum(later.median())
    return 1 + max((opening > 2 * ordinary).nonzero().flatten().tolist(), default=0)


def _end_of_fast_opening(steps: Tensor, longest: int) -> int:
    """Where an opening that outpaces the clip drops to the clip's pace, or 0."""
    fast, peak = steps[longest:].quantile(0.9), int(steps[:longest].argmax())
    # A blend at a steady pace stops more abruptly than a body can.
    for end in range(longest, 1, -1):
        if steps[:end].min() > max(fast, 2 * steps[end : end + _LONGEST_SMOOTHING].max()):
            return end
    if steps[peak] <= max(5 * fast, 1.5 * steps[longest:].quantile(0.99)):
        return 0
    end = next((end for end in range(peak, longest + 1) if steps[end] <= 2 * fast), 0)
    return end if 2 * int((steps[:end] > fast).sum()) > end else 0  # or it is a glitch


def _frames_of_blend(poses: Tensor, steps: Tensor) -> int:
    """A fast opening that leads straight to the motion."""
    longest = min(_LONGEST_BLEND, len(steps) // 3)
    end = _end_of_fast_opening(steps, longest)
    is_direct = (poses[end] - poses[0]).norm() > 0.7 * steps[:end].sum()
    # If only stillness or jitter follows, the opening is the clip's action.
    reach = torch.linalg.vector_norm(poses[longest:] - poses[longest], dim=1).max()
    return end if is_direct and reach > 3 * steps[longest:].quantile(0.9) > 0 else 0


def rest_pose_frames(positions: Tensor) -> int:
    """Count the frames at the start of a clip that belong to an added rest pose.

    Some exporters put a rest pose, such as a T-pose, before the motion. The count includes the
    frames that only blend this pose into the motion. It is 0 if there is no such pose.

    The function measures the step from each frame to the next, and calls the 90th percentile a fast
    step. It finds a rest pose if the clip opens with a jump of more than 5 fast steps. It also
    finds a direct blend of up to 30 frames. The blend must either reach that speed, or be faster
    than a fast step and end abruptly.

    Args:
        positions: The joint positions of one clip, ``(frames, joints, 3)``.

    >>> walk = torch.arange(20.0).view(20, 1, 1).expand(20, 2, 3)
    >>> tq.motion.rest_pose_frames(torch.cat((walk[:1] - 99, walk)))
    1
    """
    poses = check_clip(positions).flatten(1)
    steps = torch.linalg.vector_norm(poses.diff(dim=0), dim=1)
    if len(steps) < 3:
        return 0
    return max(_frames_of_jump(steps), _frames_of_blend(poses, steps))


@has_no_derivative
def reconstruction_error(A: Tensor, rows: Any) -> Tensor:
    """Compute the relative error that is left when a matrix is rebuilt from some of its rows.

    This is the minimum of ``‖A − W A[rows]‖ / ‖A‖`` over all quaternion weights W, in the Frobenius
    norm. The result has the shape of the batch. It is zero if the selected rows span A, which any n
    independent rows do.

    Args:
        A: A quaternion matrix, or a batch of them, ``(..., m, n)``.
        rows: The indices of the selected rows, ``(..., r)``. Entries of -1 are ignored.

    >>> tq.motion.reconstruction_error(tq.eye(4), [0, 1, 2])
    tensor(0.5000)
    """
    matrices = Matrices(A)
    a = matrices.values[: matrices.batch_shape.numel()]
    rows = index_tensor(rows, "rows", matrices.batch_shape, a.device, None)
    if ((rows < -1) | (rows >= matrices.m)).any():
        raise ValueError(f"rows must be from 0 to {matrices.m - 1}, or -1 for padding")
    residual = a.clone()
    remove_span_(residual, orthonormalize_rows(take_filled_rows(a, rows))[0])
    return matrices.restore(divide_or_zero(norm(residual), norm(a)).flatten())


@dataclass(frozen=True)
class Keyframes(Result):
    """The result of ``keyframes``: the selected frames, and how well they represent the motion.

    Attributes:
        frames: The selected frames in ascending order, int64 ``(r,)``. Frame t stands for the
            change from frame t to frame t + 1.
        error: The ``reconstruction_error`` of the selection.
        rank: The numerical rank of the clip's ``difference_matrix``.

    >>> tq.motion.keyframes(torch.zeros(9, 2, 3))
    Keyframes(frames=tensor([0]), error=tensor(0.), rank=tensor(0))
    """

    frames: Tensor
    error: Tensor
    rank: Tensor


class Motion:
    """One clip's matrix of changes, factored once for any number of selections."""

    def __init__(self, positions: Tensor) -> None:
        self._changes = difference_matrix(check_clip(positions)).detach()
        Matrices(self._changes, "positions")  # refuses NaN and Inf
        self._basis, values, _ = linalg.svd(self._changes, False)
        # Differences lose digits, so rigid joints are dependent only to well above eps.
        self.rank = (values > torch.finfo(values.dtype).eps ** (2 / 3) * values[0]).sum()

    def keyframes(self, tau: float = 1.0, count: int | None = None) -> Keyframes:
        A, tau = self._changes, nonnegative(tau, "tau")
        if count is not None:
            count = integer(count, "count", 1, len(A), "one less than the frames")
        kept = max(1, min(int(self.rank), count or A.shape[1]))
        rows = rect_maxvol(self._basis[:, :kept], tau=tau, min_rows=count, max_rows=count).rows
        return Keyframes(rows.sort().values, reconstruction_error(A, rows), self.rank)


@has_no_derivative
def keyframes(positions: Tensor, *, tau: float = 1.0, count: int | None = None) -> Keyframes:
    """Pick the frames of a clip whose movements best represent all the others.

    A frame's movement is its row of the ``difference_matrix``. RectMaxVol adds frames until every
    other movement is a combination of the selected ones, with weights of norm at most ``tau``.

    Args:
        positions: The joint positions of one clip, ``(frames, joints, 3)``.
        tau: The bound on the norm of the weights. A smaller bound picks more frames.
        count: If given, exactly this many frames are picked, whatever ``tau`` is. If it is below
            the rank of the motion, MaxVol picks them from that many leading singular vectors.

    >>> tq.motion.keyframes(torch.randn(100, 4, 3).cumsum(0), count=6).frames.shape
    torch.Size([6])
    """
    return Motion(positions).keyframes(tau, count)
