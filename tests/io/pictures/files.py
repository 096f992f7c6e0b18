"""Picture files made for tests."""

import io
import struct
import zlib

import numpy as np
import tifffile
from PIL import Image, ImageCms

import torchquat as tq
from tests.samples import photograph

PIXELS = photograph(step=16)[:, :20].permute(1, 2, 0).numpy().copy()


def read(path):
    return tq.io.read_image(path).permute(1, 2, 0).numpy()


def reader(folder):
    def read_bytes(data, name="picture"):
        (folder / name).write_bytes(data)
        return read(folder / name)

    return read_bytes


def saved(kind, mode="RGB", pixels=PIXELS, **options):
    file = io.BytesIO()
    Image.fromarray(pixels).convert(mode).save(file, kind, **options)
    return file.getvalue()


def by_pillow(data):
    return np.asarray(Image.open(io.BytesIO(data)).convert("RGB")) / np.float32(255)


def chunk(kind, data):
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def png(width, height, depth, colour_type, rows, **chunks):
    """A PNG written without Pillow, which can't write all of these."""
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0))
    extra = b"".join(chunk(kind.encode(), data) for kind, data in chunks.items())
    data = chunk(b"IDAT", zlib.compress(b"".join(b"\0" + row for row in rows)))
    return b"\x89PNG\r\n\x1a\n" + header + extra + data + chunk(b"IEND", b"")


def tiff(samples, **options):
    file = io.BytesIO()
    tifffile.imwrite(file, samples, **options)
    return file.getvalue()


def with_tag(data, code, *, value=None, count=None):
    """A little-endian TIFF with the count, or the value or its offset, of one tag changed."""
    place = tifffile.TiffFile(io.BytesIO(data)).pages.first.tags[code].offset
    place, number = (place + 8, value) if count is None else (place + 4, count)
    return data[:place] + struct.pack("<I", number) + data[place + 4 :]


def fits_unit(data=b"", **cards):
    header = "".join(f"{key:<8}= {value:>20} / a remark".ljust(80) for key, value in cards.items())
    return (header + "END").ljust(2880).encode() + data + bytes(-len(data) % 2880)


def fits(samples, **cards):
    """``samples`` in the file's order, whose first row is the bottom one."""
    bits = 8 * samples.itemsize * (-1 if samples.dtype.kind == "f" else 1)
    axes = {f"NAXIS{axis}": size for axis, size in enumerate(samples.shape[::-1], 1)}
    first = {"XTENSION": cards.pop("XTENSION")} if "XTENSION" in cards else {"SIMPLE": "T"}
    data = samples.astype(samples.dtype.newbyteorder(">")).tobytes()
    return fits_unit(data, **first, BITPIX=bits, NAXIS=samples.ndim, **axes, **cards)


def srgb_profile(title="sRGB"):
    """Little CMS's sRGB, under a title of up to 13 letters."""
    data = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    return data.replace("sRGB built-in".encode("utf-16-be"), title.ljust(13).encode("utf-16-be"))


def linear_profile(title="sRGB"):
    """sRGB's primaries with the identity as the curve."""
    data = srgb_profile(title)
    start = data.index(b"para")
    return data[: start + 8] + struct.pack(">HHI", 0, 0, 0x10000) + data[start + 16 :]


def gray_profile(data):
    """A gray profile with the curve of one of those above."""
    return (data[:16] + b"GRAY" + data[20:]).replace(b"rTRC", b"kTRC")


def exif_block(tags):
    exif = Image.Exif()
    exif.update(tags)
    return exif.tobytes()


ADOBE_EXIF = {34665: {40961: 65535, 40965: {1: "R03"}}}
