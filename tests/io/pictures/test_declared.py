"""What a file declares beside its pixels: colour spaces, gaps, bands, crops and further images."""

import io
import logging
import struct

import numpy as np
import pytest
import tifffile
from PIL import Image

import torchquat as tq
from tests.io.pictures.files import (
    ADOBE_EXIF,
    PIXELS,
    by_pillow,
    exif_block,
    fits,
    fits_unit,
    gray_profile,
    linear_profile,
    png,
    reader,
    saved,
    srgb_profile,
    tiff,
    with_tag,
)
from tests.io.pictures.test_colour_keys import keyed_png

pytestmark = pytest.mark.filterwarnings("error")

EXPECTED, ROWS = PIXELS / np.float32(255), [row.tobytes() for row in PIXELS]
DEEP = np.random.default_rng(0).integers(65536, size=(5, 6, 3), dtype=np.uint16)


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


@pytest.mark.parametrize("mode", ["RGB", "L"])
@pytest.mark.parametrize("kind", ["PNG", "TIFF"])
def test_a_linear_profile_is_applied_though_it_is_named_srgb(read, kind, mode):
    profile = linear_profile("sRGB-elle-g10")
    profile = profile if mode == "RGB" else gray_profile(profile)
    levels = np.arange(256, dtype=np.uint8)[None]
    linear = levels / 255
    expected = np.where(linear < 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)
    with pytest.warns(tq.io.Notice, match="converted from the profile 'sRGB-elle-g10'"):
        found = read(saved(kind, mode, levels, icc_profile=profile))
    np.testing.assert_allclose(found[..., 1], expected, atol=1 / 255)


def test_a_profile_is_applied_at_the_depth_of_the_picture(read):
    linear = DEEP / 65535
    expected = np.where(linear < 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)
    with pytest.warns(tq.io.Notice, match="converted from the profile"):
        found = read(tiff(DEEP, iccprofile=linear_profile()))
    np.testing.assert_allclose(found, expected, atol=0.1 / 255)


def test_srgb_under_another_name_costs_no_depth(read):
    profile = srgb_profile("Studio")
    for samples, own, white in (
        (DEEP, profile, 65535),
        (DEEP[..., :1], gray_profile(profile), 65535),
        (DEEP / np.float32(65535), profile, 1),
    ):
        space = "rgb" if samples.shape[2] == 3 else "minisblack"
        found = read(tiff(samples.squeeze(), photometric=space, iccprofile=own))
        np.testing.assert_array_equal(found[..., 0], samples[..., 0] / np.float32(white))


def avif_with_codes(primaries, curve):
    data = saved("AVIF")
    start = data.index(b"colrnclx") + 8
    return data[:start] + struct.pack(">HH", primaries, curve) + data[start + 4 :]


@pytest.mark.parametrize("codes", [(9, 16), (1, 18), (12, 13), (1, 8)])
def test_wide_colours_without_a_profile_get_a_notice(read, codes):
    for data in (avif_with_codes(*codes), png(32, 20, 8, 2, ROWS, cICP=bytes([*codes, 0, 1]))):
        with pytest.warns(tq.io.Notice, match="wide or HDR colours are taken as sRGB"):
            assert read(data).shape == PIXELS.shape


def test_a_png_is_judged_by_its_chromaticities(read):
    def with_green(x, y):
        values = struct.pack(">8I", 31270, 32900, 64000, 33000, x, y, 15000, 6000)
        return png(32, 20, 8, 2, ROWS, cHRM=values)

    np.testing.assert_array_equal(read(with_green(30000, 60001)), EXPECTED)
    with pytest.warns(tq.io.Notice, match="wide"):
        read(with_green(21000, 71000))


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP"])
@pytest.mark.parametrize("tags", [ADOBE_EXIF, {34665: {40961: 2}}])
def test_adobe_rgb_in_exif_gets_a_notice_unless_there_is_a_profile(read, kind, tags):
    with pytest.warns(tq.io.Notice, match="Adobe RGB colours are taken as sRGB"):
        found = read(saved(kind, exif=exif_block(tags)))
    with_profile = saved(kind, exif=exif_block(tags), icc_profile=srgb_profile())
    np.testing.assert_array_equal(read(with_profile), found)


