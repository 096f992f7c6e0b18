"""Damage beside the pixels gets a notice, and damage to them a refusal."""

import io
import re
import struct
import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from PIL import Image, ImageFile

import torchquat as tq
from tests.io.mutation import memory_below, mutations
from tests.io.pictures import files
from tests.io.pictures.files import (
    PIXELS,
    by_pillow,
    chunk,
    fits,
    png,
    reader,
    saved,
    tiff,
    with_tag,
)

ROWS = [row.tobytes() for row in PIXELS]
PNG, EXPECTED = png(32, 20, 8, 2, ROWS), PIXELS / np.float32(255)
JPEGS = {
    "baseline": saved("JPEG"),
    "progressive": saved("JPEG", progressive=True),
    "restarts": saved("JPEG", subsampling=0, restart_marker_blocks=1),
    "gray": saved("JPEG", "L", optimize=True),
}
FILES = {
    **JPEGS,
    "cmyk": saved("JPEG", "CMYK"),
    "png": saved("PNG"),
    "palette": saved("PNG", "P"),
    "gif": saved("GIF"),
    "bmp": saved("BMP"),
    "webp": saved("WEBP", lossless=True),
    "tga": saved("TGA", compression="tga_rle"),
    "ico": saved("ICO", sizes=[(32, 20)]),
    "jpeg 2000": saved("JPEG2000", tile_size=(16, 16)),
    "tiff": tiff(PIXELS, rowsperstrip=8),
    "lzw": saved("TIFF", compression="tiff_lzw"),
    "float tiff": tiff(EXPECTED, photometric="rgb", compression="zlib", rowsperstrip=8),
    "tiled tiff": tiff(PIXELS.astype("u2"), tile=(16, 16), byteorder=">", bigtiff=True),
    "fits": fits(EXPECTED[..., 0]),
    "ppm": b"P6 32 20 1023\n" + PIXELS.astype(">u2").tobytes(),
}


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


@pytest.fixture(autouse=True)
def no_warning_but_notices():
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", tq.io.Notice)
        yield


@pytest.fixture
def lenient_pillow(monkeypatch):
    """As another library may leave it."""
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)


def exif(*entries, count=None):
    table = b"".join(struct.pack("<HHII", *entry) for entry in entries)
    return b"Exif\0\0II*\0\x08\0\0\0" + struct.pack("<H", count or len(entries)) + table + bytes(4)


TURNED, OUTSIDE = (274, 3, 1, 3), (270, 2, 99, 10**6)


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "WEBP"])
@pytest.mark.parametrize(
    ("block", "turns"),
    [
        (b"Exif\0\0no TIFF header", 0),
        (b"Exif\0\0II*", 0),
        (b"Exif\0\0II*\0\xff\xff\xff\x7f", 0),
        (exif(OUTSIDE, TURNED), 2),
        (exif(TURNED, count=500), 2),
        (exif(TURNED, (34665, 4, 10**6, 8)), 2),
    ],
    ids=range(6),
)
def test_a_bad_exif_block(read, kind, block, turns):
    with pytest.warns(tq.io.Notice, match="EXIF block is damaged"):
        found = read(saved(kind, exif=block))
    np.testing.assert_array_equal(found, np.rot90(by_pillow(saved(kind)), turns))


def test_a_bad_exif_block_in_avif_and_heic(read):
    pillow_heif, file = pytest.importorskip("pillow_heif"), io.BytesIO()
    block = exif((305, 2, 4, 0x616161))
    pillow_heif.from_pillow(Image.fromarray(PIXELS)).save(file, exif=block)
    for data in (saved("AVIF", exif=block), file.getvalue()):
        damaged = re.sub(rb"II\*\0|MM\0\*", b"????", data)
        with pytest.warns(tq.io.Notice, match="EXIF block is damaged"):
            np.testing.assert_array_equal(read(damaged), read(data))


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
def test_bad_tags_in_a_tiff(read, compression):
    data = saved(
        "TIFF", compression=compression, description="a long description", tiffinfo={274: 3}
    )
    with pytest.warns(tq.io.Notice, match="damaged tags are ignored: 270"):
        np.testing.assert_array_equal(read(with_tag(data, 270, value=10**6)), EXPECTED[::-1, ::-1])
    with pytest.raises(tq.io.FormatError, match="damaged"):
        read(with_tag(data, 258, value=10**6))


def inserted(extra, place=33):
    return PNG[:place] + extra + PNG[place:]


BIG_XMP = b"XML:com.adobe.xmp\0\1\0\0\0" + zlib.compress(b" " * 3_000_000)
BAD_TEXT = chunk(b"tEXt", b"Title\0cat").replace(b"cat", b"dog")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (inserted(chunk(b"iTXt", BIG_XMP)), "first 1 MiB"),
        (inserted(chunk(b"iTXt", BIG_XMP), -12), "first 1 MiB"),
        (inserted(BAD_TEXT), "tEXt chunk has a bad checksum"),
        (inserted(BAD_TEXT, -12), "tEXt chunk has a bad checksum"),
        (inserted(chunk(b"zTXt", b"Title\0\7not deflate")), "zTXt chunk is damaged"),
        (inserted(chunk(b"iCCP", b"name\0\0not deflate")), "iCCP chunk is damaged"),
        (inserted(chunk(b"tRNS", b"\0")), "tRNS chunk is damaged"),
        (inserted(chunk(b"tEXt", b"Raw profile type exif\0\nexif\n4\nnot hex")), "damaged"),
        (PNG[:-12], "end marker"),
        (PNG[:-14], "end marker"),
        (PNG[:-12] + bytes(100), "end marker"),
    ],
    ids=range(11),
)
def test_a_png_whose_pixels_are_sound(read, data, message):
    with pytest.warns(tq.io.Notice, match=message):
        np.testing.assert_array_equal(read(data), EXPECTED)


