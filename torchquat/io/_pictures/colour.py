"""The colours that a viewer shows, from those that a file stores and declares."""

import io
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image

from .._notices import notify
from .samples import Picture, at_depth, has_levels, in_range, over_white

_LEVELS = np.arange(256, dtype=np.uint8)
_RGB_PROBE = np.stack(np.meshgrid(*3 * [_LEVELS[::15]]), -1).reshape(1, -1, 3)
_ROUNDING = 2  # the levels by which profiles of sRGB differ among themselves
# The codes of ITU-T H.273 for sRGB's primaries, and for curves close to its own. 2 is unspecified.
_SRGB_PRIMARIES, _SRGB_CURVES = (1, 2), (1, 2, 4, 6, 13, 14, 15)


def _converted(colours: np.ndarray, profile: bytes, name: str) -> np.ndarray | None:
    """Gray, RGB or CMYK as sRGB. None if the profile acts like sRGB, or has to be ignored."""
    import imagecodecs  # both are slow to import
    from PIL import ImageCms

    def converted(samples: np.ndarray) -> np.ndarray:
        mode = {1: "L", 3: "RGB", 4: "CMYK"}[samples.shape[2]]
        # The optimized transform is a coarse table, which is far off in the shadows.
        flags = ImageCms.Flags(ImageCms.Flags.NOOPTIMIZE * (mode == "L" or samples.itemsize > 1))
        if samples.itemsize > 1:  # which Pillow can't hold
            options: Any = {"colorspace": mode.lower(), "outcolorspace": "rgb", "flags": flags}
            return imagecodecs.cms_transform(samples.copy(), profile, srgb.tobytes(), **options)
        transform = ImageCms.buildTransform(source, srgb, mode, "RGB", flags=flags)
        image = Image.frombytes(mode, samples.shape[1::-1], samples.tobytes())
        return np.asarray(transform.apply(image))

    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB"))
        probe = {b"GRAY": _LEVELS[None, :, None], b"RGB ": _RGB_PROBE}.get(profile[16:20])
        if probe is not None and np.abs(converted(probe) - probe.astype(int)).max() <= _ROUNDING:
            return None
        if not has_levels(colours) or (colours.shape[2], colours.itemsize) == (1, 2):
            notify(f"{name}: its colour profile is ignored, since its samples may be measurements")
            return None
        result = converted(colours)
    except (OSError, TypeError, ValueError, RuntimeError, ImageCms.PyCMSError):
        notify(f"{name}: its colour profile is unusable and ignored; colours are taken as sRGB")
        return None
    title = (source.profile.profile_description or "").strip()
    notify(f"{name}: colours converted from the profile {title!r} to sRGB")
    return result


def with_profile_applied(picture: Picture, name: str) -> Picture:
    """Its channels beyond the colours stay as they are."""
    info, samples, bands = picture.info | {"icc_profile": None}, picture.samples, picture.bands
    primaries, curve = picture.info.get("colour_codes", (2, 2))
    if profile := picture.info.get("icc_profile"):
        is_inverted = picture.space == "W" and has_levels(samples)
        colours = _converted(~picture.colours if is_inverted else picture.colours, profile, name)
        if colours is not None:
            count, space = len(picture.space), "RGB" if len(picture.space) > 1 else "L"
            samples = np.dstack((colours[..., : len(space)], samples[..., count:]))
            bands = space + bands[count:]
    elif info.get("is_adobe_rgb") or primaries not in _SRGB_PRIMARIES or curve not in _SRGB_CURVES:
        kind = "wide Adobe RGB" if info.get("is_adobe_rgb") else "wide or HDR"
        notify(f"{name}: its {kind} colours are taken as sRGB")
    return replace(picture, samples=samples, bands=bands, info=info)


def without_inks(picture: Picture) -> Picture:
    """Of a picture that is ``in_range``, as gray or RGB."""
    if picture.space != "CMYK":
        return picture
    paper = 1 - at_depth(picture.colours, np.float32)
    return picture.recoloured(
        at_depth(paper[..., :3] * paper[..., 3:], picture.samples.dtype), "RGB"
    )


def shown(picture: Picture, name: str) -> np.ndarray:
    """Opaque sRGB pixels, as a view ``(3, H, W)`` of uint8, uint16 or float32."""
    if picture.loss:
        notify(f"{name}: {picture.loss}")
    picture = without_inks(with_profile_applied(in_range(picture, name), name))
    planes = over_white(picture, name).samples.transpose(2, 0, 1)
    return np.broadcast_to(planes, (3, *planes.shape[1:]))
