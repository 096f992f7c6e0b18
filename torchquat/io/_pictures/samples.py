"""Arrays of samples ``(H, W, channels)``, of any type, as opaque and upright sRGB pixels."""

import io

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._notices import notify

# For each EXIF orientation: whether to transpose, and which axes of (C, H, W) to flip after that.
_UPRIGHT = {
    2: (False, (2,)), 3: (False, (1, 2)), 4: (False, (1,)),
    5: (True, ()), 6: (True, (2,)), 7: (True, (1, 2)), 8: (True, (1,)),
}  # fmt: skip


def _white(dtype: np.dtype) -> int:
    return 1 if dtype.kind == "f" else int(np.iinfo(dtype).max)


def _stretched(samples: np.ndarray, name: str, missing: np.ndarray | None) -> np.ndarray:
    """Signed, wide or floating samples as float32 in [0, 1]."""
    known = np.isfinite(samples) if missing is None else np.isfinite(samples) & ~missing
    if not (is_whole := known.all()):
        count = known.size - np.count_nonzero(known)
        notify(f"{name}: {count:,} samples have no finite value; +Inf is white, the others black")
    values = samples if is_whole else samples[known]
    low, high = (float(values.min()), float(values.max())) if values.size else (0, 0)
    if samples.dtype.kind == "f" and low >= 0 and high <= 1:
        low, high = 0, 1
    else:
        if low == high:
            low, high = min(low, 0), max(high, 0 if low else 1)
        notify(f"{name}: its samples are scaled linearly, {low:.9g} to black, {high:.9g} to white")
    result, size = np.empty(samples.shape, np.float32), max(-low, high)
    with np.errstate(all="ignore"):  # of the samples that are set below
        for row in range(0, len(samples), 256):
            strip = samples[row : row + 256].astype(np.float64) / size  # high − low may overflow
            result[row : row + 256] = (strip - low / size) / (high / size - low / size)
    if not is_whole:
        result[~known] = samples[~known] == np.inf
    return result


def in_range(
    samples: np.ndarray, name: str, *, white: int | None = None, missing: np.ndarray | None = None
) -> np.ndarray:
    """Samples as uint8, uint16 or float32, from black to white.

    ``white`` is that of unsigned samples that don't fill their type.
    """
    if samples.dtype.kind != "u" or samples.itemsize > 2:
        return _stretched(samples, name, missing)
    dtype = samples.dtype.newbyteorder("=")
    if white is None or white == _white(dtype):
        return samples.astype(dtype, copy=False)
    levels = np.rint(np.arange(white + 1) * (_white(dtype) / white)).astype(dtype)
    return levels[np.minimum(samples, white)]


def inverted(colours: np.ndarray) -> np.ndarray:
    return _white(colours.dtype) - colours


def from_profile(picture: Image.Image, profile: bytes, name: str) -> Image.Image | None:
    """An L, RGB or CMYK picture in sRGB, or None if it needs no conversion or can't have one."""
    from PIL import ImageCms  # slow to import, and rarely needed

    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        description = ImageCms.getProfileDescription(source).strip()
        if description.startswith("sRGB") and "linear" not in description.lower():
            return None
        srgb = ImageCms.createProfile("sRGB")
        converted = ImageCms.profileToProfile(picture, source, srgb, outputMode="RGB")
    except (OSError, TypeError, ValueError, ImageCms.PyCMSError):
        notify(f"{name}: its colour profile is unusable and ignored; colours are taken as sRGB")
        return None
    notify(f"{name}: colours converted from the profile {description!r} to sRGB")
    return converted


def eight_bits(colours: np.ndarray) -> np.ndarray:
    if colours.dtype == np.uint8:
        return colours
    return np.rint(colours * np.float32(255 / _white(colours.dtype))).astype(np.uint8)


def in_srgb(colours: np.ndarray, profile: bytes | None, name: str) -> np.ndarray:
    """Gray or RGB colours. Pillow converts only 8 bits, which is too coarse for measurements."""
    if not profile:
        return colours
    is_gray = colours.shape[2] == 1
    if colours.dtype.kind == "f" or (is_gray and colours.dtype != np.uint8):
        kind = "floating-point or scaled" if colours.dtype.kind == "f" else "16-bit gray"
        notify(f"{name}: the colour profile of a {kind} picture is ignored")
        return colours
    picture = Image.fromarray(eight_bits(colours[..., 0] if is_gray else colours))
    converted = from_profile(picture, profile, name)
    if converted and colours.dtype != np.uint8:
        notify(f"{name}: 16 bits a channel reduced to 8, to convert its colours")
    return np.asarray(converted) if converted else colours


def opacity(alpha: np.ndarray, white: int | None = None) -> np.ndarray:
    scaled = alpha.astype(np.float32) / np.float32(white or _white(alpha.dtype))
    return np.nan_to_num(scaled, copy=False).clip(0, 1, out=scaled)


def over_white(
    colours: np.ndarray, alpha: np.ndarray | None, name: str, *, premultiplied: bool = False
) -> np.ndarray:
    """``alpha`` is ``(H, W)``, from ``opacity``."""
    if alpha is None or alpha.min(initial=1) == 1:
        return colours
    notify(f"{name}: transparency dropped; the picture is shown over white")
    alpha, white = alpha[..., None], _white(colours.dtype)
    blend = colours.astype(np.float32) if premultiplied else colours * alpha
    blend += white * (1 - alpha)
    blend.clip(0, white, out=blend)
    return blend if white == 1 else np.rint(blend, out=blend).astype(colours.dtype)


def upright_pixels(colours: np.ndarray, orientation: object = None) -> Tensor:
    """Gray or RGB colours as a new tensor ``(3, H, W)``."""
    pixels = np.broadcast_to(colours, (*colours.shape[:2], 3)).transpose(2, 0, 1)
    transpose, flips = _UPRIGHT.get(orientation, (False, ()))  # type: ignore[call-overload]
    return torch.from_numpy(np.flip(pixels.swapaxes(1, 2) if transpose else pixels, flips).copy())
