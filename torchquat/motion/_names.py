"""The 17 major joints of the skeletons that we know by their names."""

import re
from collections.abc import Sequence


def _both_sides(left: str, right: str, *parts: str) -> list[str]:
    return [side + part for side in (left, right) for part in parts]


_LIMBS = _both_sides("left", "right", "upleg", "leg", "foot", "arm", "forearm", "hand")
_SKELETONS = {
    "Mixamo": ["hips", "spine", "spine2", "neck", "head", *_LIMBS],
    # Here Neck sits on Spine1, so Neck1 is the neck that moves.
    "CMU, 31 joints": ["hips", "spine", "spine1", "neck1", "head", *_LIMBS],
    "CMU, 43 joints": [
        *("hip", "abdomen", "chest", "neck", "head"),
        *_both_sides("l", "r", "thigh", "shin", "foot", "shldr", "forearm", "hand"),
    ],
}
_RIG_PREFIX = re.compile(r"^(.*[:|]|mixamorig\d*_?)")


def recognize(joint_names: Sequence[str]) -> tuple[str, list[int]] | None:
    """The skeleton's name and its major joints, in file order."""
    names = [_RIG_PREFIX.sub("", name.lower()) for name in joint_names]
    for skeleton, wanted in _SKELETONS.items():
        if all(names.count(name) == 1 for name in wanted):
            return skeleton, sorted(map(names.index, wanted))
    return None


def major_joints(joint_names: Sequence[str]) -> list[int] | None:
    """Find the 17 major joints of a human skeleton by their names, and return their indices.

    They are the hips, two spine joints, the neck, the head, and three joints of each limb. The
    function knows the names that the CMU database and Mixamo use. For any other skeleton it returns
    None, and you can try ``humanoid_joints`` instead.

    >>> tq.motion.major_joints(["base", "tip"]) is None
    True
    """
    found = recognize(joint_names)
    return None if found is None else found[1]
