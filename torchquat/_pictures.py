"""A PIL image as the pixels that a viewer shows. docs/files.md states these rules."""

import io
import warnings

import numpy as np
import torch
from PIL import Image
from torch import Tensor


class FormatError(ValueError):
    """A file can't be read; the message names the file and the cause.

    >>> issubclass(tq.io.FormatError, ValueError)
    True
    """

    __module__ = "torchquat.io"


class Notice(UserWarning):
    """A file was read, but something in it was dropped, converted or set right.

    >>> issubclass(tq.io.Notice, UserWarning)
    True
    """

    __module__ = "torchquat.io"


_ORIENTATION, _PHOTOMETRIC = 274, 262  # TIFF and EXIF tags
# For each EXIF orientation: whether to transpose, and which axes of (C, H, W) to flip after that.
_UPRIGHT = {
    2: (False, [2]), 3: (False, [1, 2]), 4: (False, [1]),
    5: (True, []), 6: (True, [2]), 7: (True, [1, 2]), 8: (True, [1]),
}  # fmt: skip


def notify(message: str) -> None:
    warnings.warn(message, Notice, stacklevel=4)


def _stored_mode(picture: Image.Image) -> str:
    """Pillow's name for the samples in the file, which it forgets on loading."""
    tiles = getattr(picture, "tile", None)
    arguments = tiles[0][3] if tiles else ""
    return str(arguments[0] if isinstance(arguments, tuple) and arguments else arguments)


def _deep_gray(
    picture: Image.Image, stored_mode: str, name: str
) -> tuple[np.ndarray, np.ndarray | None]:
    """Gray of more than 8 bits as uint16, which ``convert`` would clip to white; and its alpha."""
    values = np.asarray(picture)
    tags = getattr(picture, "tag_v2", {})
    if picture.mode == "F":
        top = 1
    elif picture.mode == "I" and tags:
        raise FormatError(
            f"{name}: signed or 32-bit samples have no agreed white; save it as 16-bit"
        )
    else:
        top = 4095 if stored_mode == "I;12" else 65535
    if not (values.min() >= 0 and values.max() <= top):
        raise FormatError(f"{name}: its samples aren't all within 0 to {top}; rescale them")
    gray = (
        values.astype(np.uint16)
        if top == 65535
        else np.rint(values * (65535 / top)).astype(np.uint16)
    )
    if tags.get(_PHOTOMETRIC) == 0:  # white is zero
        gray = 65535 - gray
    if picture.info.get("icc_profile"):
        notify(f"{name}: the colour profile of a 16-bit gray picture is ignored")
    key = picture.info.get("transparency")
    return gray, None if key is None else np.where(values == key, 0, 255).astype(np.uint8)


def _alpha(picture: Image.Image, stored_mode: str) -> np.ndarray | None:
    if not picture.has_transparency_data:
        return None
    key = picture.info.get("transparency")
    # Pillow rescales these samples to 8 bits, but not the transparent colour.
    if stored_mode in ("L;2", "L;4") and isinstance(key, int) and key < 2 ** int(stored_mode[-1]):
        clear = np.asarray(picture) == key * (255 // (2 ** int(stored_mode[-1]) - 1))
    elif stored_mode == "RGB;16B" and isinstance(key, tuple):
        clear = (np.asarray(picture) == np.array(key) >> 8).all(-1)
    else:
        return np.asarray(picture.convert("RGBA").getchannel("A"))
    return np.where(clear, 0, 255).astype(np.uint8)


def _srgb(picture: Image.Image, name: str) -> Image.Image:
    profile = picture.info.get("icc_profile")
    if picture.mode in ("P", "PA"):
        picture = picture.convert("RGBA")  # the way that takes a palette's alpha without warning
    plain_mode = {"1": "L", "L": "L", "LA": "L", "CMYK": "CMYK"}.get(picture.mode, "RGB")
    plain = picture if picture.mode == plain_mode else picture.convert(plain_mode)
    if profile:
        from PIL import ImageCms  # slow to import, and rarely needed

        try:
            source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
            description = ImageCms.getProfileDescription(source).strip()
            if not description.startswith("sRGB") or "linear" in description.lower():
                plain = (
                    ImageCms.profileToProfile(
                        plain, source, ImageCms.createProfile("sRGB"), outputMode="RGB"
                    )
                    or plain
                )
                notify(f"{name}: colours converted from the profile {description!r} to sRGB")
        except (OSError, ImageCms.PyCMSError):
            notify(f"{name}: its colour profile is unusable and ignored; colours are taken as sRGB")
    return plain if plain.mode == "RGB" else plain.convert("RGB")


def _over_white(colours: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    white = np.iinfo(colours.dtype).max
    ink = (white - colours).astype(np.uint32) * alpha[..., None]
    return (white - (ink + 127) // 255).astype(colours.dtype)


def picture_to_pixels(picture: Image.Image, name: str = "image", *, upright: bool = True) -> Tensor:
    """Opaque sRGB pixels ``(3, H, W)``: uint8, or uint16 for gray of more than 8 bits."""
    stored_mode = _stored_mode(picture)
    picture.load()
    if picture.mode.startswith(("I", "F")):
        gray, alpha = _deep_gray(picture, stored_mode, name)
        colours = np.repeat(gray[..., None], 3, -1)
    else:
        if ";16" in stored_mode and not stored_mode.startswith("BGR"):  # BGR;16 is 5-6-5 bits
            notify(f"{name}: 16 bits a channel reduced to 8")
        alpha, colours = _alpha(picture, stored_mode), np.asarray(_srgb(picture, name))
    if alpha is not None and alpha.min(initial=255) < 255:
        notify(f"{name}: transparency dropped; the picture is shown over white")
        colours = _over_white(colours, alpha)
    pixels = colours.transpose(2, 0, 1)
    orientation = picture.getexif().get(_ORIENTATION) if upright else None
    transpose, flips = _UPRIGHT.get(orientation, (False, [])) if orientation else (False, [])
    return torch.from_numpy(
        np.flip(pixels.swapaxes(1, 2) if transpose else pixels, tuple(flips)).copy()
    )
