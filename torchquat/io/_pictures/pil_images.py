"""A PIL image as a ``Picture``."""

import contextlib
import struct
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from .._notices import FormatError, notify
from .colour import inks_in_srgb, shown
from .directories import ORIENTATION, inspect_exif
from .samples import Picture, at_depth, in_range, white_of

_BITS, _PHOTOMETRIC, _PLANAR, _SAMPLE_FORMAT = 258, 262, 284, 339  # TIFF tags


def _stored_mode(picture: Image.Image) -> str:
    """Pillow's name for the samples in the file, which it forgets on loading."""
    tiles = getattr(picture, "tile", None)
    codec, _, _, arguments = tiles[0] if tiles else ("", 0, 0, "")
    first, *rest = arguments if isinstance(arguments, tuple) and arguments else (arguments,)
    # Two decoders drop the low bits without a mode that says so.
    is_deep = codec.endswith("SGI16") or (picture.format == "PPM" and max(rest, default=0) > 255)
    return f"{first};16" if is_deep else str(first)


def _wide_gray(picture: Image.Image, stored_mode: str, name: str) -> np.ndarray:
    """Gray that ``convert`` would clip or wrap around."""
    values, tags = np.asarray(picture)[..., None], getattr(picture, "tag_v2", {})
    if picture.mode == "L":
        values = values.view(np.int8)
    elif picture.mode == "I" and not tags and values.min() >= 0 and values.max() <= 65535:
        values = values.astype(np.uint16)  # how Pillow holds some formats' 16 bits
    elif picture.mode == "I" and tags and tags.get(_SAMPLE_FORMAT, (1,))[0] == 1:
        values = values.view(np.uint32)
    gray = in_range(values, name, white=4095 if stored_mode == "I;12" else None)
    return white_of(gray) - gray if tags.get(_PHOTOMETRIC) == 0 else gray  # white is zero


def _colours(picture: Image.Image, stored_mode: str, name: str) -> np.ndarray:
    is_signed = getattr(picture, "tag_v2", {}).get(_SAMPLE_FORMAT) == (2,)
    if picture.mode.startswith(("I", "F")) or (picture.mode == "L" and is_signed):
        return _wide_gray(picture, stored_mode, name)
    if ";16" in stored_mode and not stored_mode.startswith("BGR"):  # BGR;16 is 5-6-5 bits
        notify(f"{name}: 16 bits a channel reduced to 8")
    if picture.mode == "CMYK":
        return inks_in_srgb(np.asarray(picture), picture.info.get("icc_profile"), name)
    if picture.mode in ("1", "L", "LA"):
        return np.asarray(picture.convert("L"))[..., None]
    # By way of RGBA, Pillow takes a palette's alpha without a warning.
    return np.asarray(picture.convert("RGBA" if picture.mode in ("P", "PA") else "RGB"))[..., :3]


def _low_bytes(picture: Any) -> np.ndarray:
    """What Pillow drops of a PNG's 16-bit colours. It keeps them if told the other byte order."""
    picture.fp.seek(0)
    twin = type(picture)(picture.fp)
    twin.tile = [tile._replace(args="RGB;16L") for tile in twin.tile]
    return np.asarray(twin)


def _alpha(picture: Image.Image, stored_mode: str, low_bytes: np.ndarray | None) -> np.ndarray:
    """A transparent colour is one of the file's samples, which Pillow may have rescaled."""
    key = picture.info.get("transparency")
    if stored_mode in ("L;2", "L;4") and isinstance(key, int) and key < 2 ** int(stored_mode[-1]):
        key *= 255 // (2 ** int(stored_mode[-1]) - 1)
    elif low_bytes is None and not picture.mode.startswith("I"):
        return at_depth(np.asarray(picture.convert("RGBA"))[..., 3:], np.float32)
    samples = np.atleast_3d(np.asarray(picture))
    if low_bytes is not None:
        samples = samples.astype(np.uint16) << 8 | low_bytes
    return (samples != key).any(2, keepdims=True).astype(np.float32)


def _orientation(picture: Image.Image, info: dict[Any, Any], name: str) -> int:
    """It also enters in ``info`` the colour space that EXIF declares."""
    orientation, is_sound, info["is_adobe_rgb"] = inspect_exif(info.get("exif"))
    if is_sound:
        with contextlib.suppress(SyntaxError, ValueError, TypeError, struct.error):
            return int(picture.getexif().get(ORIENTATION, 0))  # which also looks in XMP
    outcome = "only its orientation is used" if orientation else "the picture isn't turned"
    notify(f"{name}: its EXIF block is damaged; {outcome}")
    return orientation


def from_pillow(picture: Image.Image, name: str, *, upright: bool = True) -> Picture:
    stored_mode = _stored_mode(picture)
    has_deep_key = (picture.format, stored_mode) == (
        "PNG",
        "RGB;16B",
    ) and picture.has_transparency_data
    low_bytes = _low_bytes(picture) if has_deep_key else None  # loading closes the file
    picture.load()
    colours = _colours(picture, stored_mode, name)
    alpha = _alpha(picture, stored_mode, low_bytes) if picture.has_transparency_data else None
    indices = np.asarray(picture)[..., None] if picture.mode == "P" else None
    info = picture.info | ({"icc_profile": None} if picture.mode == "CMYK" else {})
    orientation = _orientation(picture, info, name) if upright else 0
    is_lossy = picture.format in ("AVIF", "JPEG2000", "WEBP")
    return Picture(colours, alpha, indices, info, orientation, noise=is_lossy).upright()


def picture_to_pixels(picture: Image.Image, name: str = "image", *, upright: bool = True) -> Tensor:
    """Opaque sRGB pixels ``(3, H, W)`` of an image that the caller has opened."""
    tags = getattr(picture, "tag_v2", {})
    is_planar = tags.get(_PLANAR) == 2 and len(picture.getbands()) > 1
    if is_planar and max(tags.get(_BITS, (1,))) > 8 and picture.info.get("compression") == "raw":
        raise FormatError(f"{name}: Pillow scrambles 16-bit planes; use torchquat.io.read_image")
    if picture.format == "FITS":
        notify(f"{name}: Pillow ignores signs and offsets in FITS; use torchquat.io.read_image")
    return shown(from_pillow(picture, name, upright=upright), name)
