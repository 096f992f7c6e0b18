"""Writing picture files."""

import io
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, PngImagePlugin
from PIL.ExifTags import Base as Tag

from .._atomic import FilePath, write_whole
from .._notices import notify
from .colour import with_profile_applied, without_inks
from .formats import fits, heif, netpbm, png, tiff
from .samples import Picture, at_depth, has_levels, in_range, over_white

_NOT_PILLOWS = {".fit": "FITS", ".fits": "FITS", ".heic": "HEIF", ".heif": "HEIF", ".pfm": "PFM"}
_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "HEIF": {"quality": 95, "chroma": 444},
    "WEBP": {"lossless": True, "exact": True},
}
_WITH_DEPTH = {"TIFF", "FITS", "PFM", "PNG", "PPM", "JPEG2000", "HEIF"}
_LOSSLESS = _WITH_DEPTH - {"HEIF"} | {"BMP", "DIB", "WEBP", "TGA", "QOI", "ICO", "ICNS", "PCX"}
_LOSSLESS |= {"SGI", "IM", "DDS"}
_WITH_ALPHA = _LOSSLESS - {"BMP", "DIB", "PPM", "PCX", "FITS", "PFM"} | {"AVIF", "GIF", "HEIF"}
_WITH_GRAY = _WITH_DEPTH | {"JPEG", "BMP", "TGA"}
_WITH_METADATA = {"PNG", "TIFF", "JPEG", "WEBP", "AVIF", "HEIF"}
# The tags that describe a picture, and not how its file stores it: texts, a rating, and the camera.
_DESCRIPTIVE_TAGS = {*range(269, 273), 305, 306, 315, 316, 18246, 33432, *range(40091, 40096)}
_DESCRIPTIVE_TAGS |= {Tag.ExifOffset, Tag.GPSInfo}
_MAP_TAGS = {33550, 33922, 34264, 34735, 34736, 34737, 42112}  # GeoTIFF's, and GDAL's
_DPI_TAGS = Tag.XResolution, Tag.YResolution


def format_for(path: FilePath, height: int = 0, width: int = 0) -> str:
    """Pillow's name of the extension's format. It refuses a size that Pillow would change."""
    suffix, sides = Path(path).suffix.lower(), {height, width} - {0}
    kind = _NOT_PILLOWS.get(suffix) or Image.registered_extensions().get(suffix, "")
    if suffix not in _NOT_PILLOWS and kind not in Image.SAVE:
        raise ValueError(f"{path}: no picture format can be written for this extension; use .png")
    if (kind == "ICO" and max(height, width) > 256) or (kind == "ICNS" and sides - {1024}):
        sizes = "at most 256×256" if kind == "ICO" else "1024×1024"
        raise ValueError(f"{path}: {kind} holds {sizes} pixels, not {width}×{height}; use .png")
    return kind


def _holds_as_it_is(kind: str, picture: Picture) -> bool:
    """Whatever its units, and with its marks for "no data"."""
    holds_type = kind == "FITS" or (kind == "PFM" and picture.samples.dtype == np.float32)
    return kind == "TIFF" or (holds_type and picture.bands in ("L", "RGB"))


def keeps_exactly(kind: str, picture: Picture) -> bool:
    """Whether the samples of all channels but alpha survive."""
    is_plain = picture.bands.rstrip("A") in ("L", "RGB") and not np.any(picture.missing)
    is_deep_enough = picture.samples.itemsize == 1 or kind in _WITH_DEPTH
    holds_levels = is_plain and has_levels(picture.samples) and is_deep_enough
    return _holds_as_it_is(kind, picture) or (holds_levels and kind in _LOSSLESS)