def test_a_declaration_of_srgb_gets_no_notice(read):
    for data in (
        avif_with_codes(1, 13),
        avif_with_codes(2, 2),
        png(32, 20, 8, 2, ROWS, cICP=bytes([1, 13, 0, 1])),
        saved("JPEG", exif=exif_block({34665: {40961: 1, 40965: {1: "R98"}}})),
        saved("JPEG", exif=exif_block({34665: {40961: 65535}})),
    ):
        np.testing.assert_array_equal(read(data), by_pillow(data))


def cropped_avif(width, height):
    """Pillow writes no crop box, so one is added to the picture's properties."""
    data = bytearray(saved("AVIF"))
    crop = struct.pack(">I4s8I", 40, b"clap", width, 1, height, 1, 0, 1, 0, 1)

    def grow(place, amount):
        struct.pack_into(">I", data, place, int.from_bytes(data[place : place + 4]) + amount)

    for box, amount in ((b"meta", 41), (b"iprp", 41), (b"ipco", 40), (b"ipma", 1)):
        grow(data.index(box) - 4, amount)
    grow(data.index(b"iloc") + 18, 41)
    links = data.index(b"ipma")
    data[links + 14] += 1
    data.insert(links + 14 + data[links + 14], 0x80 + data[links + 14])
    return bytes(data[: links - 4] + crop + data[links - 4 :])


def test_an_avif_crop_gets_a_notice(read):
    with pytest.warns(tq.io.Notice, match="crop box is ignored"):
        np.testing.assert_array_equal(read(cropped_avif(16, 10)), read(cropped_avif(32, 20)))


@pytest.mark.parametrize("compression", [None, "zlib", "lzw"])
def test_a_band_that_is_not_alpha_is_dropped_with_a_notice(read, compression):
    bands = np.dstack((PIXELS, PIXELS[..., 0]))
    data = tiff(bands, photometric="rgb", extrasamples=["unspecified"], compression=compression)
    with pytest.warns(tq.io.Notice, match="first 3 of its 4 channels"):
        np.testing.assert_array_equal(read(data), EXPECTED)


def no_data(mark):
    return {"extratags": [(42113, "s", 0, str(mark))]}


@pytest.mark.filterwarnings("ignore:.*scaled linearly")
@pytest.mark.parametrize("compression", [None, "zlib", "lzw"])
@pytest.mark.parametrize(
    ("samples", "options", "expected"),
    [
        (np.uint8([[255, 51]]), no_data(255), [0, 0.2]),
        (np.uint16([[65535, 13107]]), no_data(65535), [0, 0.2]),
        (np.uint8([[0, 51]]), no_data(0) | {"photometric": "miniswhite"}, [0, 0.8]),
        (np.uint8([[[255, 255, 255], [255, 0, 0]]]), no_data(255), [0, 1]),
        (np.uint8([[9, 8]]), no_data(9) | {"colormap": np.full((3, 256), 65535, "u2")}, [0, 1]),
        (np.float32([[-9999, 10, 20, 30]]), no_data(-9999), [0, 0, 0.5, 1]),
        (np.uint32([[2**32 - 1, 10, 20]]), no_data(2**32 - 1), [0, 0, 1]),
    ],
    ids=range(7),
)
def test_no_data_is_black(read, samples, options, expected, compression):
    data = tiff(samples, compression=compression, **options)
    with pytest.warns(tq.io.Notice) as notices:
        np.testing.assert_allclose(read(data)[0, :, 0], expected, atol=1e-7)
    assert '1 pixels have "no data"' in str(notices[-1].message)


def test_no_data_in_unsigned_fits_and_a_mark_that_does_not_occur(read):
    with pytest.warns(tq.io.Notice, match="no data"):
        assert read(fits(np.uint8([[255, 51]]), BLANK=255))[0, :, 0].tolist() == [
            0,
            np.float32(0.2),
        ]
    np.testing.assert_array_equal(read(tiff(PIXELS, **no_data(-9999))), EXPECTED)


def without_segments(data, absent, codes):
    tags, data = tifffile.TiffFile(io.BytesIO(data)).pages.first.tags, bytearray(data)
    for tag in (tags[code] for code in codes):
        size = tag.valuebytecount // tag.count
        for start in (tag.valueoffset + size * index for index in absent):
            data[start : start + size] = bytes(size)
    return bytes(data)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("options", [{}, no_data(255)])
