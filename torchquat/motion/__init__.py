"""Keyframes of motion capture, by RectMaxVol on the matrix of frame differences."""

from ._keyframes import (
    Keyframes,
    difference_matrix,
    keyframes,
    reconstruction_error,
    rest_pose_frames,
)
from ._skeletons import major_joints

__all__ = [
    "Keyframes",
    "difference_matrix",
    "keyframes",
    "major_joints",
    "reconstruction_error",
    "rest_pose_frames",
]
