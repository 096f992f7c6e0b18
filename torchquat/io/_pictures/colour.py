"""The colours that a viewer shows, from those that a file stores and declares."""

import io

import numpy as np
import torch
from PIL import Image

from .._notices import notify
from .samples import Picture, at_depth, over_white

_LEVELS = np.arange(256, dtype=np.uint8)
_RGB_PROBE = np.stack(np.meshgrid(*3 * [_LEVELS[::15]]), -1).reshape(1, -1, 3)
_ROUNDING = 2  # the levels by which profiles of sRGB differ among themselves
# The codes of ITU-T H.273 for sRGB's primaries, and for curves close to its own. 2 is unspecified.
_SRGB_PRIMARIES, _SRGB_CURVES = (1, 2), (1, 2, 4, 6, 13, 14, 15)


def in_srgb(colours: np.ndarray, profile: bytes | None, name: str) -> np.ndarray:
    """Gray, RGB or CMYK colours, which stay as they are if the profile acts like sRGB."""
    if not profile:
        return colours
    from PIL import ImageCms  # slow to import, and rarely needed

    def converted(samples: np.ndarray) -> np.ndarray:
        mode = {1: "L", 3: "RGB", 4: "CMYK"}[samples.shape[2]]
        picture = Image.frombytes(mode, samples.shape[1::-1], samples.tobytes())
        # For gray, the optimized transform is a coarse table that is far off in the shadows.
        flags = ImageCms.Flags.NOOPTIMIZE if mode == "L" else ImageCms.Flags.NONE
        transform = ImageCms.buildTransform(source, srgb, mode, "RGB", flags=flags)
        return np.asarray(transform.apply(picture))

    try:
        source, srgb = ImageCms.ImageCmsProfile(io.BytesIO(profile)), ImageCms.createProfile("sRGB")
        probe = {b"GRAY": _LEVELS[None, :, None], b"RGB ": _RGB_PROBE}.get(profile[16:20])
        if probe is not None and np.abs(converted(probe) - probe.astype(int)).max() <= _ROUNDING:
            return colours
        # Pillow converts only 8 bits, which is too coarse for measurements.
        if colours.dtype.kind == "f" or (colours.shape[2] == 1 and colours.itemsize > 1):
            kind = "floating-point or scaled" if colours.dtype.kind == "f" else "16-bit gray"
            notify(f"{name}: the colour profile of a {kind} picture is ignored")
            return colours
        result = converted(at_depth(colours, np.uint8))
    except (OSError, TypeError, ValueError, ImageCms.PyCMSError):
        notify(f"{name}: its colour profile is unusable and ignored; colours are taken as sRGB")
        return colours
    title = (source.profile.profile_description or "").strip()
    notify(f"{name}: colours converted from the profile {title!r} to sRGB")
    if colours.itemsize > 1:
        notify(f"{name}: 16 bits a channel reduced to 8, to convert its colours")
    return result


def inks_in_srgb(inks: np.ndarray, profile: bytes | None, name: str) -> np.ndarray:
    if (colours := in_srgb(inks, profile, name)) is not inks:
        return colours
    return np.asarray(Image.frombytes("CMYK", inks.shape[1::-1], inks.tobytes()).convert("RGB"))


def srgb_colours(picture: Picture, name: str) -> np.ndarray:
    if profile := picture.info.get("icc_profile"):
        return in_srgb(picture.colours, profile, name)
    primaries, curve = picture.info.get("colour_codes", (2, 2))
    kind = "wide Adobe RGB" if (is_adobe := picture.info.get("is_adobe_rgb")) else "wide or HDR"
    if is_adobe or primaries not in _SRGB_PRIMARIES or curve not in _SRGB_CURVES:
        notify(f"{name}: its {kind} colours are taken as sRGB")
    return picture.colours


def shown(picture: Picture, name: str) -> torch.Tensor:
    """Opaque sRGB pixels, as a new tensor ``(3, H, W)``."""
    planes = over_white(srgb_colours(picture, name), picture.alpha, name).transpose(2, 0, 1)
    return torch.from_numpy(np.broadcast_to(planes, (3, *planes.shape[1:])).copy())
