"""The HIERARCHY section of a BVH file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NoReturn

from ._notices import FormatError, notify

MAX_JOINTS = 10_000
MAX_DEPTH = 500
MAX_HEADER_LINES = 500_000

NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
# Far above any real length or angle, and small enough that no sum of them overflows.
LARGEST = 1e100

# Windows prints NaN as 1.#QNAN, which is no comment.
COMMENT = re.compile(r"(?<!\d\.)#.*|//.*|^\s*;.*")

_TOKEN = re.compile(
    rf"(?P<comment>{COMMENT.pattern})|/\*|[{{}}]|(?:[^\s{{}}#/]|(?<=\d\.)#|/(?![/*]))++"
)
# A name may hold braces and #. It runs to the end of its line, to a comment that stands apart, or
# to a brace that no more of a name follows.
_NAME_END = re.compile(
    r"\{\s*+(?:$|[}#]|/[/*]|(?:offset|channels)\s)|\s(?:#\s|//|/\*)|$", re.IGNORECASE
)
_CHANNELS = {f"{axis}{kind}" for axis in "xyz" for kind in ("position", "rotation", "scale")}


@dataclass
class Joint:
    name: str
    parent: int
    offset: tuple[float, ...] | None = None
    channels: list[str] = field(default_factory=list)  # in lower case


class Scanner:
    """Words and braces from numbered lines."""

    def __init__(self, lines: Iterator[tuple[int, str]], source: str) -> None:
        self.lines, self._source = lines, source
        self._line, self._position, self.number = "", 0, 1

    def fail(self, problem: str) -> NoReturn:
        raise FormatError(f"{self._source}, line {self.number}: {problem}")

    def notify(self, remark: str) -> None:
        notify(f"{self._source}, line {self.number}: {remark}")

    def _next_line(self, expected: str) -> None:
        line = next(self.lines, None)
        if line is None:
            self.fail(f"the file ends where {expected} should come")
        (self.number, self._line), self._position = line, 0
        if self.number > MAX_HEADER_LINES:
            self.fail(f"the header is above the limit of {MAX_HEADER_LINES:,} lines")

    def peek(self, expected: str) -> str:
        """The next word that isn't in a comment, which is left to be read."""
        while True:
            match = _TOKEN.search(self._line, self._position)
            if not match or match["comment"]:
                self._next_line(expected)
            elif match.group() == "/*":
                self._position = match.end()
                while (end := self._line.find("*/", self._position)) < 0:
                    self._next_line("'*/'")
                self._position = end + 2
            else:
                self._position = match.start()
                return match.group()

    def word(self, expected: str) -> str:
        word = self.peek(expected)
        self._position += len(word)
        return word

    def heading(self) -> tuple[str, bool]:
        """A node's name, and whether it has an opening brace, which is then read too."""
        line, start = self._line, self._position
        self._position = end = next(_NAME_END.finditer(line, start)).start()
        if is_open := self.peek("'{'") == "{":
            self._position += 1
        return line[start:end].strip(), is_open

    def rest_of_line(self) -> str:
        start, self._position = self._position, len(self._line)
        return COMMENT.sub("", self._line[start:]).strip()

    def real(self, word: str, meaning: str) -> float:
        if not NUMBER.fullmatch(word):
            hint = "; decimals need a point, not a comma" if "," in word else ""
            self.fail(f"{meaning} must be a number, not {word[:40]!r}{hint}")
        if abs(float(word)) > LARGEST:
            self.fail(f"{meaning} is too large: {word[:40]}")
        return float(word)


def _offset(scanner: Scanner) -> tuple[float, ...]:
    def three_numbers() -> tuple[float, ...]:
        return tuple(scanner.real(scanner.word("a number"), "an OFFSET") for _ in "xyz")

    offset = three_numbers()
    if NUMBER.fullmatch(scanner.peek("'}'")) and any(three_numbers()):
        scanner.notify("of an OFFSET's six numbers, the last three are ignored")
    return offset


def _channels(scanner: Scanner) -> list[str]:
    count = scanner.word("the number of channels")
    if count not in list("0123456789"):
        scanner.fail(f"a joint has from 0 to 9 channels, not {count[:40]!r}")
    channels: list[str] = []
    for _ in range(int(count)):
        word = scanner.word("a channel")
        if word.lower() not in _CHANNELS:
            scanner.fail(
                f"expected {count} channels, such as Xposition or Zrotation; found {word[:40]!r}"
            )
        if word.lower() in channels and not word.lower().endswith("rotation"):
            scanner.fail(f"the channel {word} is given twice")
        channels.append(word.lower())
    return channels


def read_hierarchy(scanner: Scanner) -> list[Joint]:
    """The ROOT and JOINT nodes in file order; the scanner is left just after MOTION."""
    first = scanner.word("HIERARCHY")
    if first.lower() != "hierarchy":
        scanner.fail(f"not a BVH file: it must begin with HIERARCHY, not {first[:40]!r}")
    joints: list[Joint] = []
    open_nodes: list[tuple[int | None, Joint]] = []  # an End Site has no index
    while True:
        word = scanner.word("'}'" if open_nodes else "MOTION")
        keyword = word.lower()
        index, node = open_nodes[-1] if open_nodes else (-1, None)
        if keyword == "motion" and node is None and joints:
            return joints
        if index is not None and keyword in (("joint", "end", "endsite") if node else ("root",)):
            (name, is_open), is_joint = scanner.heading(), keyword in ("root", "joint")
            if is_joint and not is_open:
                found = scanner.peek("'{'")
                scanner.fail(f"expected '{{', found {found[:40]!r}")
            if not is_open:  # an End Site with nothing in it
                continue
            child = Joint(name, index)
            open_nodes.append((len(joints) if is_joint else None, child))
            if is_joint:
                joints.append(child)
            if len(joints) > MAX_JOINTS:
                scanner.fail(f"the skeleton is above the limit of {MAX_JOINTS:,} joints")
            if len(open_nodes) > MAX_DEPTH:
                scanner.fail(f"joints are nested deeper than the limit of {MAX_DEPTH}")
        elif node and keyword == "offset" and node.offset is None:
            node.offset = () if index is None and scanner.peek("'}'") == "}" else _offset(scanner)
        elif node and keyword == "channels" and not node.channels:
            node.channels = _channels(scanner)
            # The columns of a motion row follow the order of the joints.
            if node.channels and index != len(joints) - 1:
                scanner.fail("CHANNELS must belong to a joint, and come before its children")
        elif node and keyword == "}":
            if node.offset is None and index is not None:
                scanner.fail(f"joint {node.name[:40]!r} has no OFFSET")
            open_nodes.pop()
        else:
            scanner.fail(f"unexpected {word[:40]!r}" + ("; is a '}' missing?" if node else ""))
