"""Skeletons after the layouts of common rigs, in centimetres, with made-up motion.

A line is a joint: its name, its parent's, and its place in the rest pose. ``*`` marks the major
joints, ``?`` those that may stand for one, and ``~`` those that only twist. A name that ends in L
has a mirror image.
"""

import numpy as np
import torch
from scipy.spatial.transform import Rotation


def _fingers(wrist, x, y):
    return "".join(
        f"f{f}{k}L {f'f{f}{k - 1}L' if k else wrist} {x + 9 + 3 * k - abs(f - 2)} {y} {2 * f - 4};"
        for f in range(5)
        for k in range(3)
    )


_LEGS = "*hipL hips 9 92 0; *kneeL hipL 9 50 1; *ankleL kneeL 9 8 0;"
_ARMS = "*armL collarL 18 143 0; *elbowL armL 46 143 0; *wristL elbowL 71 143 0;"
_TRUNK = "?waist hips 0 110 0; *chest waist 0 128 0; collarL chest 4 143 0;"
_HEAD = "?neck chest 0 149 0; *head neck 0 159 0;"
_PLAIN = _LEGS + _TRUNK + _ARMS + _HEAD

HUMANOIDS = {
    "BioVision": "*hips - 0 95 0;" + _PLAIN,
    "fifteen joints": f"*hips - 0 95 0; {_LEGS} *chest hips 0 135 0; *head chest 0 165 0;"
    + _ARMS.replace("collarL", "chest"),
    "Xsens": f"""*hips - 0 93 0; {_LEGS} toeL ankleL 9 1 16; ?c1 hips 0 103 0; ?c2 c1 0 114 0;
        ?c3 c2 0 124 0; *chest c3 0 134 0; collarL chest 3 143 0; {_ARMS} {_HEAD}""",
    "SMPL": """*hips - 0 93 0; *hipL hips 7 84 -1; *kneeL hipL 10 46 -1; *ankleL kneeL 9 6 -5;
        toeL ankleL 12 1 7; ?s1 hips 0 104 -3; ?s2 s1 0 118 -2; *chest s2 0 123 0;
        ?neck chest 0 145 -4; *head neck 0 151 1; collarL chest 8 135 -3; *armL collarL 17 138 -4;
        *elbowL armL 43 137 -7; *wristL elbowL 68 138 -7; handL wristL 76 137 -8;""",
    "Bandai Namco": f"root - 0 0 0; *hips root 0 95 0; {_PLAIN} toeL ankleL 9 2 11;",
    "MakeHuman": """*hips - 0 92 -7; pelvisL hips 0 92 -7; *hipL pelvisL 11 89 1;
        ~thighL hipL 12 80 1; *kneeL thighL 14 49 3; ~shinL kneeL 16 28 1; *ankleL shinL 18 7 0;
        t1L ankleL 16 1 13; t2L ankleL 19 1 13; t3L ankleL 21 1 12; ?s5 hips 0 93 0; ?s4 s5 0 99 -2;
        ?s3 s4 0 105 0; ?s2 s3 0 114 -1; breastL s2 6 126 12; *chest s2 0 129 -3;
        collarL chest 2 138 6; bladeL collarL 11 141 2; *armL bladeL 17 138 1;
        ~upperL armL 24 138 1; *elbowL upperL 41 138 0; ~foreL elbowL 52 138 1;
        *wristL foreL 63 138 2; ?n1 chest 0 144 0; ?n2 n1 0 148 2; ?n3 n2 0 151 3;
        *head n3 0 155 2; jaw head 0 153 5; tongue jaw 0 151 9; eyeL head 3 159 11;"""
    + _fingers("wristL", 63, 138),
    "a game's, with targets and twist leaves": f"""root - 0 0 0; *hips root 0 95 0; {_PLAIN}
        t1L armL 27 143 0; t2L armL 36 143 0; t3L elbowL 58 143 0; t4L hipL 9 70 0;
        crown head 0 180 0; feet root 0 0 0; footTargetL feet 9 8 0; hands root 0 0 0;
        gun hands -71 143 0; handTargetL gun 71 143 0; prop - 50 0 50;"""
    + _fingers("wristL", 71, 143),
    "two twists in each segment": f"""*hips - 0 95 0; {_LEGS} {_TRUNK} {_HEAD}
        *armL collarL 18 143 0; ~u1L armL 27 143 0; ~u2L u1L 37 143 0; *elbowL u2L 46 143 0;
        ~l1L elbowL 54 143 0; ~l2L l1L 63 143 0; *wristL l2L 71 143 0; ~fingerL wristL 81 143 0;""",
    "thighs on the spine, collars on the neck": f"""centre - 0 93 0; pelvis centre 0 93 0;
        *hips pelvis 0 102 0; {_LEGS} ?s1 hips 0 118 0; ?s2 s1 0 133 0; *neck s2 0 148 0;
        collarL neck 3 146 0; {_ARMS} *head neck 0 157 0; nub head 0 178 0;""",
    "a pelvis below the root": f"""?root - 0 100 0; *hips root 0 98 0; ?waist root 0 112 0;
        *chest waist 0 128 0; collarL chest 4 143 0; {_LEGS} {_ARMS} {_HEAD}""",
    "rooted at the chest": f"""*chest - 0 140 0; ?waist chest 0 115 0; *hips waist 0 95 0;
        collarL chest 4 143 0; {_LEGS} {_ARMS} {_HEAD}""",
    "tail, skirt and plaits": f"""*hips - 0 95 0; {_PLAIN} t1 hips 0 92 -12; t2 t1 0 85 -35;
        t3 t2 0 75 -58; s1L hips 15 95 5; s2L s1L 20 78 8; s3L s2L 25 60 10;
        p1L head 9 170 -5; p2L p1L 15 135 -9; p3L p2L 18 100 -12;""",
}
OTHERS = {
    "dog": """hips - 0 50 0; hipL hips 6 47 0; kneeL hipL 6 30 5; hockL kneeL 6 14 -5;
        pawL hockL 6 2 -3; spine hips 0 52 22; chest spine 0 51 45; bladeL chest 5 52 46;
        armL bladeL 7 40 52; elbowL armL 7 26 46; wristL elbowL 7 9 47; neck chest 0 57 56;
        head neck 0 66 66; t1 hips 0 51 -8; t2 t1 0 48 -20; t3 t2 0 43 -32;""",
    "hand": "wrist - 0 0 0;" + _fingers("wrist", 0, 0).replace("L", ""),
    "insect": "s0 - 0 9 0; s1 s0 0 9 7; s2 s1 0 9 14; head s2 0 9 18;"
    + "".join(
        f"a{s}L s{s} 2 9 {7 * s}; b{s}L a{s}L 9 13 {7 * s}; c{s}L b{s}L 13 5 {7 * s};"
        for s in range(3)
    ),
    "upper body": "hips - 0 95 0;" + _TRUNK + _ARMS + _HEAD + _fingers("wristL", 71, 143),
    "snake": "s0 - 0 0 0;" + "".join(f"s{k + 1} s{k} {k + 1} 0 0;" for k in range(30)),
}


