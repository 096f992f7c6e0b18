"""A PIL image as pixels."""

import struct

import numpy as np
from PIL import Image
from torch import Tensor

from .._notices import FormatError, notify
from .directories import ORIENTATION, inspect_exif
from .samples import from_profile, in_range, in_srgb, inverted, opacity, over_white, upright_pixels

_BITS, _PHOTOMETRIC, _PLANAR, _SAMPLE_FORMAT = 258, 262, 284, 339  # TIFF tags


def _stored_mode(picture: Image.Image) -> str:
    """Pillow's name for the samples in the file, which it forgets on loading."""
    tiles = getattr(picture, "tile", None)
    codec, _, _, arguments = tiles[0] if tiles else ("", 0, 0, "")
    first, *rest = arguments if isinstance(arguments, tuple) and arguments else (arguments,)
    # Two decoders drop the low bits without a mode that says so.
    is_deep = codec.endswith("SGI16") or (picture.format == "PPM" and max(rest, default=0) > 255)
    return f"{first};16" if is_deep else str(first)


def _check_pillow_is_right(picture: Image.Image, name: str) -> None:
    """For an image that the caller opened: ``read_image`` keeps these from Pillow."""
    tags = getattr(picture, "tag_v2", {})
    is_planar = tags.get(_PLANAR) == 2 and len(picture.getbands()) > 1
    if is_planar and max(tags.get(_BITS, (1,))) > 8 and picture.info.get("compression") == "raw":
        raise FormatError(f"{name}: Pillow scrambles 16-bit planes; use torchquat.io.read_image")
    if picture.format == "FITS":
        notify(
            f"{name}: Pillow ignores a FITS file's signs and offset; use torchquat.io.read_image"
        )


def _wide_gray(
    picture: Image.Image, stored_mode: str, name: str
) -> tuple[np.ndarray, np.ndarray | None]:
    """Gray that ``convert`` would clip or wrap around, and its alpha."""
    values, tags = np.asarray(picture), getattr(picture, "tag_v2", {})
    if picture.mode == "L":
        values = values.view(np.int8)
    elif picture.mode == "I" and not tags and values.min() >= 0 and values.max() <= 65535:
        values = values.astype(np.uint16)  # how Pillow holds some formats' 16 bits
    elif picture.mode == "I" and tags and tags.get(_SAMPLE_FORMAT, (1,))[0] == 1:
        values = values.view(np.uint32)
    gray = in_range(values[..., None], name, white=4095 if stored_mode == "I;12" else None)
    gray = inverted(gray) if tags.get(_PHOTOMETRIC) == 0 else gray  # white is zero
    key = picture.info.get("transparency")
    alpha = None if key is None else opacity(values != key, 1)
    return in_srgb(gray, picture.info.get("icc_profile"), name), alpha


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
        return opacity(np.asarray(picture.convert("RGBA").getchannel("A")))
    return opacity(~clear, 1)


def _srgb(picture: Image.Image, name: str) -> Image.Image:
    profile = picture.info.get("icc_profile")
    if picture.mode in ("P", "PA"):
        picture = picture.convert("RGBA")  # the way that takes a palette's alpha without warning
    plain_mode = {"1": "L", "L": "L", "LA": "L", "CMYK": "CMYK"}.get(picture.mode, "RGB")
    plain = picture if picture.mode == plain_mode else picture.convert(plain_mode)
    if profile:
        plain = from_profile(plain, profile, name) or plain
    return plain if plain.mode == "RGB" else plain.convert("RGB")


def _orientation(picture: Image.Image, name: str) -> object:
    block = picture.info.get("exif")
    orientation, is_in_range = (
        inspect_exif(block) if isinstance(block, bytes) and block else (0, True)
    )
    if is_in_range:
        try:
            return picture.getexif().get(ORIENTATION)  # which also looks in XMP
        except (SyntaxError, ValueError, TypeError, struct.error):
            pass
    outcome = "only its orientation is used" if orientation else "the picture isn't turned"
    notify(f"{name}: its EXIF block is damaged; {outcome}")
    return orientation


def picture_to_pixels(picture: Image.Image, name: str = "image", *, upright: bool = True) -> Tensor:
    """Opaque sRGB pixels ``(3, H, W)``: uint8, or for deeper gray uint16 or float32."""
    _check_pillow_is_right(picture, name)
    stored_mode = _stored_mode(picture)
    picture.load()
    is_signed = getattr(picture, "tag_v2", {}).get(_SAMPLE_FORMAT) == (2,)
    if picture.mode.startswith(("I", "F")) or (picture.mode == "L" and is_signed):
        colours, alpha = _wide_gray(picture, stored_mode, name)
    else:
        if ";16" in stored_mode and not stored_mode.startswith("BGR"):  # BGR;16 is 5-6-5 bits
            notify(f"{name}: 16 bits a channel reduced to 8")
        alpha, colours = _alpha(picture, stored_mode), np.asarray(_srgb(picture, name))
    colours = over_white(colours, alpha, name)
    return upright_pixels(colours, _orientation(picture, name) if upright else None)
