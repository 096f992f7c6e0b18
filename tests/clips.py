"""BVH text made for tests."""

import numpy as np

ROTATIONS = ["Zrotation", "Xrotation", "Yrotation"]
POSITIONS = ["Xposition", "Yposition", "Zposition"]


def bvh_text(names, parents, offsets, channels, motion):
    def node(index):
        children = [node(child) for child, parent in enumerate(parents) if parent == index]
        return "\n".join(
            [
                f"{'JOINT' if index else 'ROOT'} {names[index]}",
                "{",
                "OFFSET {:.6f} {:.6f} {:.6f}".format(*offsets[index]),
                " ".join(["CHANNELS", str(len(channels[index])), *channels[index]]),
                *(children or ["End Site\n{\nOFFSET 0 1 0\n}"]),
                "}",
            ]
        )

    rows = "".join(" ".join(f"{value:.6f}" for value in row) + "\n" for row in motion)
    return f"HIERARCHY\n{node(0)}\nMOTION\nFrames: {len(motion)}\nFrame Time: 0.02\n{rows}"


def mixamo_clip(frames=120, rest_pose=True):
    """A 22-joint figure that sways smoothly."""
    names, parents = ["Hips", "Spine", "Spine1", "Spine2", "Neck", "Head"], [-1, 0, 1, 2, 3, 4]
    for root, parts in (
        (3, ["Shoulder", "Arm", "ForeArm", "Hand"]),
        (0, ["UpLeg", "Leg", "Foot", "ToeBase"]),
    ):
        for side in ("Left", "Right"):
            parents += [root, len(names), len(names) + 1, len(names) + 2]
            names += [side + part for part in parts]
    rng = np.random.default_rng(0)
    rates, phases = rng.uniform(0.02, 0.2, (2, 69))
    motion = 60 + 20 * np.sin(np.arange(frames)[:, None] * rates + 30 * phases)
    motion[0] *= not rest_pose
    channels = [POSITIONS + ROTATIONS] + [ROTATIONS] * 21
    return bvh_text(
        [f"mixamorig:{name}" for name in names], parents, rng.normal(size=(22, 3)), channels, motion
    )