def animated(layout, swing=20, frames=12, seed=0):
    """Names with their marks, parents, and positions, with turns of about ``swing`` degrees."""
    joints = {}
    for line in filter(str.strip, layout.split(";")):
        name, parent, *place = line.split()
        joints[name] = parent, np.array(place, float)
        if name.endswith("L"):
            joints[name[:-1] + "R"] = parent.replace("L", "R"), joints[name][1] * [-1, 1, 1]
    rng, bare = np.random.default_rng(seed), [name.lstrip("*?~") for name in joints]
    parents = [-1 if parent == "-" else bare.index(parent) for parent, _ in joints.values()]
    rest = np.array([place for _, place in joints.values()])
    turns = [Rotation.random(frames, random_state=seed)] * (len(bare) + 1)
    positions = np.zeros((frames, len(bare) + 1, 3))
    for joint, (name, parent) in enumerate(zip(joints, parents, strict=True)):
        offset = rest[joint] - (rest[parent] if parent >= 0 else 0)
        offset = offset * rng.uniform(0.97, 1.03)  # no actor is symmetric
        positions[:, joint] = positions[:, parent] + turns[parent].apply(offset)
        angles = rng.normal(size=(frames, 3)) * swing / 3**0.5 * (name[0] != "~")
        turns[joint] = turns[parent] * Rotation.from_rotvec(angles, degrees=True)
    return list(joints), parents, torch.from_numpy(positions[:, :-1])
