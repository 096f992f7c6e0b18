"""Reading BVH motion capture: text, motion rows, and forward kinematics."""

import codecs
import io
import os
import re
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._results import Result
from ._atomic import FilePath
from ._bvh_hierarchy import COMMENT, LARGEST, NUMBER, Joint, Scanner, read_hierarchy
from ._notices import FormatError, notify

MAX_BYTES = 2**29
MAX_POSITIONS = 50_000_000  # frames × joints

# Without this list, a name or two are too little for chardet, which takes French for Chinese.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp932")
# The rows of numbers would outweigh the names. No line of UTF-16 or UTF-32 matches this.
_ASCII_LINE = re.compile(rb"(?<=[^\0][\r\n])[^\0\r\n\x80-\xff]*+(?:[\r\n]|\0*+\Z)")


@dataclass(frozen=True)
class Clip(Result):
    """A motion capture clip, as ``read_bvh`` returns it.

    Attributes:
        positions: The world position of each joint in each frame, float64 ``(frames, joints, 3)``.
        joint_names: The name of each joint.
        frame_time: The time between two frames, in seconds.
        parents: The index of each joint's parent, or -1 for a root.

    >>> tq.io.Clip(torch.zeros(5, 1, 3), ["Hips"], 0.01, [-1]).positions.shape
    torch.Size([5, 1, 3])
    """

    positions: Tensor
    joint_names: list[str]
    frame_time: float
    parents: list[int]


