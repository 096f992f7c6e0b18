import numpy as np
import pytest
import torch

import torchquat as tq
from tests.clips import mixamo_clip
from tests.motion.skeletons import HUMANOIDS, OTHERS, animated
from tests.reference import array, distance, moduli, phi
from tests.samples import ROOT, data_files, randn


@pytest.fixture
def clip(tmp_path):
    (tmp_path / "clip.bvh").write_text(mixamo_clip())
    return tq.io.read_bvh(tmp_path / "clip.bvh")


def test_the_matrix_holds_frame_differences():
    positions = torch.randn(2, 6, 4, 3, dtype=torch.float64)
    expected = np.pad(np.diff(positions, axis=1), [(0, 0)] * 3 + [(1, 0)])
    np.testing.assert_array_equal(array(tq.motion.difference_matrix(positions)), expected)


def test_the_error_is_the_papers_least_squares_on_phi():
    A, rows = randn(30, 8), [3, 9, 20]
    X = phi(A)
    C = X[rows + [row + 30 for row in rows]]
    expected = distance(np.linalg.lstsq(C.T, X.T, rcond=None)[0].T @ C, X)
    assert tq.motion.reconstruction_error(A, [*rows, -1]).item() == pytest.approx(expected)
    assert expected > 0.5 and tq.motion.reconstruction_error(A, range(12)) < 1e-14


def test_keyframes_by_tau_bound_every_other_change(clip):
    positions = clip.positions[1:, tq.motion.major_joints(clip.joint_names)]
    A, found = tq.motion.difference_matrix(positions), tq.motion.keyframes(positions, tau=0.9)
    lengths = np.linalg.norm(moduli(phi(A) @ np.linalg.pinv(phi(A[found.frames]))), axis=1)
    assert found.rank == 17 and (found.frames.diff() > 0).all()
    assert np.delete(lengths, found.frames).max() <= 0.9


def test_keyframes_by_count_on_both_sides_of_the_rank(clip):
    results = [tq.motion.keyframes(clip.positions[1:], count=count) for count in (1, 5, 12, 40)]
    assert [len(set(result.frames.tolist())) for result in results] == [1, 5, 12, 40]
    assert (np.diff([result.error for result in results]) < 0).all()
    with pytest.raises(ValueError, match="count must be from 1 to 119"):
        tq.motion.keyframes(clip.positions, count=120)


def test_rigid_still_and_short_clips_are_ordinary(clip):
    path = clip.positions[1:, :1]
    rigid = tq.motion.keyframes(path + 100 * torch.randn(17, 3, dtype=torch.float64))
    assert rigid.rank == 1 and rigid.error < 1e-12 and len(rigid.frames) == 1
    assert tq.motion.keyframes(torch.ones(9, 17, 3), count=3).frames.tolist() == [0, 1, 2]
    assert tq.motion.keyframes(clip.positions[1:5]).frames.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="at least 2 frames"):
        tq.motion.keyframes(path[:1])


def test_rest_pose_and_major_joints(clip):
    assert [tq.motion.rest_pose_frames(clip.positions[start:]) for start in (0, 1)] == [1, 0]
    blended = clip.positions.clone()
    blended[1:3] = blended[1:3].lerp(blended[0], torch.tensor([0.4, 0.15]).double()[:, None, None])
    assert tq.motion.rest_pose_frames(blended) == 3
    moves_then_rests = torch.cat((clip.positions[1:20], clip.positions[19].expand(99, -1, -1)))
    assert tq.motion.rest_pose_frames(moves_then_rests) == 0
    left_out = set(range(22)) - set(tq.motion.major_joints(clip.joint_names))
    assert {clip.joint_names[j].split(":")[1] for j in left_out} == {
        "Spine1",
        "LeftShoulder",
        "RightShoulder",
        "LeftToeBase",
        "RightToeBase",
    }


@pytest.mark.parametrize("frames", [2, 4, 8, 15, 30])
@pytest.mark.parametrize("is_eased", [False, True])
def test_a_first_pose_that_is_blended_in_slowly(clip, frames, is_eased):
    motion, share = clip.positions[1:].clone(), torch.arange(frames).double() / frames
    share = share**2 * (3 - 2 * share) if is_eased else share
    motion[:frames] = (motion[0] + 400).lerp(motion[:frames], share[:, None, None])
    found, steps = tq.motion.rest_pose_frames(motion), motion.diff(dim=0).flatten(1).norm(dim=1)
    # The last steps of an eased blend are as short as the motion's own.
    assert found == frames or (is_eased and found < frames)
    assert steps[found:].max() <= 2 * steps[frames:].max()


def test_a_fast_opening_that_is_no_blend(clip):
    glitch, then_jitter = clip.positions[1:].clone(), clip.positions[1:].clone()
    glitch[4] += 100
    then_jitter[8:] = then_jitter[8] + 1e-3 * torch.randn_like(then_jitter[8:])
    cut = torch.cat((clip.positions[1:7] + 100, clip.positions[7:]))
    assert [tq.motion.rest_pose_frames(motion) for motion in (glitch, then_jitter, cut)] == [0] * 3


def test_the_cmu_clips_are_recognized():
    for clip in map(tq.io.read_bvh, data_files("mocap", "*.bvh")):
        assert len(tq.motion.major_joints(clip.joint_names)) == 17
        first = tq.motion.rest_pose_frames(clip.positions)
        # The 43-joint conversions smooth the added pose into the motion.
        assert first == 1 if len(clip.joint_names) == 31 else 5 <= first <= 8
        assert tq.motion.rest_pose_frames(clip.positions[first:]) == 0


@pytest.mark.parametrize("swing", [0, 25])
@pytest.mark.parametrize("layout", HUMANOIDS.values(), ids=HUMANOIDS)
def test_the_major_joints_of_any_humanoid(layout, swing):
    for seed, unit in enumerate((1, 0.01, 1000)):
        names, parents, positions = animated(layout, swing, seed=seed)
        found = tq.motion.humanoid_joints(unit * positions, parents)
        assert found == sorted(set(found)) and 15 <= len(found) <= 17
        assert {names[j] for j in found if names[j][0] != "?"} == {n for n in names if n[0] == "*"}


@pytest.mark.parametrize("layout", OTHERS.values(), ids=OTHERS)
def test_other_skeletons_have_no_major_joints(layout):
    for swing in (0, 25):
        _, parents, positions = animated(layout, swing)
        assert tq.motion.humanoid_joints(positions, parents) is None


def test_two_actors_a_point_and_bad_parents():
    _, parents, positions = animated(HUMANOIDS["Xsens"])
    second = [-1] + [parent + len(parents) for parent in parents[1:]]
    both = torch.cat((positions, positions + 200), 1)
    assert tq.motion.humanoid_joints(both, parents + second) is None
    assert tq.motion.humanoid_joints(0 * positions, parents) is None
    for wrong in (parents[1:], parents[::-1]):
        with pytest.raises(ValueError, match="parents must"):
            tq.motion.humanoid_joints(positions, wrong)


def test_shape_and_names_agree_on_real_skeletons():
    for path in (ROOT / "examples/walk_jump_wave.bvh", *data_files("mocap", "*.bvh")[:3]):
        clip = tq.io.read_bvh(path)
        by_shape = tq.motion.humanoid_joints(clip.positions, clip.parents)
        differing = set(by_shape) ^ set(tq.motion.major_joints(clip.joint_names))
        assert {clip.joint_names[j] for j in differing} <= {"mixamorig:Spine", "mixamorig:Spine1"}
