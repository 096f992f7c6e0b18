"""The directories of tags in a TIFF file, or in an EXIF block, which is a small one.

Pillow gives up on a directory at its first bad tag, with a warning; here the others still count.
"""

import io
import struct
from typing import BinaryIO, NamedTuple

import numpy as np

ORIENTATION = 274

_MOST_TAGS = 4096
_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4}
_BYTES |= {16: 8, 17: 8, 18: 8}  # BigTIFF's types
_INTEGER_TYPES = {1, 3, 4, 6, 8, 9, 13, 16, 17, 18}


class _Tag(NamedTuple):
    entry: bytes
    kind: int
    start: int
    size: int


class Directory:
    """The directory at ``offset``, by default the first. ``damaged`` has its unreadable tags."""

    def __init__(self, file: BinaryIO, offset: int | None = None) -> None:
        self._file, self._end = file, file.seek(0, io.SEEK_END)
        header = self._read(0, 16)
        if header[:2] not in (b"II", b"MM"):
            raise ValueError("no TIFF header")
        self.order = "<" if header[:2] == b"II" else ">"
        self.is_big = is_big = b"+" in header[2:4]
        self._pointer = pointer = struct.Struct(self.order + ("Q" if is_big else "I"))
        self._count = struct.Struct(self.order + ("Q" if is_big else "H"))
        if offset is None:
            (offset,) = pointer.unpack_from(header, pointer.size)
        self.offset = offset
        if not 8 <= offset <= self._end - self._count.size:
            raise ValueError("its directory lies outside the file")
        (count,) = self._count.unpack(self._read(offset, self._count.size))
        first, step = offset + self._count.size, 4 + 2 * pointer.size
        self.is_whole = count <= _MOST_TAGS and first + count * step <= self._end
        self._tags: dict[int, _Tag] = {}
        self.damaged: set[int] = set()
        for place in range(first, first + step * min(count, _MOST_TAGS), step):
            if place + step <= self._end:
                self._add(self._read(place, step), place + step - pointer.size)
        following = self._read(first + count * step, pointer.size) if self.is_whole else b""
        self.next = pointer.unpack(following)[0] if len(following) == pointer.size else 0

    def _read(self, start: int, size: int) -> bytes:
        self._file.seek(start)
        return self._file.read(size)

    def _add(self, entry: bytes, start: int) -> None:
        tag, kind, count, value = struct.unpack(f"{self.order}HH2{self._pointer.format[1]}", entry)
        size = count * _BYTES.get(kind, 0)
        start = value if size > self._pointer.size else start
        if kind not in _BYTES or start + size > self._end:
            self.damaged.add(tag)
        elif size:
            self._tags.setdefault(tag, _Tag(entry, kind, start, size))

    def __contains__(self, tag: int) -> bool:
        return tag in self._tags

    def data(self, tag: int) -> bytes:
        return self._read(self._tags[tag].start, self._tags[tag].size) if tag in self else b""

    def integers(self, tag: int) -> list[int]:
        if tag not in self or self._tags[tag].kind not in _INTEGER_TYPES:
            return []
        return np.frombuffer(
            self.data(tag), f"{self.order}u{_BYTES[self._tags[tag].kind]}"
        ).tolist()

    def integer(self, tag: int, default: int = 0) -> int:
        return next(iter(self.integers(tag)), default)

    def _first_only(self, tag: int) -> bytes:
        entry, kind, _, _ = self._tags[tag]
        value = self.data(tag)[: _BYTES[kind]].ljust(self._pointer.size, b"\0")
        return entry[:4] + self._pointer.pack(1) + value[: self._pointer.size]

    def reduced_to(self, numbers: set[int], arrays: set[int]) -> dict[int, bytes]:
        """What to put at which offsets, so that this directory is the only one, with these tags."""
        entries = [
            self._first_only(tag) if tag in numbers else self._tags[tag].entry
            for tag in sorted(self._tags.keys() & (numbers | arrays))
        ]
        table = self._count.pack(len(entries)) + b"".join(entries) + self._pointer.pack(0)
        return {self._pointer.size: self._pointer.pack(self.offset), self.offset: table}


def inspect_exif(block: bytes) -> tuple[int, bool]:
    """The orientation, or 0, and whether the block is sound."""
    while block.startswith(b"Exif\0\0"):
        block = block[6:]
    try:
        tags = Directory(io.BytesIO(block))
    except (ValueError, struct.error):
        return 0, False
    is_in_range = tags.is_whole and not tags.damaged and len(tags.integers(ORIENTATION)) <= 1
    return tags.integer(ORIENTATION), is_in_range