def test_an_orientation_in_text(read):
    xmp, block = b'<x tiff:Orientation="3"/>', exif(TURNED).hex().encode()
    for data in (
        inserted(chunk(b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + xmp)),
        inserted(
            chunk(b"zTXt", b"Raw profile type exif\0\0" + zlib.compress(b"\nexif\n9\n" + block))
        ),
        tiff(PIXELS, extratags=[(700, 1, len(xmp), xmp)]),
    ):
        np.testing.assert_array_equal(read(data), EXPECTED[::-1, ::-1])


@pytest.mark.parametrize(
    ("name", "marker"), [*((name, 2) for name in JPEGS), ("gif", 1), ("gif", 2), ("jpeg 2000", 2)]
)
def test_a_missing_end_marker(read, name, marker):
    for padding in (b"", bytes(500)):
        with pytest.warns(tq.io.Notice, match="end marker"):
            found = read(FILES[name][:-marker] + padding)
        np.testing.assert_array_equal(found, by_pillow(FILES[name]))


def test_a_cut_tile_is_refused(read):
    for compression in (None, "packbits"):
        data = tiff(PIXELS[:16], tile=(16, 16), compression=compression)
        with pytest.raises(tq.io.FormatError, match="truncated or damaged"):
            read(data[:-20])


def test_other_flaws_beside_the_pixels(read):
    jpeg, webp = JPEGS["baseline"], saved("WEBP", lossless=True, xmp=b" " * 99)
    np.testing.assert_array_equal(read(jpeg + b"a phone's video"), by_pillow(jpeg))
    np.testing.assert_array_equal(read(jpeg[:2] + b"\xff\xee\0\7Adobe" + jpeg[2:]), by_pillow(jpeg))
    with pytest.warns(tq.io.Notice, match="stray bytes"):
        np.testing.assert_array_equal(read(jpeg[:20] + b"stray" + jpeg[20:]), by_pillow(jpeg))
    with pytest.warns(tq.io.Notice, match="cut short after its pixels"):
        np.testing.assert_array_equal(read(webp[:-50]), EXPECTED)


@pytest.mark.parametrize("name", FILES)
def test_a_cut_file_gives_every_pixel_or_is_refused(read, lenient_pillow, name):
    data, refused = FILES[name], 0
    expected = read(data)
    for size in {*range(len(data) - 24, len(data)), *range(9, len(data), len(data) // 20)}:
        try:
            np.testing.assert_array_equal(read(data[:size]), expected)
        except tq.io.FormatError:
            refused += 1
    assert refused >= 18


@pytest.mark.parametrize("name", JPEGS)
def test_a_cut_jpeg_is_refused_though_an_end_or_zeros_follow(read, name):
    data = JPEGS[name]
    last_scan = data.rindex(b"\xff\xda") + 16
    at_restarts = [found.start() for found in re.finditer(rb"\xff[\xd0-\xd7]", data)]
    for size in (*range(last_scan, len(data) - 4, 23), *at_restarts):
        for tail in (b"\xff\xd9", bytes(2000)):
            with pytest.raises(tq.io.FormatError, match="pixels"):
                read(data[:size] + tail)


def test_other_missing_pixels_are_refused(read, lenient_pillow):
    restarts, scans, tiles = JPEGS["restarts"], JPEGS["progressive"], FILES["jpeg 2000"]
    for data in (
        png(32, 21, 8, 2, ROWS),
        PNG.replace(b"IDAT", b"IDAT\0")[:-1],
        png(2, 1, 8, 3, [b"\0\1"]),
        PNG[:33] + chunk(b"IDAT", zlib.compress(b"\7" * 97 * 20)) + PNG[-12:],  # no such filter
        scans[: scans.rindex(b"\xff\xc4")],
        restarts[: restarts.index(b"\xff\xd2")] + restarts[restarts.index(b"\xff\xd3") :],
        tiles[: tiles.rindex(b"\xff\x90")] + b"\xff\xd9",
        with_tag(FILES["tiff"], 273, count=2),
        with_tag(FILES["float tiff"], 279, count=2),
        with_tag(FILES["float tiff"], 257, value=23),
    ):
        with pytest.raises(tq.io.FormatError, match="truncated or damaged"):
            read(data)


def test_threads_read_without_touching_the_settings_of_the_process(tmp_path, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 400)  # where Pillow itself would warn
    paths = [tmp_path / name for name in ("png", "baseline", "bmp", "tiff", "lzw", "gif")]
    for path in paths:
        path.write_bytes(FILES[path.name])
    with monkeypatch.context() as patch, ThreadPoolExecutor(4) as pool:
        patch.delattr(warnings, "catch_warnings")
        found = list(pool.map(files.read, paths * 5))
    assert all(
        np.array_equal(picture, files.read(p)) for picture, p in zip(found, paths * 5, strict=True)
    )


@pytest.mark.parametrize("name", FILES)
def test_mutants_are_read_or_refused_in_bounded_memory(read, name):
    data, tokens = FILES[name], (b"\0" * 4, b"\xff" * 4, b"\xff\xd9", b"\x7f\xff", b"9999")
    read(data)  # its imports don't count
    refused = 0
    # Half of them have their damage in the header.
    for mutant in (
        *mutations(data, 30, tokens),
        *(m + data[200:] for m in mutations(data[:200], 30, tokens)),
    ):
        try:
            with memory_below(2**25):
                picture = read(mutant)
        except tq.io.FormatError as error:
            refused += 1
            assert "\n" not in str(error)
        else:
            assert picture.min() >= 0 and picture.max() <= 1
            assert name != "png" or np.array_equal(picture, EXPECTED)  # checksums cover it all
    assert refused
