import itertools
import re
import warnings

import bvhio
import numpy as np
import pybvh
import pytest
import torch
from scipy.spatial.transform import Rotation

import torchquat as tq
from tests.clips import POSITIONS, ROTATIONS, bvh_text
from tests.io.mutation import mutations
from tests.samples import ROOT, data_files

ARM = (ROOT / "tests/fixtures/arm.bvh").read_text()
# Worked out on paper from the fixture's right angles.
ARM_POSITIONS = [
    [[0, 0, 0], [2, 0, 0], [2, 1.5, 0]],
    [[1, 2, 3], [1, 4, 3], [-0.5, 4, 3]],
    [[0, 0, -0.25], [0, 2, -0.25], [0, 3.5, -0.25]],
]
PARENTS = [-1, 0, 1, 0, 3, 4]


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8"):
        (tmp_path / "clip.bvh").write_bytes(
            text if isinstance(text, bytes) else text.encode(encoding)
        )
        return tq.io.read_bvh(tmp_path / "clip.bvh")

    return read_text


def random_clip(channels):
    rng = np.random.default_rng(0)
    motion = rng.uniform(-170, 170, (4, sum(map(len, channels))))
    return bvh_text("abcdef", PARENTS, rng.normal(size=(6, 3)), channels, motion)


def by_pybvh(path):
    return pybvh.read_bvh_file(path).joint_positions()


def by_bvhio(path, frames):
    root = bvhio.readAsHierarchy(str(path))
    poses = (root.loadPose(frame).layout() for frame in frames)
    return np.array([[list(joint.PositionWorld) for joint, _, _ in pose] for pose in poses])


@pytest.mark.filterwarnings("ignore")
def test_every_rotation_order_matches_pybvh(read, tmp_path):
    orders = [list(order) for order in itertools.permutations(ROTATIONS)]
    for first in range(6):
        channels = orders[first:] + orders[:first]
        clip = read(random_clip([POSITIONS + channels[0], *channels[1:]]))
        np.testing.assert_allclose(clip.positions, by_pybvh(tmp_path / "clip.bvh"), atol=1e-10)
    assert clip.parents == PARENTS


