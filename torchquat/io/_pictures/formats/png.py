"""PNG: Pillow gets only the chunks that make the pixels."""

import io
import math
import operator
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

from PIL import PngImagePlugin

from ..._notices import notify
from ..pil_images import from_pillow
from ..samples import Picture
from .limits import check_size
from .pillow import MISSING_END, MORE_FRAMES, XMP, open_picture

SIGNATURE = b"\x89PNG\r\n\x1a\n"

_CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # of each colour type
_PALETTE = 3
_COLOUR_CHUNKS = (b"cICP", b"sRGB", b"cHRM", b"gAMA")
_SRGB_CHROMATICITIES = (31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000)
_LONGEST_TEXT, _LONGEST_PROFILE = 2**20, 2**24


def _chunks(data: bytes, name: str) -> Iterator[tuple[bytes, bytes]]:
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
            notify(f"{name}: its {kind.decode()} chunk has a bad checksum, and is ignored")
        place = end + 4
    if place + 12 <= len(data):
        yield b"IEND", b""


def _without_end(stream: bytes, header: bytes, name: str) -> bytes:
    """At a stream's end Pillow leaves the remaining rows black. Without one, it asks for more."""
    width, height, depth, colour_type = struct.unpack(">IIBB", header[:10])
    check_size(width, height, name)
    longest = (width * depth * _CHANNELS[colour_type] // 8 + 8) * height
    rows, packer = zlib.decompressobj().decompress(stream, longest), zlib.compressobj(0)
    return packer.compress(rows) + packer.flush(zlib.Z_SYNC_FLUSH)


def _metadata(kind: bytes, content: bytes, name: str) -> dict[Any, Any]:
    """What a chunk says of colours, size and orientation, under Pillow's names."""
    if kind == b"eXIf":
        return {"exif": content}
    if kind == b"cICP" and len(content) == 4:
        return {"colour_codes": content[:2]}
    if kind == b"cHRM" and len(content) == 32:  # the code 0 stands for any other primaries
        is_srgb = math.dist(struct.unpack(">8I", content), _SRGB_CHROMATICITIES) < 2000
        return {} if is_srgb else {"colour_codes": (0, 2)}
    if kind == b"pHYs" and content[8:] == b"\1":  # in pixels per metre
        return {"dpi": tuple(0.0254 * count for count in struct.unpack(">II", content[:8]))}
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
                notify(f"{name}: of its {kind.decode()}, the first {longest >> 20} MiB is read")
        if keyword == b"Raw profile type exif":  # ImageMagick's
            return {"exif": bytes.fromhex(text.split(b"\n", 3)[3].decode())}
    except (zlib.error, IndexError, ValueError):
        notify(f"{name}: its {kind.decode()} chunk is damaged, and is ignored")
        return {}
    if kind == b"iCCP":
        return {"icc_profile": text}
    return {XMP: text.decode("latin-1")} if keyword == XMP.encode() else {}


def read(file: BinaryIO, name: str) -> Picture:
    found = list(_chunks(file.read(), name))
    chunks, stream = dict(reversed(found)), b"".join(c for kind, c in found if kind == b"IDAT")
    if b"IHDR" not in chunks:
        raise ValueError("it has no header")
    chunks[b"IDAT"] = _without_end(stream, chunks[b"IHDR"], name)
    (depth, colour_type), key = chunks[b"IHDR"][8:10], chunks.get(b"tRNS")
    if colour_type == _PALETTE and b"PLTE" not in chunks:
        raise ValueError("it has no sound palette")
    if key is not None and colour_type != _PALETTE:
        if len(key) < 2 * _CHANNELS[colour_type]:
            notify(f"{name}: its tRNS chunk is damaged, and is ignored")
            del chunks[b"tRNS"]
        else:  # the bits above the picture's depth don't count
            mask = (2 ** min(depth, 16) - 1).to_bytes(2) * _CHANNELS[colour_type]
            chunks[b"tRNS"] = bytes(map(operator.and_, key, mask))
    (bare := io.BytesIO()).write(SIGNATURE)
    for kind in filter(chunks.__contains__, (b"IHDR", b"PLTE", b"tRNS", b"IDAT")):
        PngImagePlugin.putchunk(bare, kind, chunks[kind])
    picture = open_picture(bare, name, "PNG")
    picture.info["colour_chunks"] = [(k, chunks[k], False) for k in _COLOUR_CHUNKS if k in chunks]
    for kind, content in found:
        picture.info |= _metadata(kind, content, name)
    result = from_pillow(picture, name)
    if b"IEND" not in chunks:
        notify(f"{name}: {MISSING_END}")
    if int.from_bytes(chunks.get(b"acTL", b"")[:4]) > 1:
        notify(f"{name}: {MORE_FRAMES}")
    return result
