"""JPEG: the metadata is kept from Pillow, and the scans are checked to be whole.

libjpeg paints gray whatever the scans lack, as long as an end marker follows them.
"""

import contextlib
import io
import itertools
import random
import re
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from PIL import ImageChops, ImageFile

from ..._notices import notify
from ..directories import first_directory
from ..pil_images import from_pillow
from ..samples import Picture
from .limits import check_size
from .pillow import MISSING_END, MORE_FRAMES, XMP, open_picture

_END, _SCAN, _COMMENT = 0xD9, 0xDA, 0xFE
_APPLICATIONS = range(0xE0, 0xF0)
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_DECODABLE = (0xC0, 0xC1, 0xC2, 0xC3, 0xC9, 0xCA)
_PROGRESSIVE, _FIRST_ARITHMETIC = (0xC2, 0xCA), 0xC9
# Within a scan, 0xFF is followed by zero or by the number of a restart.
_MARKER = re.compile(rb"\xff[^\0\xd0-\xd7\xff]")
_RESTART = re.compile(rb"\xff([\xd0-\xd7])")
_IMAGES, _FRAME_KINDS = 0xB002, (2, 3)  # in a multi-picture index; views and primary images
_GAIN_MAP = re.compile(rb"hdrgm:|HDRGainMap|iso:ts:21496")
_NOISE = random.Random(0).randbytes(512).replace(b"\xff", b"")
_EXIF, _XMP, _PROFILE = b"Exif\0\0", b"http://ns.adobe.com/xap/1.0/\0", b"ICC_PROFILE\0"


class _Segment(NamedTuple):
    marker: int
    content: bytes = b""
    sequel: bytes = b""  # up to the next marker: a scan's coded pixels

    def encoded(self) -> bytes:
        header = bytes([0xFF, self.marker]) + (len(self.content) + 2).to_bytes(2)
        return header + self.content + (self.sequel if self.marker == _SCAN else b"")

    def is_for_the_decoder(self) -> bool:
        if self.marker in _APPLICATIONS:  # these two say whether the colours are YCbCr
            return self.content.startswith((b"JFIF\0", b"Adobe")) and len(self.content) >= 12
        return self.marker not in (_COMMENT, _END)


def _segments(data: bytes) -> Iterator[_Segment]:
    found = _MARKER.search(data, 2)
    while found:
        marker, start = found[0][1], found.end()
        if marker == _END:
            yield _Segment(_END)
            return
        end = start + max(2, int.from_bytes(data[start : start + 2]))
        if end > len(data):
            return
        found = _MARKER.search(data, end)
        sequel = data[end : found.start() if found else None].rstrip(b"\xff")
        if not found and sequel.endswith(b"\0\0\0\0"):  # space for what was never written
            sequel = sequel[: len(sequel.rstrip(b"\0")) + 1]
        yield _Segment(marker, data[start + 2 : end], sequel)


def _has_every_scan(frame: _Segment, scans: list[_Segment]) -> bool:
    """Whether each coefficient of each component has got its last bit."""
    missing = {(component, index) for component in frame.content[6::3] for index in range(64)}
    for scan in scans:
        first, last, bits = scan.content[-3:] if frame.marker in _PROGRESSIVE else (0, 63, 0)
        if bits % 16 == 0:
            missing -= set(itertools.product(scan.content[1:-3:2], range(first, last + 1)))
    return not missing


def _next_restart(scan: _Segment) -> bytes:
    numbers = [marker[0] % 8 for marker in _RESTART.findall(scan.sequel)]
    if any(number != place % 8 for place, number in enumerate(numbers)):
        raise ValueError("a stretch of its pixels is missing")
    return bytes([0xFF, 0xD0 + len(numbers) % 8])


def _decoded(stream: bytes, name: str) -> ImageFile.ImageFile:
    picture = open_picture(io.BytesIO(b"\xff\xd8" + stream + b"\xff\xd9"), name, "JPEG")
    picture.load()
    return picture


def _whole_picture(frame: _Segment, segments: list[_Segment], name: str) -> Any:
    scans = [segment for segment in segments if segment.marker == _SCAN]
    bits, height, width, channels = struct.unpack_from(">BHHB", frame.content)
    if frame.marker not in _DECODABLE or bits != 8 or channels == 2 or not height:
        raise NotImplementedError(f"Pillow can't decode this kind of {bits}-bit JPEG; use TIFF")
    check_size(width, height, name)
    # An arithmetic code may leave out its last bytes, so only the end marker vouches for it.
    is_arithmetic = frame.marker >= _FIRST_ARITHMETIC
    if segments[-1].marker != _END and (is_arithmetic or not _has_every_scan(frame, scans)):
        raise ValueError("the file ends before its pixels do")
    # An 8×8 block takes a bit at least, so a false size is known before memory is set aside for it.
    if not is_arithmetic and 8 * sum(len(scan.sequel) for scan in scans) < width * height // 256:
        raise ValueError("pixels are missing")
    restarts = [_next_restart(scan) for scan in scans]
    last = max(place for place, segment in enumerate(segments) if segment.marker == _SCAN)
    stream = b"".join(s.encoded() for s in segments[: last + 1] if s.is_for_the_decoder())
    picture = _decoded(stream, name)
    # A whole scan gives the same picture whatever comes after it.
    padded = stream + _NOISE + restarts[-1] + _NOISE
    if not is_arithmetic and ImageChops.difference(_decoded(padded, name), picture).getbbox():
        raise ValueError("pixels are missing")
    return picture


def _has_more_frames(index: bytes, is_twin: bool) -> bool:
    """An image of no stated kind is a frame if it is a twin of the first. Thumbnails are none."""
    with contextlib.suppress(Exception), first_directory(io.BytesIO(index)) as page:
        attributes = np.frombuffer(page.tags.valueof(_IMAGES), f"{page.parent.byteorder}u4")[4::4]
        return any(
            kind in _FRAME_KINDS or (is_twin and not kind) for kind in attributes >> 16 & 255
        )
    return False


def read(file: BinaryIO, name: str) -> Picture:
    def labelled(label: bytes) -> list[bytes]:
        contents = (s.content for s in segments if s.marker in _APPLICATIONS)
        return [content[len(label) :] for content in contents if content.startswith(label)]

    segments = list(_segments(data := file.read()))
    frame = next((segment for segment in segments if segment.marker in _FRAMES), None)
    if frame is None or not any(segment.marker == _SCAN for segment in segments):
        raise ValueError("it has no pixels")
    decoded = _whole_picture(frame, segments, name)
    decoded.info["icc_profile"] = b"".join(p[2:] for p in sorted(labelled(_PROFILE)))  # numbered
    decoded.info["exif"] = b"".join(labelled(_EXIF))
    decoded.info[XMP] = b"".join(labelled(_XMP)).decode("latin-1")
    if any(segment.sequel.strip(b"\0") for segment in segments if segment.marker != _SCAN):
        notify(f"{name}: stray bytes between its segments are ignored")
    if segments[-1].marker != _END:
        notify(f"{name}: {MISSING_END}")
    for index in labelled(b"MPF\0"):
        if _has_more_frames(index, data.count(frame.encoded()) > 1 and not _GAIN_MAP.search(data)):
            notify(f"{name}: {MORE_FRAMES}")
    picture, steps = from_pillow(decoded, name), np.square(decoded.quantization.get(0, 0))
    picture.noise = 5 * np.sqrt(steps.mean() / 12) / 255  # five deviations of rounding to the steps
    return picture
