"""PNG: Pillow gets only the chunks that make the pixels, once those are known to be whole."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

from torch import Tensor

from ..._notices import notify
from ..pil_images import picture_to_pixels
from .limits import check_size
from .pillow import XMP, notify_of_frames, notify_of_missing_end, open_picture

SIGNATURE = b"\x89PNG\r\n\x1a\n"

_CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # of each colour type
_PALETTE = 3
# The first column and row of each interlaced pass, and its steps across and down.
_PASSES = (
    (0, 0, 8, 8), (4, 0, 8, 8), (0, 4, 4, 8), (2, 0, 4, 4),
    (0, 2, 2, 4), (1, 0, 2, 2), (0, 1, 1, 2),
)  # fmt: skip
_LONGEST_TEXT, _LONGEST_PROFILE = 2**20, 2**24
_STEP = 2**14  # deflate packs at most about 1000 bytes into one


def _chunks(data: bytes, flaws: list[str]) -> Iterator[tuple[bytes, bytes]]:
    """The type and content of each sound chunk, and of pixels that the file's end cuts."""
    place = len(SIGNATURE)
    while place + 8 <= len(data) and (kind := data[place + 4 : place + 8]) != b"IEND":
        end = place + 8 + int.from_bytes(data[place : place + 4])
        content, checksum = data[place + 8 : end], data[end : end + 4]
        if zlib.crc32(content, zlib.crc32(kind)).to_bytes(4).startswith(checksum):
            if checksum or kind == b"IDAT":
                yield kind, content
        elif kind in (b"IHDR", b"IDAT"):
            raise ValueError(f"a bad checksum on {kind.decode()}")
        elif not kind.isalpha():
            return
        else:
            flaws.append(f"its {kind.decode()} chunk has a bad checksum, and is ignored")
        place = end + 4
    if place + 12 <= len(data):
        yield b"IEND", b""


def _check_pixels(stream: bytes, header: bytes, name: str) -> None:
    """Pillow leaves black the rows that a stream lacks."""
    width, height, depth, colour_type, _, _, is_interlaced = struct.unpack(">IIBBBBB", header[:13])
    check_size(width, height, name)
    if colour_type not in _CHANNELS:
        raise ValueError(f"there is no colour type {colour_type}")
    missing = 0
    for x, y, across, down in _PASSES if is_interlaced else ((0, 0, 1, 1),):
        if bits := len(range(x, width, across)) * depth * _CHANNELS[colour_type]:
            missing += len(range(y, height, down)) * (1 + (bits + 7) // 8)
    inflater = zlib.decompressobj()
    for start in range(0, len(stream), _STEP):
        missing -= len(inflater.decompress(stream[start : start + _STEP]))
        if missing < 0 or inflater.eof:
            break
    if missing > 0:
        raise ValueError("pixels are missing")


def _metadata(kind: bytes, content: bytes, flaws: list[str]) -> dict[Any, bytes | str]:
    """What a chunk says of colours and orientation, under Pillow's names."""
    if kind == b"eXIf":
        return {"exif": content}
    if kind not in (b"iCCP", b"tEXt", b"zTXt", b"iTXt"):
        return {}
    keyword, _, text = content.partition(b"\0")
    is_packed = kind != b"tEXt" and (kind != b"iTXt" or text.startswith(b"\1"))
    try:
        if kind != b"tEXt":
            text = text[2:].split(b"\0", 2)[2] if kind == b"iTXt" else text[1:]
        if is_packed:
            longest = _LONGEST_PROFILE if kind == b"iCCP" else _LONGEST_TEXT
            text = zlib.decompressobj().decompress(text, longest)
            if len(text) == longest:
                flaws.append(f"only the first {longest >> 20} MiB of its {kind.decode()} is read")
        if keyword == b"Raw profile type exif":  # ImageMagick's
            return {"exif": bytes.fromhex(text.split(b"\n", 3)[3].decode())}
    except (zlib.error, IndexError, ValueError):
        flaws.append(f"its {kind.decode()} chunk is damaged, and is ignored")
        return {}
    if kind == b"iCCP":
        return {"icc_profile": text}
    return {XMP: text.decode("latin-1")} if keyword == XMP.encode() else {}


def _assembled(chunks: dict[bytes, bytes]) -> BinaryIO:
    parts = [SIGNATURE]
    for kind in (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND"):
        if kind in chunks:
            checksum = zlib.crc32(chunks[kind], zlib.crc32(kind))
            parts += [len(chunks[kind]).to_bytes(4), kind, chunks[kind], checksum.to_bytes(4)]
    return io.BytesIO(b"".join(parts))


def read(file: BinaryIO, name: str) -> Tensor:
    flaws: list[str] = []
    chunks: dict[bytes, bytes] = {}
    info: dict[Any, bytes | str] = {}
    stream = []
    for kind, content in _chunks(file.read(), flaws):
        if kind == b"IDAT":
            stream.append(content)
        else:
            chunks.setdefault(kind, content)
            info |= _metadata(kind, content, flaws)
    if b"IHDR" not in chunks:
        raise ValueError("it has no header")
    chunks[b"IDAT"] = b"".join(stream)
    _check_pixels(chunks[b"IDAT"], chunks[b"IHDR"], name)
    colour_type, key = chunks[b"IHDR"][9], chunks.get(b"tRNS")
    if colour_type == _PALETTE and b"PLTE" not in chunks:
        raise ValueError("it has no sound palette")
    if key is not None and colour_type != _PALETTE and len(key) < 2 * _CHANNELS[colour_type]:
        flaws.append("its tRNS chunk is damaged, and is ignored")
        del chunks[b"tRNS"]
    picture = open_picture(_assembled(chunks | {b"IEND": b""}), name, "PNG")
    picture.info.update(info)
    pixels = picture_to_pixels(picture, name)
    for flaw in dict.fromkeys(flaws):
        notify(f"{name}: {flaw}")
    if b"IEND" not in chunks:
        notify_of_missing_end(name)
    if int.from_bytes(chunks.get(b"acTL", b"")[:4]) > 1:
        notify_of_frames(name)
    return pixels
