"""A TIFF whose strips or tiles lack pixels is refused, whatever its decoder would pad them with."""

import io
import struct
import zlib

import numpy as np
import pytest
import tifffile

import torchquat as tq
from tests.io.pictures.files import PIXELS, reader, tiff

pytestmark = pytest.mark.filterwarnings("ignore::torchquat.io.Notice")

COLOURS = PIXELS[:, :27]  # so that tiles overhang both edges
SAMPLES = {
    "8 bits": COLOURS,
    "16 bits": COLOURS.astype("u2") * 257,
    "floats": COLOURS / np.float32(255),
}
LAYOUTS = {
    "one strip": {"rowsperstrip": 20},
    "strips": {"rowsperstrip": 8},
    "tiles": {"tile": (16, 16)},
    "planes in strips": {"rowsperstrip": 8, "planarconfig": "separate"},
    "planes in tiles": {"tile": (16, 16), "planarconfig": "separate"},
}
every_layout = pytest.mark.parametrize("layout", LAYOUTS)
every_depth = pytest.mark.parametrize("depth", SAMPLES)


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


def written(depth, layout, **options):
    samples, options = SAMPLES[depth], LAYOUTS[layout] | options
    is_planar = "planarconfig" in options
    return tiff(np.moveaxis(samples, 2, 0) if is_planar else samples, photometric="rgb", **options)


def segments(data):
    page = tifffile.TiffFile(io.BytesIO(data)).pages.first
    places = zip(page.dataoffsets, page.databytecounts, strict=True)
    return [data[start : start + size] for start, size in places]


def repacked(data, contents, sizes=None):
    """The file with these segments, one after the other. An empty one is left out."""
    page = tifffile.TiffFile(io.BytesIO(data)).pages.first
    lengths, first = [*map(len, contents)], min(page.dataoffsets)
    starts = (first + np.cumsum([0, *lengths[:-1]])) * np.sign(lengths)
    head, codes = bytearray(data[:first]), (324, 325) if page.is_tiled else (273, 279)
    for code, values in zip(codes, (starts, sizes or lengths), strict=True):
        tag = page.tags[code]
        struct.pack_into(f"<{len(values)}{tag.dataformat[1]}", head, tag.valueoffset, *values)
    return bytes(head) + b"".join(contents)


def assert_refused(read, data):
    with pytest.raises(tq.io.FormatError, match="truncated or damaged"):
        read(data)


@every_layout
@every_depth
@pytest.mark.parametrize("compression", [None, "packbits", "lzw", "zlib", "zstd", "lzma"])
def test_a_cut_file_gives_every_pixel_or_is_refused(read, depth, layout, compression):
    data = written(depth, layout, compression=compression)
    np.testing.assert_allclose(read(data), COLOURS / 255, atol=1e-7)
    last, refused = len(segments(data)[-1]), 0
    # 11/64 of the last tile is as long as that tile would be if it were cropped to the picture.
    for kept in (1, last // 8, last * 11 // 64, last // 2, last - 1):
        try:
            found = read(data[: len(data) - last + kept])
        except tq.io.FormatError:
            refused += 1
        else:
            np.testing.assert_allclose(found, COLOURS / 255, atol=1e-7)
    assert refused >= 3


@every_layout
@every_depth
@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("index", [0, -1])
def test_a_sound_segment_with_too_few_pixels_is_refused(read, depth, layout, compression, index):
    data = written(depth, layout, compression=compression)
    pack, unpack = (zlib.compress, zlib.decompress) if compression else (bytes, bytes)
    contents = segments(data)
    np.testing.assert_array_equal(read(repacked(data, contents)), read(data))
    contents[index] = pack(unpack(contents[index])[:48])
    assert_refused(read, repacked(data, contents))


@every_layout
@pytest.mark.parametrize("compression", ["jpeg", "png", "jpeg2000"])
def test_a_cut_segment_of_a_picture_codec_is_refused(read, layout, compression):
    data = written("8 bits", layout, compression=compression)
    assert np.abs(read(data) - COLOURS / 255).mean() < 0.03
    *others, last = segments(data)
    assert_refused(read, data[:-20])
    assert_refused(read, repacked(data, [*others, last[:-20]]))


@every_layout
@every_depth
@pytest.mark.parametrize("compression", [None, "lzw"])
def test_a_sparse_file_is_read_unless_it_is_cut(read, depth, layout, compression):
    options = {"rowsperstrip": 16} if layout == "one strip" else {}
    data = written(depth, layout, compression=compression, **options)
    _, *others = segments(data)
    down, across = tifffile.TiffFile(io.BytesIO(data)).pages.first.chunks[:2]
    sparse, expected = repacked(data, [b"", *others]), COLOURS / 255
    expected[:down, :across] = 0
    np.testing.assert_allclose(read(sparse), expected, atol=1e-7)
    assert_refused(read, sparse[: 9 - len(others[-1])])


@every_depth
def test_tiles_that_are_cropped_to_the_picture_are_whole(read, depth):
    corners = [(top, left) for top in (0, 16) for left in (0, 16)]
    tiles = [SAMPLES[depth][top : top + 16, left : left + 16].tobytes() for top, left in corners]
    found = read(repacked(written(depth, "tiles"), tiles))
    np.testing.assert_allclose(found, COLOURS / 255, atol=1e-7)


@pytest.mark.parametrize(
    ("depth", "compression"), [("8 bits", None), ("16 bits", None), ("floats", "zlib")]
)
def test_a_last_strip_may_be_declared_too_long(read, depth, compression):
    data = written(depth, "strips", compression=compression)
    *sizes, last = map(len, segments(data))
    found = read(repacked(data, segments(data), [*sizes, 2 * last]))
    np.testing.assert_allclose(found, COLOURS / 255, atol=1e-7)
