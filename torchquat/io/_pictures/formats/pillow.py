"""Pillow's decoders, without its settings, which belong to the whole process.

``ImageFile.LOAD_TRUNCATED_IMAGES`` makes Pillow pass over missing data and its decoders' errors,
and ``Image.open`` warns at ``Image.MAX_IMAGE_PIXELS``. Setting either for the time of a read would
change it for other threads, so both are bypassed.
"""

import contextlib
import functools
import io
import struct
import weakref
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, ImageFile

from ..._notices import notify
from ..pil_images import from_pillow
from ..samples import Picture
from .limits import check_size

XMP = "XML:com.adobe.xmp"  # where every release of Pillow looks for an orientation
MORE_FRAMES = "only the first of its frames is read"
MISSING_END = "the file doesn't close with its end marker, but no pixel is missing"

_OUT_OF_MEMORY = -9
_END_MARKERS = {"GIF": b";", "QOI": b"\0\0\0\0\0\0\0\1"}


class _StrictDecoder:
    """One of Pillow's decoders, which raises its errors instead of returning them."""

    def __init__(self, decoder_type: Any, *arguments: Any) -> None:
        self._decoder = decoder_type(*arguments)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._decoder, name)

    def decode(self, data: bytes) -> tuple[int, int]:
        consumed, error = self._decoder.decode(data)
        if error == _OUT_OF_MEMORY:
            raise MemoryError
        if error < 0:
            raise OSError("its pixels can't be decoded")
        return consumed, error


def _strict_codec(codec: str) -> str:
    found = Image.DECODERS.get(codec) or getattr(Image.core, f"{codec}_decoder", None)
    if found is None or codec == "libtiff":  # these have loaders of their own, which do raise
        return codec
    strict: Any = functools.partial(_StrictDecoder, found)
    Image.register_decoder(f"torchquat {codec}", strict)
    return f"torchquat {codec}"


def _make_strict(picture: Any) -> None:
    read_more = getattr(type(picture), "load_read", lambda self, size: self.fp.read(size))
    owner = weakref.proxy(picture)  # a cycle would keep the pixels until the next collection

    def load_read(size: int) -> bytes:
        with contextlib.suppress(IndexError, struct.error):
            if data := read_more(owner, size):
                return data
        raise OSError("the file ends before its pixels do")

    picture.load_read = load_read
    picture.tile = [tile._replace(codec_name=_strict_codec(tile[0])) for tile in picture.tile]


def open_picture(file: BinaryIO, name: str, *formats: str) -> ImageFile.ImageFile:
    """Like ``Image.open``, for a picture within our limit, whose ``load`` accepts no damage."""
    Image.init()
    file.seek(0)
    head = file.read(16)
    for kind in formats or list(Image.ID):
        factory, accept = Image.OPEN[kind]
        with contextlib.suppress(SyntaxError, IndexError, TypeError, struct.error):
            verdict = accept is None or accept(head)
            if isinstance(verdict, str):  # Pillow was built without this format
                raise NotImplementedError(verdict)
            if verdict:
                file.seek(0)
                picture = factory(file, "")
                check_size(*picture.size, name)
                _make_strict(picture)
                return picture
    raise Image.UnidentifiedImageError


def notify_of_lost_depth(name: str, samples: np.ndarray, bits: int) -> None:
    if bits > 8 * samples.itemsize:
        notify(f"{name}: {bits} bits a channel reduced to {8 * samples.itemsize}")


def read(file: BinaryIO, name: str) -> Picture:
    """Any format that Pillow knows."""
    picture = open_picture(file, name)
    kind, result = picture.format or "", from_pillow(picture, name)
    if marker := _END_MARKERS.get(kind):
        file.seek(max(0, file.seek(0, io.SEEK_END) - 4096))
        if not file.read().rstrip(b"\0\r\n").endswith(marker):
            notify(f"{name}: {MISSING_END}")
    try:
        has_more = getattr(picture, "is_animated", False)
    except (OSError, ValueError, IndexError, struct.error, Image.DecompressionBombError):
        has_more = True  # and the second is damaged
    if has_more:
        notify(f"{name}: {MORE_FRAMES}")
    return result
