"""Writing picture files."""

import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from PIL import Image, PngImagePlugin
from PIL.ExifTags import Base as Tag
from torch import Tensor

from ..._kernels.algebra.pixels import to_pixels, to_unit_range
from .._atomic import FilePath, atomic_write
from .._notices import notify
from .colour import srgb_colours
from .samples import Picture, at_depth, over_white

_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
}
_LOSSLESS = {"PNG", "TIFF", "BMP", "DIB", "WEBP", "PPM", "TGA", "QOI", "ICO", "ICNS", "JPEG2000"}
_LOSSLESS |= {"PCX", "SGI", "IM", "DDS"}
_WITH_ALPHA = _LOSSLESS - {"BMP", "DIB", "PPM", "PCX"} | {"AVIF", "GIF"}
_WITH_GRAY = {"PNG", "TIFF", "JPEG", "BMP", "PPM", "TGA", "JPEG2000"}
_WITH_METADATA = {"PNG", "TIFF", "JPEG", "WEBP", "AVIF"}
# The tags that describe a picture, and not how its file stores it: texts, a rating, and the camera.
_DESCRIPTIVE_TAGS = {*range(269, 273), 305, 306, 315, 316, 18246, 33432, *range(40091, 40096)}
_DESCRIPTIVE_TAGS |= {Tag.ExifOffset, Tag.GPSInfo}
_DPI_TAGS = Tag.XResolution, Tag.YResolution


def format_for(path: FilePath, height: int = 0, width: int = 0) -> str:
    """Pillow's name of the extension's format. It refuses a size that Pillow would change."""
    kind = Image.registered_extensions().get(Path(path).suffix.lower())
    if kind not in Image.SAVE:
        raise ValueError(f"{path}: no picture format can be written for this extension; use .png")
    sides = {height, width} - {0}
    if (kind == "ICO" and max(height, width) > 256) or (kind == "ICNS" and sides - {1024}):
        sizes = "at most 256×256" if kind == "ICO" else "1024×1024"
        raise ValueError(f"{path}: {kind} holds {sizes} pixels, not {width}×{height}; use .png")
    return kind


def as_picture(pixels: Tensor) -> Picture:
    """Of uint8, uint16 or float32 ``(3, H, W)``. Deep gray takes one channel."""
    is_gray = pixels.dtype != torch.uint8 and (pixels == pixels[:1]).all()
    return Picture(pixels[: 1 if is_gray else 3].cpu().permute(1, 2, 0).numpy())


def keeps_exactly(kind: str, picture: Picture) -> bool:
    if picture.colours.dtype == np.uint8:
        return kind in _LOSSLESS
    is_gray = picture.colours.shape[2] == 1 and picture.alpha is None
    return kind == "TIFF" or (kind == "PNG" and is_gray and picture.colours.dtype == np.uint16)


def _exif_and_dpi(picture: Picture, name: str) -> tuple[Image.Exif, tuple[float, ...]]:
    """For the upright picture. Pillow leaves out the thumbnail, which shows the old one."""
    exif = Image.Exif()
    try:
        exif.load(picture.info.get("exif") or b"")
        unit = {2: 1, 3: 2.54}.get(exif.get(Tag.ResolutionUnit, 2), 0)  # inches or centimetres
        dpi = picture.info.get("dpi") or [unit * exif.get(tag, 0) for tag in _DPI_TAGS]
        is_layout = str(exif.get(Tag.ImageDescription)).startswith(('{"shape', "ImageJ=", "<?xml"))
        for tag in {*exif} - _DESCRIPTIVE_TAGS | ({Tag.ImageDescription} if is_layout else set()):
            del exif[tag]
        exif.tobytes()
    except Exception:  # Pillow raises almost any type on odd tags
        notify(f"{name}: the picture's EXIF block can't be copied, and is left out")
        exif, dpi = Image.Exif(), picture.info.get("dpi", (0, 0))
    step = -1 if 5 <= picture.orientation <= 8 else 1
    return exif, tuple(map(float, dpi[::step])) if all(0 < value < 1e5 for value in dpi) else ()