def test_mixed_channels_match_bvhio(read, tmp_path):
    channels = [
        ROTATIONS + POSITIONS,
        POSITIONS + ROTATIONS[::-1],
        ROTATIONS,
        [],
        POSITIONS[::-1],
        ROTATIONS,
    ]
    clip = read(random_clip(channels))
    np.testing.assert_allclose(clip.positions, by_bvhio(tmp_path / "clip.bvh", range(4)), atol=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_real_clips_match_pybvh():
    for path in data_files("mocap", "*.bvh")[1:3]:
        np.testing.assert_allclose(tq.io.read_bvh(path).positions, by_pybvh(path), atol=1e-9)


SPELLINGS = {
    "as it is": ARM,
    "lower case": ARM.lower(),
    "upper case": ARM.upper(),
    "brace on the name's line": re.sub(r"\n\s*\{", " {", ARM),
    "brace against the name": re.sub(r"\n\s*\{", "{", ARM),
    "braces and offsets on one line": re.sub(r"\s*\n\s*(\{|\}|OFFSET)", r" \1", ARM),
    "tabs": ARM.replace(" ", "\t"),
    "no-break spaces": ARM.replace(" ", "\xa0"),
    "CRLF": ARM.replace("\n", "\r\n"),
    "CR": ARM.replace("\n", "\r"),
    "blank lines and trailing spaces": "\n" + ARM.replace("\n", " \n\n"),
    "exponents and signs": ARM.replace("90.0", "9E+1")
    .replace("1.5", "+15e-1")
    .replace("0.04", ".04"),
    "no final newline": ARM.rstrip(),
    "end-of-file mark": ARM + "\x1a",
    "tight and loose colons": ARM.replace("Frames: ", "Frames:").replace("Time:", "Time :"),
    "end-of-file mark on a line": ARM + "\x1a\r\n",
    "end-of-file mark after a number": ARM.rstrip() + "\x1a\x1a\0\0",
    "six numbers after OFFSET": re.sub(r"(OFFSET.*)", r"\1 0 0.0 -0", ARM),
    "comments on lines": "# ROOT {\n" + ARM.replace("\n", "\n  // a } /*\n; b\n#c\n"),
    "comments after words": ARM.replace("\n", " # 1 2 {\n"),
    "comments against numbers": re.sub(r"(\d)\n", r"\1// 1\n", ARM),
    "comments after braces": re.sub(r"\n\s*\{", " {# a", ARM),
    "block comments": "/* a\nROOT */" + ARM.replace("CHANNELS", "/**/ /* } */CHANNELS"),
    **{
        f"End Site{rest}": re.sub(r"End Site[^}]*\}", f"End Site{rest}", ARM)
        for rest in ("", " {}", " { }", "\n{\n}", "\n{\nOFFSET\n}")
    },
    "a named end": ARM.replace("End Site", "End Wrist_tip"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_what_exporters_write(read, text):
    clip = read(text)
    np.testing.assert_allclose(clip.positions, ARM_POSITIONS, atol=1e-12)
    assert [name.title() for name in clip.joint_names] == [
        "Base",
        "Elbow",
        "Wrist",
    ] and clip.frame_time == 0.04


@pytest.mark.parametrize(
    "name",
    [
        "Rig 01 Neck",
        "rig:Hips",
        "arm.L",
        "Épaule 左",
        "Head End",
        "End Site",
        "MOTION",
        "Wrist",
        "a{1}",
        "Box #1",
        "rig/arm#2",
    ],
)
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_names_and_encodings(read, name, encoding):
    clip = read(ARM.replace("Elbow", name), encoding)
    assert clip.joint_names == ["Base", name, "Wrist"]
    np.testing.assert_allclose(clip.positions, ARM_POSITIONS, atol=1e-12)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *(("cp1252", name) for name in ("Épaule", "Côté", "Höger_Armbåge", "muñeca")),
        # The second bytes of ボ, マ and 表 are those of the braces and of the backslash.
        *(("cp932", name) for name in ("左ひじ", "右足首", "頭", "ボーン", "ダルマ", "表情_肩ボ")),
    ],
)
def test_a_legacy_code_page_is_read_with_a_notice(read, encoding, name, ending):
    rows = ARM.splitlines(keepends=True)[-1] * 500  # which mustn't outweigh the name
    text = (ARM.replace("Elbow", name).replace("Frames: 3", "Frames: 503") + rows).replace(
        "\n", ending
    )
    with pytest.warns(tq.io.Notice, match="not Unicode, so joint names are read as"):
        clip = read(text, encoding)
    assert clip.joint_names == ["Base", name, "Wrist"]
    np.testing.assert_allclose(clip.positions[:3], ARM_POSITIONS, atol=1e-12)


def test_a_brace_that_touches_a_name_opens_the_joint(read):
    clip = read(re.sub(r"Elbow\s*\{", "Côté{", ARM))
    assert clip.joint_names == ["Base", "Côté", "Wrist"]
    with pytest.raises(tq.io.FormatError, match=r"unexpected '\{'"):
        read(ARM.replace("Elbow", "Côté {"))


def test_two_roots_and_a_joint_without_channels(read):
    clip = read(ARM.replace("MOTION", "ROOT Prop\n{\nOFFSET 7 8 9\n}\nMOTION"))
    assert clip.parents == [-1, 0, 1, -1] and clip.positions[:, 3].tolist() == [[7, 8, 9]] * 3


@pytest.mark.parametrize("declared", [0, 2, 10**15])
def test_a_wrong_frame_count_gets_a_notice_and_the_rows_are_used(read, declared):
    with pytest.warns(tq.io.Notice, match=f"Frames says {declared}, but there are 3 rows"):
        assert len(read(ARM.replace("Frames: 3", f"Frames: {declared}")).positions) == 3


def test_a_rotation_after_an_offset_gets_a_notice(read):
    with pytest.warns(tq.io.Notice, match="last three are ignored"):
        clip = read(ARM.replace("1.5 0.0", "1.5 0.0 0 90 0"))
    np.testing.assert_allclose(clip.positions, ARM_POSITIONS, atol=1e-12)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("declared", [4, 9])
def test_a_recording_that_stops_anywhere_in_its_last_row(read, encoding, declared):
    text = random_clip([POSITIONS + ROTATIONS, *[[]] * 5])
    whole, last_row = read(text).positions, len(text.splitlines()[-1].encode(encoding))
    data = text.replace("Frames: 4", f"Frames: {declared}").rstrip().encode(encoding)
    for lost in range(1, last_row - 3):
        with pytest.warns(tq.io.Notice) as notices:
            assert torch.equal(read(data[:-lost]).positions, whole[:3])
        assert "the last row is cut short" in str(notices[0].message)


def test_scales_act_on_the_descendants(read):
    rng, scales = np.random.default_rng(0), ["Xscale", "Yscale", "Zscale"]
    values = rng.uniform(0.5, 2, (6, 3, 3)).round(3) * [[1], [90], [1]]
    channels = [POSITIONS + ROTATIONS + scales] * 6
    clip = read(bvh_text("abcdef", PARENTS, np.ones((6, 3)), channels, [values.flatten()]))
    world = {-1: np.eye(4)}
    for joint, (shift, angles, scale) in enumerate(values):
        local = np.eye(4)
        local[:3, :3] = Rotation.from_euler("ZXY", angles, degrees=True).as_matrix() * scale
        local[:3, 3] = shift
        world[joint] = world[PARENTS[joint]] @ local
        np.testing.assert_allclose(clip.positions[0, joint], world[joint][:3, 3], atol=1e-12)
    with pytest.raises(tq.io.FormatError, match="overflow"):
        read(bvh_text("abcdef", PARENTS, np.ones((6, 3)), [scales] * 6, [[1e99] * 18]))


def test_frames_that_no_rows_vouch_for_take_no_memory(read):
    clip = read("HIERARCHY\nROOT r\n{\nOFFSET 1 2 3\n}\nMOTION\nFrames: 9999999\nFrame Time: 1")
    assert clip.positions[9_999_998].tolist() == [[1, 2, 3]]
    assert clip.positions.untyped_storage().nbytes() == 24


LINK = "JOINT a\n{\nOFFSET 0 0 0\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ARM.replace("1.0 2.0 ", "1.0 "), "line 25: the row has 11 values, but there are 12"),
        (ARM.replace("1.0 2.0 ", "1.0 2.0 2.5 "), "line 25: the row has 13 values"),
        (ARM.replace("\n", "\r\n\r\n").replace("5.0", "five"), "line 51: .*not 'five'"),
        (ARM.replace("5.0", "nan"), "line 26: .*not 'nan'"),
        (ARM.replace("5.0", "1e999"), "line 26: .*too large"),
        (ARM.replace("5.0", "5,0"), "line 26: .*not a comma"),
        (ARM.replace("1.5", "x"), "line 12: an OFFSET must be a number"),
        (ARM.replace("Xposition", "Xshear"), "line 5: .*'Xshear'"),
        (ARM.replace("7.0", "-1.#IND"), "line 26: .*not '-1.#IND'"),
        (ARM.replace("1.5 0.0", "1.5 0.0 1"), "an OFFSET must be a number"),
        ("/* " + ARM, "ends where '\\*/'"),
        (ARM[: ARM.index("0.0\n1.0")], "line 24: the row has 11 values"),
        (ARM.replace("CHANNELS 6", "CHANNELS 3"), "line 5: unexpected 'Zrotation'"),
        (ARM.replace("}\nMOTION", "MOTION"), "is a '}' missing"),
        (ARM.replace("Frame Time: 0.04\n", ""), "line 23: expected 'Frame Time:'"),
        (ARM[:200], "the file ends"),
        ("", "ends where HIERARCHY"),
        (b"\x89PNG\r\n", "not a BVH file"),
        ("HIERARCHY\nROOT r\n{\n" + LINK * 600, "nested deeper than the limit"),
        ("HIERARCHY\nROOT r\n{\n" + (LINK + "}\n") * 10_001, "limit of 10,000 joints"),
        (
            "HIERARCHY\nROOT r\n{\nOFFSET 0 0 0\n}\nMOTION\nFrames: 9999999999\nFrame Time: 1",
            "above the limit",
        ),
    ],
    ids=range(21),
)
def test_errors_name_the_line(read, text, message):
    with pytest.raises(tq.io.FormatError, match=f"clip.bvh.*{message}"):
        read(text)


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.bvh", "wb") as file:
        file.truncate(2**29 + 1)
    with pytest.raises(tq.io.FormatError, match="512 MiB"):
        tq.io.read_bvh(tmp_path / "huge.bvh")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_mutants_are_read_or_refused(read, encoding):
    tokens = (
        b"{",
        b"}",
        b"\n",
        b" JOINT ",
        b" End Site ",
        b" MOTION ",
        b"9" * 400,
        b"e99",
        b"-",
        b" CHANNELS 0 ",
        b"#",
        b"/*",
        b" Xscale ",
        b"\x1a",
    )
    accepted = 0
    for mutant in mutations(ARM.encode(encoding), 1500, tokens):
        try:
            with warnings.catch_warnings(action="ignore", category=tq.io.Notice):
                clip = read(mutant)
        except tq.io.FormatError as error:
            assert "\n" not in str(error)
        else:
            accepted += 1
            assert clip.positions.untyped_storage().nbytes() < 2**12
            assert clip.positions.isfinite().all() and clip.positions.shape[1:] == (
                len(clip.joint_names),
                3,
            )
    assert 10 < accepted < 1000


def test_position_channels_that_stay_zero_leave_the_offset(read):
    offsets = [[5, 5, 5], [10, 0, 0], [0, 10, 0], [0, 0, 0], [7, 0, 0]]
    motion = np.zeros((3, 5, 6))
    motion[..., 3:] = np.random.default_rng(0).uniform(-90, 90, (3, 5, 3))
    motion[1, 4, 1] = 2  # a joint that does move is at zero where its channels say so
    channels = [POSITIONS[::-1] + ROTATIONS] * 5
    with pytest.warns(tq.io.Notice, match="joint 'b' and 1 more are zero in every frame"):
        clip = read(bvh_text("abcde", range(-1, 4), offsets, channels, motion.reshape(3, -1)))
    lengths = [[10, 10, 0, 0], [10, 10, 0, 2], [10, 10, 0, 0]]
    np.testing.assert_allclose(clip.positions.diff(dim=1).norm(dim=2), lengths, atol=1e-12)
    assert not clip.positions[:, 0].any()
