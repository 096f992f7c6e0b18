"""The pixels of a PIL image that the caller has opened."""

from typing import Any

import torch
from PIL.TiffImagePlugin import BITSPERSAMPLE, PLANAR_CONFIGURATION

from .._notices import FormatError, without_logs
from .colour import shown
from .formats.pillow import from_pillow
from .reading import decode


@without_logs()
def picture_to_pixels(image: Any, name: str = "image", *, upright: bool = True) -> torch.Tensor:
    """Opaque sRGB pixels ``(3, H, W)``."""
    kind, tags = image.format, getattr(image, "tag_v2", {})
    is_unread = getattr(image, "tile", None) and not getattr(image, "is_animated", False)
    is_deep = tags.get(PLANAR_CONFIGURATION) == 2 and min(tags[BITSPERSAMPLE][1:], default=0) > 8
    if is_unread and image.fp and kind in ("PNG", "PPM", "TIFF", "FITS"):  # Pillow would lose bits
        picture = decode(image.fp, name)
    elif kind == "FITS" or (is_deep and image.info.get("compression") == "raw"):
        raise FormatError(f"{name}: Pillow misreads this {kind}; use torchquat.io.read_image")
    else:
        picture = from_pillow(image, name)
    picture = picture.upright() if upright or kind == "TIFF" else picture  # as in Pillow
    return torch.from_numpy(shown(picture, name).copy())