def _exif_and_dpi(picture: Picture, kind: str, name: str) -> tuple[Image.Exif, tuple[float, ...]]:
    """For the upright picture. Pillow leaves out the thumbnail, which shows the old one."""
    exif, kept = Image.Exif(), _DESCRIPTIVE_TAGS | (_MAP_TAGS if kind == "TIFF" else set())
    try:
        exif.load(picture.info.get("exif") or b"")
        unit = {2: 1, 3: 2.54}.get(exif.get(Tag.ResolutionUnit, 2), 0)  # inches or centimetres
        dpi = picture.info.get("dpi") or [unit * exif.get(tag, 0) for tag in _DPI_TAGS]
        is_layout = str(exif.get(Tag.ImageDescription)).startswith(('{"shape', "ImageJ=", "<?xml"))
        for tag in {*exif} - kept | ({Tag.ImageDescription} if is_layout else set()):
            del exif[tag]
        exif.tobytes()
    except Exception:  # Pillow raises almost any type on odd tags
        notify(f"{name}: the picture's EXIF block can't be copied, and is left out")
        exif, dpi = Image.Exif(), picture.info.get("dpi", (0, 0))
    step = -1 if 5 <= picture.orientation <= 8 else 1
    return exif, tuple(map(float, dpi[::step])) if all(0 < value < 1e5 for value in dpi) else ()


def _adapted(picture: Picture, kind: str, name: str) -> Picture:
    """With as much of its units, channels, colours and depth as the format can hold."""
    is_held, info = _holds_as_it_is(kind, picture), picture.info
    picture = picture if is_held else in_range(picture, name)
    is_widened = picture.space == "L" and kind not in _WITH_GRAY
    keeps_codes = info.get("icc_profile") or (kind == "PNG" and "colour_chunks" in info)
    loses_codes = "colour_codes" in info and not keeps_codes
    keeps_inks = is_held or (kind, picture.bands) == ("JPEG", "CMYK")
    loses_inks = picture.space == "CMYK" and not keeps_inks
    if is_widened or loses_codes or loses_inks or kind not in _WITH_METADATA:
        picture = without_inks(with_profile_applied(picture, name))
    if is_held:
        return picture
    picture = picture.recoloured(picture.colours.repeat(3, 2), "RGB") if is_widened else picture
    picture = picture if kind in _WITH_ALPHA else over_white(picture, name)
    is_deep = kind in _WITH_DEPTH and picture.samples.itemsize > 1
    dtype = np.float32 if kind == "PFM" else np.uint16 if is_deep else np.uint8
    return replace(picture, samples=at_depth(picture.samples, dtype))


def _encoded(picture: Picture, kind: str, name: str) -> bytes:
    samples, (exif, dpi) = picture.samples, _exif_and_dpi(picture, kind, name)
    if exif and kind not in _WITH_METADATA:
        notify(f"{name}: {kind} can't hold EXIF, which is left out")
    if dpi and (exif or kind not in ("PNG", "JPEG")):
        exif.update(zip((*_DPI_TAGS, Tag.ResolutionUnit), (*dpi, 2), strict=True))
    options = {"icc_profile": picture.info.get("icc_profile"), **_SAVE_OPTIONS.get(kind, {})}
    options |= ({"dpi": dpi} if dpi else {}) | ({"exif": exif.tobytes()} if exif else {})
    options["pnginfo"], size = PngImagePlugin.PngInfo(), samples.shape[1::-1]
    for chunk in picture.info.get("colour_chunks", {}).items():
        options["pnginfo"].add(*chunk)
    if kind == "TIFF":
        return tiff.encode(picture, exif)
    if kind in ("FITS", "HEIF"):
        return fits.encode(picture) if kind == "FITS" else heif.encode(picture, options)
    if samples.itemsize == 1:
        image = Image.frombytes(picture.bands, size, samples.tobytes())
        image.save(file := io.BytesIO(), kind, sizes=[size], **options)
        return file.getvalue()
    if kind == "JPEG2000":
        import imagecodecs  # slow to import

        return bytes(imagecodecs.jpeg2k_encode(samples.copy(), codecformat="jp2", planar=False))
    return png.encode(samples, options) if kind == "PNG" else netpbm.encode(picture)


def write_picture(path: FilePath, picture: Picture, *, replace: bool = True) -> None:
    (height, width), name = picture.samples.shape[:2], str(path)
    kind = format_for(path, height, width)
    try:
        data = _encoded(_adapted(picture, kind, name), kind, name)
    except (struct.error, OverflowError, RuntimeError) as error:  # a side overflows the header
        raise ValueError(f"{path}: {kind} can't hold {width}×{height} pixels") from error
    write_whole(path, data, replace=replace)