def _decode(data: bytes, source: str) -> str:
    import chardet  # slow to import

    encoding = chardet.detect(_ASCII_LINE.sub(b"", data), include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise FormatError(f"{source}: not a BVH file, since it isn't text")
    # Unlike bytes.decode, it passes over half a letter at the end.
    text = codecs.getincrementaldecoder(encoding)("replace").decode(data)
    if not (text.isascii() or encoding.lower().startswith("utf")):
        notify(f"{source}: not Unicode, so joint names are read as {encoding}")
    # DOS's end-of-file byte, and the zeros of a file that was never filled.
    end = len(text.rstrip("\0\x1a \t\r\n"))
    return text[:end].lstrip("\ufeff") + text[end:].replace("\0", "").replace("\x1a", "")


def _labelled_value(scanner: Scanner, label: str) -> str:
    line = f"{scanner.word(repr(label))} {scanner.rest_of_line()}"
    match = re.match(label.replace(" ", r"\s*") + r"\s*:?", line, re.IGNORECASE)
    if not match:
        scanner.fail(f"expected '{label}:', found {line[:40].strip()!r}")
    return line[match.end() :].strip() or scanner.word(f"the value of {label}")


def _check_size(frames: int, joints: int, scanner: Scanner) -> None:
    if frames * joints > MAX_POSITIONS:
        scanner.fail(f"frames × joints is above the limit of {MAX_POSITIONS:,}")


def _parse_rows(rows: list[tuple[int, str]], width: int, scanner: Scanner) -> np.ndarray:
    try:
        values = np.loadtxt([row for _, row in rows], ndmin=2, comments=None)
        if values.shape == (len(rows), width) and np.abs(values).max() <= LARGEST:
            return values
    except ValueError:
        pass
    # Word by word, which is slow, to name the line.
    parsed = []
    for scanner.number, row in rows:
        parsed.append([scanner.real(word, "a channel's value") for word in row.split()])
        if len(parsed[-1]) != width:
            scanner.fail(f"the row has {len(parsed[-1])} values, but there are {width} channels")
    return np.array(parsed)


def _is_cut(row: str, width: int, is_early: bool) -> bool:
    """Whether the recording stops within its last row, which ``is_early`` if more were declared."""
    *before, last = row.split()
    if len(before) + 1 != width or row[-1].isspace():
        return len(before) + 1 < width
    decimals = {len(word.partition(".")[2]) for word in before}
    lacks_digits = len(decimals) == 1 and min(decimals) > max(2, len(last.partition(".")[2]))
    is_begun = not NUMBER.fullmatch(last) and bool(NUMBER.fullmatch(f"{last}0"))
    return is_early or is_begun or (lacks_digits and bool(NUMBER.fullmatch(last)))


def _read_motion(scanner: Scanner, joints: list[Joint], source: str) -> tuple[np.ndarray, float]:
    declared = _labelled_value(scanner, "Frames")
    if not re.fullmatch(r"[0-9]{1,18}", declared):
        scanner.fail(f"Frames must be a whole number, not {declared[:40]!r}")
    frame_time = scanner.real(_labelled_value(scanner, "Frame Time"), "Frame Time")
    if frame_time < 0:
        scanner.fail(f"Frame Time must not be negative: {frame_time}")
    width = sum(len(joint.channels) for joint in joints)
    blocks, count = [np.empty((0, width))], 0
    rows: list[tuple[int, str]] = []
    for number, line in scanner.lines:
        row = COMMENT.sub(" ", line) if "#" in line or "/" in line or ";" in line else line
        if row.strip():
            if len(rows) == 1024:
                blocks.append(_parse_rows(rows, width, scanner))
                rows = []
            rows.append((number, row))
            scanner.number, count = number, count + 1
            _check_size(count, len(joints), scanner)
    if count > 1 and _is_cut(rows[-1][1], width, count < int(declared)):
        notify(f"{source}, line {rows.pop()[0]}: the last row is cut short, and is left out")
    if rows:
        blocks.append(_parse_rows(rows, width, scanner))
    if width == 0:  # the rows of a skeleton without channels are blank
        _check_size(int(declared), len(joints), scanner)
        return np.empty((int(declared), 0)), frame_time
    if count != int(declared):
        notify(f"{source}: Frames says {declared}, but there are {count} rows; the rows are used")
    return np.concatenate(blocks), frame_time


def _restore_offsets(joints: list[Joint], motion: np.ndarray, source: str) -> None:
    """Some exporters fill a bone's position channels with zeros, and mean its OFFSET."""
    restored, start = [], 0
    for joint in joints:
        offsets = {
            column: (joint.offset or (0, 0, 0))["xyz".index(channel[0])]
            for column, channel in enumerate(joint.channels, start)
            if channel.endswith("position")
        }
        start += len(joint.channels)
        if joint.parent >= 0 and any(offsets.values()) and not motion[:, list(offsets)].any():
            motion[:, list(offsets)] = list(offsets.values())
            restored.append(joint.name)
    if restored and len(motion):
        others = f" and {len(restored) - 1} more" if len(restored) > 1 else ""
        notify(
            f"{source}: the position channels of joint {restored[0][:40]!r}{others} are zero in "
            "every frame, which would collapse the skeleton; the OFFSET is used instead"
        )


def _world_positions(joints: list[Joint], motion: Tensor) -> Tensor:
    """Forward kinematics, for all frames at once."""
    frames = len(motion)
    positions = motion.new_empty(frames, len(joints), 3)
    columns = iter(motion.T)
    # File order is depth-first, so only the orientations of a joint's ancestors are still needed.
    ancestors = [(-1, torch.eye(3, dtype=motion.dtype, device="cpu").expand(frames, 3, 3))]
    for index, joint in enumerate(joints):
        while ancestors[-1][0] != joint.parent:
            ancestors.pop()
        above = ancestors[-1][1]
        offset, axes = motion.new_tensor(joint.offset).repeat(frames, 1), list(above.unbind(2))
        scales = motion.new_ones(frames, 1, 3)
        for channel, values in zip(joint.channels, columns, strict=False):
            axis = "xyz".index(channel[0])
            if channel.endswith("position"):
                offset[:, axis] = values
            elif channel.endswith("scale"):
                scales[:, 0, axis] = values
            else:  # each rotation turns the axes that the one before it left
                angle, p, q = values.deg2rad()[:, None], (axis + 1) % 3, (axis + 2) % 3
                cos, sin = angle.cos(), angle.sin()
                axes[p], axes[q] = cos * axes[p] + sin * axes[q], cos * axes[q] - sin * axes[p]
        origin = positions[:, joint.parent] if joint.parent >= 0 else 0
        positions[:, index] = origin + (above * offset[:, None]).sum(2)
        ancestors.append((index, torch.stack(axes, 2).mul_(scales)))
    return positions


def read_bvh(path: FilePath) -> Clip:
    r"""Read a BVH motion capture file, and compute the position of every joint in every frame.

    The joints are the file's ROOT and JOINT nodes, in the order of the file. Position channels
    replace a joint's OFFSET, and scale channels act on its descendants.

    Some faults are corrected, with a ``Notice`` warning. A wrong ``Frames:`` count is ignored, and
    a last row that is cut short is left out. If a joint other than a root has position channels
    that are zero in every frame, its OFFSET is used instead.

    A file that can't be parsed raises ``FormatError``, with the line number. A file may have at
    most 512 MiB, 10,000 joints, 500 levels of nesting, and 50 million positions (frames × joints).

    >>> text = "HIERARCHY\nROOT Hips {\nOFFSET 0 0 0\nCHANNELS 1 Yposition\n}\n"
    >>> _ = Path("clip.bvh").write_text(text + "MOTION\nFrames: 2\nFrame Time: 0.1\n1\n2\n")
    >>> tq.io.read_bvh("clip.bvh").positions[:, 0].tolist()
    [[0.0, 1.0, 0.0], [0.0, 2.0, 0.0]]
    """
    source = os.fspath(path)
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        data = b"" if size > MAX_BYTES else file.read(size + 1 if size else MAX_BYTES + 1)
    if max(size, len(data)) > MAX_BYTES:
        raise FormatError(f"{source}: the file is above the limit of {MAX_BYTES // 2**20} MiB")
    lines = io.StringIO(_decode(data, source), newline=None)
    scanner = Scanner(enumerate(lines, 1), source)
    joints = read_hierarchy(scanner)
    motion, frame_time = _read_motion(scanner, joints, source)
    _restore_offsets(joints, motion, source)
    # Without channels all frames are one, and no rows vouch for their number.
    positions = _world_positions(joints, torch.from_numpy(motion if motion.size else motion[:1]))
    if not (positions.abs() <= LARGEST**1.5).all():
        raise FormatError(f"{source}: its scales are so large that the positions overflow")
    positions = positions.expand(len(motion), -1, -1)
    return Clip(positions, [j.name for j in joints], frame_time, [j.parent for j in joints])
