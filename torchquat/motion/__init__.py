"""Pick the keyframes of a motion capture clip: the frames whose movements represent the rest.

A joint's position (x, y, z) is treated as the quaternion x i + y j + z k. The changes from frame to
frame then form a quaternion matrix, and RectMaxVol selects rows of it.
"""

from ._humanoids import humanoid_joints
from ._keyframes import (
    Keyframes,
    difference_matrix,
    keyframes,
    reconstruction_error,
    rest_pose_frames,
)
from ._names import major_joints

__all__ = [
    "Keyframes",
    "difference_matrix",
    "humanoid_joints",
    "keyframes",
    "major_joints",
    "reconstruction_error",
    "rest_pose_frames",
]