def _samples(picture: Picture, kind: str, name: str) -> tuple[np.ndarray, bytes | None]:
    """The channels and the profile, as far as the format can hold them."""
    colours, alpha, profile = picture.colours, picture.alpha, picture.info.get("icc_profile")
    is_widened = colours.shape[2] == 1 and kind not in _WITH_GRAY
    keeps_codes = kind == "PNG" and "colour_chunks" in picture.info
    loses_codes = "colour_codes" in picture.info and not (profile or keeps_codes)
    if is_widened or loses_codes or kind not in _WITH_METADATA:
        colours, profile = srgb_colours(picture, name), None
    colours = np.broadcast_to(colours, (*colours.shape[:2], 3)) if is_widened else colours
    if alpha is not None and kind in _WITH_ALPHA:
        return np.dstack((colours, at_depth(alpha, colours.dtype))), profile
    return over_white(colours, alpha, name), profile


def _write_tiff(file: BinaryIO, samples: np.ndarray, exif: Image.Exif, profile: Any) -> None:
    """As an EXIF block with one strip, since Pillow writes no deep colour, and tifffile no EXIF."""
    (height, width, count), exif.endian = samples.shape, exif.endian or "<"
    exif.update({Tag.ImageWidth: width, Tag.ImageLength: height, Tag.RowsPerStrip: height})
    exif.update({Tag.StripOffsets: 0, Tag.StripByteCounts: samples.nbytes, Tag.Compression: 1})
    exif.update({Tag.SamplesPerPixel: count, Tag.PhotometricInterpretation: 1 + (count >= 3)})
    exif[Tag.BitsPerSample] = count * (8 * samples.itemsize,)
    exif[Tag.SampleFormat] = count * (3 if samples.dtype.kind == "f" else 1,)
    exif.update({Tag.ExtraSamples: 2} if count % 2 == 0 else {})
    exif.update({Tag.InterColorProfile: profile} if profile else {})
    file.write(exif.tobytes().removeprefix(b"Exif\0\0"))  # Pillow points the strip at its end
    file.write(samples.astype(exif.endian + samples.dtype.char, "C").data)


def write_picture(path: FilePath, picture: Picture) -> None:
    """With as much of its depth, channels and metadata as the format can hold."""
    (height, width), name = picture.colours.shape[:2], str(path)
    kind = format_for(path, height, width)
    (samples, profile), (exif, dpi) = _samples(picture, kind, name), _exif_and_dpi(picture, name)
    if exif and kind not in _WITH_METADATA:
        notify(f"{name}: {kind} can't hold EXIF, which is left out")
    if dpi and (exif or kind not in ("PNG", "JPEG")):
        exif.update(zip((*_DPI_TAGS, Tag.ResolutionUnit), (*dpi, 2), strict=True))
    options = {"sizes": [(width, height)], "icc_profile": profile, **_SAVE_OPTIONS.get(kind, {})}
    options |= ({"dpi": dpi} if dpi else {}) | ({"exif": exif.tobytes()} if exif else {})
    options["pnginfo"] = PngImagePlugin.PngInfo()
    options["pnginfo"].chunks = picture.info.get("colour_chunks", [])
    with atomic_write(path) as file:
        try:
            if kind == "TIFF":
                return _write_tiff(file, samples, exif, profile)
            plain = samples[..., 0] if samples.shape[2] == 1 else samples
            is_deep = kind == "PNG" and plain.ndim == 2 and plain.dtype != np.uint8
            plain = at_depth(plain, np.uint16 if is_deep else np.uint8)
            Image.fromarray(plain).save(file, kind, **options)
        except (struct.error, OverflowError, RuntimeError) as error:  # a side overflows the header
            raise ValueError(f"{path}: {kind} can't hold {width}×{height} pixels") from error


def write_image(path: FilePath, image: Tensor) -> None:
    """Write an image to a picture file, in the format that the file's extension names.

    The file is written completely or not at all, and it replaces an existing file. If the format
    can't hold the size of the image, the function raises ``ValueError``.

    Args:
        path: The file to write.
        image: A tensor ``(3, H, W)`` of uint8, uint16 or floats. Floats are clamped to [0, 1] and
            rounded to 8 bits. uint16 keeps its 16 bits in TIFF, and in PNG if the image is gray.

    >>> tq.io.write_image("noise.png", torch.rand(3, 8, 8))
    """
    if not isinstance(image, Tensor) or image.ndim != 3 or image.shape[0] != 3:
        found = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
        raise ValueError(f"image must be a tensor (3, H, W), not {found}; see torchquat.to_rgb")
    image = image.detach().cpu()
    if image.is_floating_point() and image.isnan().any():
        raise ValueError("image has NaN in it")
    is_pixels = image.dtype in (torch.uint8, torch.uint16)
    write_picture(path, as_picture(image if is_pixels else to_pixels(to_unit_range(image))))
