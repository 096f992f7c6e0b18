"""PNG: libpng has the pixels at any depth, and Pillow the metadata."""

import contextlib
import io
import math
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, PngImagePlugin

from ..._notices import notify
from ..directories import described
from ..samples import MORE_FRAMES, USUAL_BANDS, Picture, check_size
from .pillow import from_pillow

_SRGB_CHROMATICITIES = (0.3127, 0.329, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06)
_METADATA = (b"IHDR", b"acTL", b"cHRM", b"eXIf", b"iCCP", b"iTXt", b"pHYs", b"tEXt", b"zTXt")
_HEADER, _END = 33, b"\0\0\0\0IEND\xaeB`\x82"  # bytes with the signature, and the last chunk


def _split(data: bytes, name: str) -> tuple[Any, dict[bytes, bytes], bytes]:
    """Pillow's account of the metadata, the chunks on colour, and the file without both.

    ``Image.open`` would refuse the picture for one bad chunk, or for Photoshop's long XMP.
    """
    file, parts, chunks, end = io.BytesIO(data), [data[:8]], {}, 8
    stream: Any = PngImagePlugin.PngStream(file)
    while file.seek(end) + 8 <= len(data) and data[end + 4 : end + 8].isalpha():
        kind, start, size = stream.read()
        end = start + size + 4
        if kind in (b"IHDR", b"PLTE", b"tRNS", b"IDAT"):
            parts.append(data[start - 8 : end])
        elif kind in (b"cICP", b"sRGB", b"cHRM", b"gAMA"):
            chunks[kind] = data[start : end - 4]
        elif kind == b"IEND":
            break
        if kind in _METADATA:
            try:
                stream.call(kind, start, size)
            except (OSError, ValueError, SyntaxError, IndexError):
                notify(f"{name}: its {kind.decode()} chunk is damaged or too long, and is ignored")
    return stream, chunks, b"".join(parts)


def read(file: BinaryIO, name: str) -> Picture:
    import imagecodecs  # slow to import

    stream, chunks, bare = _split(file.read(), name)
    check_size(stream.im_size, name)
    info = {key: value for key, value in stream.im_info.items() if key not in stream.im_text}
    info["colour_chunks"], loss = chunks, MORE_FRAMES * ((stream.im_n_frames or 1) > 1)
    if info.get("icc_profile", b"") is None:
        notify(f"{name}: its iCCP chunk is damaged, and is ignored")
    if math.dist(info.get("chromaticity", _SRGB_CHROMATICITIES), _SRGB_CHROMATICITIES) > 0.02:
        info["colour_codes"] = 0, 2  # the code 0 stands for any other primaries
    if codes := chunks.get(b"cICP"):
        info["colour_codes"] = codes[:2]
    with contextlib.suppress(ValueError):  # ImageMagick's
        text = stream.im_text.get("Raw profile type exif", "")
        info.setdefault("exif", bytes.fromhex(text.split("\n", 3)[-1]))
    if stream.im_mode == "P":  # of which libpng would give no indices
        picture = from_pillow(Image.open(io.BytesIO(bare)), name)
    else:
        samples = np.atleast_3d(imagecodecs.png_decode(bare + _END))
        picture = Picture(samples, USUAL_BANDS[samples.shape[2]])
    return described(replace(picture, info=info, loss=loss), name)


def encode(samples: np.ndarray, options: dict[str, Any]) -> bytes:
    """Of 16 bits. The metadata is what Pillow writes before the pixels of a PNG of its own."""
    import imagecodecs  # slow to import

    Image.new("L", (1, 1)).save(file := io.BytesIO(), "PNG", **options)
    data, small = bytes(imagecodecs.png_encode(samples.copy())), file.getvalue()
    return data[:_HEADER] + small[_HEADER : small.rindex(b"IDAT") - 4] + data[_HEADER:]