def test_a_sparse_tiff_has_no_data_where_it_leaves_pixels_out(read, compression, options):
    tiles = tiff(PIXELS, tile=(16, 16), compression=compression, **options)
    planes = np.moveaxis(PIXELS, 2, 0)
    strips = tiff(planes, photometric="rgb", rowsperstrip=8, compression=compression, **options)
    for data, gap in (
        (without_segments(tiles, [3], (324, 325)), np.s_[16:, 16:]),
        (without_segments(strips, [1, 4, 7], (273, 279)), np.s_[8:16]),
        (without_segments(tiff(PIXELS, compression=compression), [0], (273, 279)), np.s_[:]),
    ):
        expected = EXPECTED.copy()
        expected[gap] = 0
        with pytest.warns(tq.io.Notice, match="no data"):
            np.testing.assert_array_equal(read(data), expected)


def test_a_valid_file_that_cannot_be_read_is_not_called_damaged(read):
    jpeg, bmp, planes = saved("JPEG"), saved("BMP"), np.moveaxis(PIXELS, 2, 0)
    files = [
        with_tag(tiff(PIXELS), 259, value=34661),  # JBIG
        tiff(DEEP, photometric="cielab"),
        tiff(planes, photometric="cielab", planarconfig="separate"),
        tiff(DEEP, photometric="ycbcr", subsampling=(1, 1)),
        jpeg.replace(b"\xff\xc0\0\x11\x08", b"\xff\xc1\0\x11\x0c", 1),  # 12 bits
        bmp[:30] + b"\5" + bmp[31:],  # a PNG inside
        fits_unit(SIMPLE="T", BITPIX=8, NAXIS=0),
        b"8BPS\0\1" + bytes(6) + struct.pack(">HIIHH", 3, 1, 1, 16, 3) + bytes(20),
    ]
    for data in files:
        with pytest.raises(tq.io.FormatError) as refusal:
            read(data)
        assert "damaged" not in str(refusal.value).partition(": ")[2]


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_ycbcr_is_converted_in_either_layout(read, compression):
    y, cb, cr = np.moveaxis(PIXELS - np.array([0.0, 128, 128]), 2, 0)
    rgb = np.dstack((y + 1.402 * cr, y - 0.344136 * cb - 0.714136 * cr, y + 1.772 * cb))
    for samples, layout in ((PIXELS, "contig"), (np.moveaxis(PIXELS, 2, 0), "separate")):
        options = {"planarconfig": layout, "subsampling": (1, 1), "compression": compression}
        found = read(tiff(samples, photometric="ycbcr", **options))
        np.testing.assert_allclose(255 * found, rgb.clip(0, 255), atol=1.5)


def test_the_decoders_log_nothing_for_us_and_still_log_for_others(read, caplog):
    data = with_tag(tiff(PIXELS, description="a long description", metadata=None), 270, value=10**6)
    with caplog.at_level(logging.WARNING), pytest.warns(tq.io.Notice, match="damaged tags|transp"):
        read(data)
        read(saved("JPEG", exif=exif_block({274: 1})))
        read(keyed_png(DEEP, 16, DEEP[0, 0], is_interlaced=True))
        assert not caplog.records
        tifffile.imread(io.BytesIO(data))
        assert caplog.records


def two_jpegs(kind, size, **options):
    """A multi-picture file whose second image is of this kind."""
    data = saved("MPO", save_all=True, append_images=[Image.new("RGB", size)], **options)
    place = data.index(b"MPF\0") + 4 + 50 + 16  # past the label, the directory and the first entry
    return data[:place] + struct.pack("<I", kind) + data[place + 4 :]


def test_a_thumbnail_or_a_gain_map_is_no_frame(read):
    for data in (
        two_jpegs(0x010001, (16, 10)),
        two_jpegs(0x010002, (32, 20)),
        two_jpegs(0x050000, (32, 20)),
        two_jpegs(0, (16, 10)),
        two_jpegs(0, (16, 10)).replace(b"MPF\0II*", b"MPF\0???"),
        two_jpegs(0, (32, 20), comment=b"urn:iso:std:iso:ts:21496:-1"),
    ):
        np.testing.assert_array_equal(read(data), by_pillow(saved("JPEG")))
    with pytest.warns(tq.io.Notice, match="first of its frames"):
        read(two_jpegs(0x020002, (16, 10)))
