"""HEIC, by pillow-heif. Its plug-in for Pillow would have 8 bits."""

import io
from typing import Any, BinaryIO

import numpy as np

from ...._extras import import_extra
from ..samples import MORE_FRAMES, USUAL_BANDS, Picture, at_depth, check_size


def read(file: BinaryIO, name: str) -> Picture:
    library = import_extra("pillow_heif", "heic", "HEIC")
    heif = library.open_heif(file.read(), convert_hdr_to_8bit=False, hdr_to_16bit=False)
    check_size(heif.size, name)
    # libheif turns it upright. A copy, since older releases free the pixels along with ``heif``.
    samples = np.atleast_3d(np.array(heif))[:, : heif.size[0]]
    samples = at_depth(samples, samples.dtype, 2 ** heif.info["bit_depth"] - 1)
    if space := heif.info.get("nclx_profile"):
        heif.info["colour_codes"] = space["color_primaries"], space["transfer_characteristics"]
    bands = USUAL_BANDS[samples.shape[2]].replace("A", "a" if heif.premultiplied_alpha else "A")
    return Picture(samples, bands, heif.info, noise=1, loss=MORE_FRAMES * (len(heif) > 1))


def encode(picture: Picture, options: dict[str, Any]) -> bytes:
    mode = picture.bands + ";16" * (picture.samples.itemsize > 1)  # of which it keeps 10 bits
    library, size = import_extra("pillow_heif", "heic", "HEIC"), picture.samples.shape[1::-1]
    library.from_bytes(mode, size, picture.samples.tobytes()).save(file := io.BytesIO(), **options)
    return file.getvalue()
