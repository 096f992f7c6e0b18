"""Pick the frames of BVH motion capture clips whose movements best represent the rest."""

import argparse
from pathlib import Path

from .. import motion
from .._extras import import_extra
from ..io import Clip, read_bvh
from ..io._pictures.writing import format_for
from ..motion._keyframes import Motion
from ..motion._names import recognize
from . import folders, options
from .poses import plot_poses
from .reporting import Progress, Report, escaped, for_each_file

_COUNTS = (1, 2, 3, 4, 6, 8, 10, 12, 14, 16, 24, 32, 48, 64)  # whose errors are shown


def add_arguments(parser: argparse.ArgumentParser) -> None:
    folders.add_inputs(parser, "CLIP.bvh", "BVH clips")
    parser.add_argument(
        "--joints",
        default="auto",
        metavar="WHICH",
        help="the joints to use: major, all, or a comma-separated list of names "
        "(default: the 15 to 17 major joints of a human skeleton, or all joints of any other)",
    )
    size = parser.add_mutually_exclusive_group()
    size.add_argument(
        "--count", type=options.positive_integer, help="pick exactly this many frames"
    )
    size.add_argument(
        "--tau",
        type=options.positive_number,
        default=1.0,
        help="add frames until every other movement is a combination of theirs, with weights of "
        "norm at most TAU; a smaller value picks more frames (default: 1)",
    )
    parser.add_argument(
        "--keep-rest-pose",
        action="store_true",
        help="keep a rest pose that was added at the start of the clip, which is otherwise ignored",
    )
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="PNG",
        help="draw the selected poses in this file; needs the plot extra",
    )
    options.add_json(parser)
    options.add_force(parser)


def _choose_joints(clip: Clip, which: str) -> tuple[list[int], str]:
    """The joints to use, and what to call them."""
    names = clip.joint_names
    if which in ("auto", "major"):
        if known := recognize(names):
            return known[1], f"17 major joints of the skeleton ({known[0]})"
        if major := motion.humanoid_joints(clip.positions, clip.parents):
            return major, f"{len(major)} major joints of the skeleton (a humanoid, by its shape)"
    if which == "major":
        raise ValueError("the skeleton isn't recognized; use --joints all, or name the joints")
    if which in ("auto", "all"):
        why = "" if which == "all" else " (the skeleton isn't recognized)"
        return list(range(len(names))), f"all {len(names)} joints{why}"
    wanted = [name.strip() for name in which.split(",")]
    for name in wanted:
        if name not in names:
            raise ValueError(f"there is no joint {name!r}; the joints are {', '.join(names)}")
    joints = [index for index, name in enumerate(names) if name in wanted]
    return joints, f"{len(joints)} named joints"


def _percent(error: float) -> str:
    return f"{100 * error:.2g}%" if error < 0.1 else f"{error:.0%}"


def _describe(report: Report) -> list[str]:
    count, rank = len(report["frames"]), report["rank"]
    outcome = f"reconstruction error {_percent(report['reconstruction_error'])}"
    picked = f"{count} keyframe{'s' * (count != 1)}"
    lines = [
        f"{report['input']}: {picked} of {report['frame_count']} frames, "
        f"from {report['joint_set']}; rank {rank}, "
        + (outcome if count < rank else "so they span the motion")
    ]
    if errors := report["error_by_count"]:
        lines.append("  --count" + "".join(f" {entry['count']:>5}" for entry in errors))
        lines.append("  error  " + "".join(f" {_percent(entry['error']):>5}" for entry in errors))
    if skipped := report["rest_pose_frames"]:
        blend = f", with the {skipped - 1} that blend it into the motion" if skipped > 1 else ""
        lines.append(f"  frame 0 is an added rest pose: left out{blend} (see --keep-rest-pose)")
    pairs = zip(report["frames"], report["times"], strict=True)
    return lines + [f"  frame {frame:6d} {time:9.3f} s" for frame, time in pairs]


def run(arguments: argparse.Namespace) -> int:
    inputs = folders.find_inputs(arguments, lambda path: path.suffix.lower() == ".bvh", "BVH clip")
    if arguments.plot:
        import_extra("matplotlib", "plot", "--plot")
        format_for(arguments.plot)
        options.check_output(arguments.plot, options.identities(inputs.files), arguments.force)
    drawn: list[tuple[str, Clip, list[int]]] = []

    def pick(path: Path, progress: Progress) -> Report:
        clip = read_bvh(path)
        if len(clip.positions) < 2:
            raise ValueError(f"motion needs at least 2 frames, not {len(clip.positions)}")
        progress(0.5, "selecting")
        joints, joint_set = _choose_joints(clip, arguments.joints)
        first = 0 if arguments.keep_rest_pose else motion.rest_pose_frames(clip.positions)
        changes = Motion(clip.positions[first:, joints])
        found = changes.keyframes(arguments.tau, arguments.count)
        frames = (found.frames + first).tolist()
        if arguments.plot:
            drawn.append((escaped(str(inputs.files[path] / path.name)), clip, frames))
        return {
            "frame_count": len(clip.positions),
            "joint_set": joint_set,
            "joints": [clip.joint_names[joint] for joint in joints],
            "rest_pose_frames": first,
            "frames": frames,
            "times": [round(frame * clip.frame_time, 9) for frame in frames],
            "rank": int(found.rank),
            "reconstruction_error": float(found.error),
            "error_by_count": [
                {"count": count, "error": float(changes.keyframes(count=count).error)}
                for count in _COUNTS
                if count < found.rank
            ],
        }

    code = for_each_file(inputs.files, pick, _describe, many=inputs.many, as_json=arguments.json)
    if drawn:
        plot_poses(arguments.plot, drawn, arguments.force)
    return code
