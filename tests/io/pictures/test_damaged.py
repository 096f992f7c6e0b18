"""A picture is read in spite of damaged metadata, and refused if it is cut short."""

import contextlib
import io
import struct
import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile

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
from torchquat.io._pictures import samples

pytestmark = pytest.mark.filterwarnings("ignore")  # the libraries warn of damage too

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
    "deep png": png(16, 20, 16, 2, ROWS),
    "avif": saved("AVIF"),
    "plain ppm": saved("PPM"),
    "group 4": saved("TIFF", "1", compression="group4"),
    "ppm": b"P6 32 20 1023\n" + PIXELS.astype(">u2").tobytes(),
}


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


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
        (exif(TURNED, (34665, 4, 10**6, 8)), 2),
    ],
    ids=range(5),
)
def test_a_bad_exif_block(read, kind, block, turns):
    with pytest.warns(tq.io.Notice, match="EXIF block is damaged"):
        found = read(saved(kind, exif=block))
    np.testing.assert_array_equal(found, np.rot90(by_pillow(saved(kind)), turns))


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


@pytest.mark.parametrize("place", [33, -12])
def test_a_png_whose_pixels_are_sound(read, place):
    for bad in (chunk(b"iTXt", BIG_XMP), chunk(b"zTXt", b"a\0\7b"), chunk(b"iCCP", b"a\0\0bad")):
        with pytest.warns(tq.io.Notice, match="chunk is damaged"):
            np.testing.assert_array_equal(read(inserted(bad, place)), EXPECTED)
    for data in (
        inserted(BAD_TEXT, place),
        inserted(chunk(b"tEXt", b"chromaticity\0a text with the name of a field"), place),
        inserted(chunk(b"tEXt", b"Raw profile type exif\0\nexif\n4\nnot hex"), place),
        PNG[:-12] + bytes(place % 2 * 100),
    ):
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


def test_other_bytes_beside_a_jpegs_pixels(read):
    jpeg = JPEGS["baseline"]
    for data in (jpeg + b"a phone's video", jpeg[:20] + b"stray" + jpeg[20:]):
        np.testing.assert_array_equal(read(data), by_pillow(jpeg))


@pytest.mark.parametrize("name", FILES)
def test_a_cut_file_gives_every_pixel_or_is_refused(read, name):
    data, refused = FILES[name], 0
    expected = read(data)
    for size in {*range(len(data) - 24, len(data)), *range(9, len(data), len(data) // 20)}:
        try:
            np.testing.assert_array_equal(read(data[:size]), expected)
        except tq.io.FormatError:
            refused += 1
    assert refused >= 18


@pytest.mark.parametrize("layout", [{"rowsperstrip": 8}, {"tile": (16, 16)}], ids=str)
@pytest.mark.parametrize("compression", [None, "packbits", "lzw", "zlib", "zstd", "jpeg", "png"])
def test_a_tiff_that_is_cut_in_its_last_segment_is_refused(read, layout, compression):
    data = tiff(PIXELS[:, :27], compression=compression, **layout)  # tiles overhang both edges
    assert np.abs(read(data) - EXPECTED[:, :27]).mean() < (0.03 if compression == "jpeg" else 1e-9)
    last = tifffile.TiffFile(io.BytesIO(data)).pages.first.databytecounts[-1]
    # 11/64 of the last tile is as long as that tile would be if it were cropped to the picture.
    for kept in (0, 1, last // 8, last * 11 // 64, last // 2, last - 1):
        with pytest.raises(tq.io.FormatError, match="truncated or damaged"):
            read(data[: len(data) - last + kept])


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_last_strip_may_be_declared_too_long(read, compression):
    data = tiff(PIXELS, compression=compression)
    np.testing.assert_array_equal(read(with_tag(data, 279, value=2 * len(data))), EXPECTED)


def test_too_few_rows_or_strips_are_refused(read):
    for data in (
        png(32, 21, 8, 2, ROWS),
        PNG.replace(b"IDAT", b"IDAT\0")[:-1],
        with_tag(FILES["float tiff"], 279, count=2),
        with_tag(FILES["float tiff"], 257, value=23),
    ):
        with pytest.raises(tq.io.FormatError, match="truncated or damaged"):
            read(data)


@pytest.mark.parametrize("compression", ["zlib", "lzw", "zstd", "lzma", "packbits", "png", "jpeg"])
def test_a_small_tiff_whose_strip_inflates_takes_little_memory(read, compression):
    data = tiff(np.zeros((2000, 2000), "u1"), compression=compression, rowsperstrip=2000)
    for code in (256, 257, 278):
        data = with_tag(data, code, value=4)
    with memory_below(2**21), contextlib.suppress(tq.io.FormatError):
        assert read(data).shape == (4, 4, 3)


def test_threads_read_without_touching_the_settings_of_the_process(tmp_path, monkeypatch):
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
def test_mutants_are_read_or_refused(read, name, monkeypatch):
    monkeypatch.setattr(samples, "MAX_PIXELS", 10**5)  # a false size may be believed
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
