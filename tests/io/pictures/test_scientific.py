"""TIFF, FITS and Netpbm beyond 8 unsigned bits, and cameras' raw files."""

import io
import itertools
import sys
import warnings

import numpy as np
import pytest
import tifffile
from astropy.io import fits as astropy_fits
from PIL import Image

import torchquat as tq
from tests.io.mutation import memory_below
from tests.io.pictures.files import PIXELS, fits, fits_unit, reader, saved, tiff, with_tag

pytestmark = pytest.mark.filterwarnings("error")

UNIT = np.random.default_rng(0).random((20, 18, 4))
DEEP = (UNIT * 65535).astype(np.uint16)
LAYOUTS = [{}, {"compression": "zlib", "rowsperstrip": 7}, {"tile": (16, 16), "bigtiff": True}]


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


def stretched(samples):
    values = np.atleast_3d(samples).astype(float)
    return np.broadcast_to((values - values.min()) / np.ptp(values), (*values.shape[:2], 3))


def rgb_tiffs(samples, layouts=LAYOUTS, **options):
    for order, is_planar, layout in itertools.product("<>", (False, True), layouts):
        yield tiff(
            np.moveaxis(samples, 2, 0) if is_planar else samples,
            photometric="rgb",
            planarconfig="separate" if is_planar else "contig",
            byteorder=order,
            **layout,
            **options,
        )


@pytest.mark.parametrize("dtype", ["u1", "u2", "f2", "f4", "f8"])
def test_samples_with_a_white_keep_their_values_in_any_layout(read, dtype):
    white = np.iinfo(dtype).max if dtype[0] == "u" else 1
    samples = (0.9 * UNIT[..., :3] * white).astype(dtype)
    for data in rgb_tiffs(samples):
        np.testing.assert_array_equal(read(data), samples.astype(np.float32) / np.float32(white))


@pytest.mark.parametrize("dtype", ["i1", "i2", "i4", "u4", "i8", "f4", "f8"])
def test_other_samples_are_scaled_and_the_notice_says_how(read, dtype):
    low = 3 if dtype == "u4" else -128
    samples = np.rint(low + stretched(UNIT[..., :3]) * (127 - low)).astype(dtype)
    gray = samples.reshape(20, -1)
    files = [(data, samples) for data in rgb_tiffs(samples)]
    files += [(tiff(gray, byteorder=o, **layout), gray) for o in "<>" for layout in LAYOUTS]
    for data, values in files:
        with pytest.warns(tq.io.Notice, match=f"linearly, {low} to black, 127 to white"):
            np.testing.assert_allclose(read(data), stretched(values), atol=1e-7)


@pytest.mark.parametrize(
    ("samples", "options", "expected"),
    [
        ([0.5, np.nan, np.inf, -np.inf], {}, [0.5, 0, 1, 0]),
        ([np.nan, np.nan], {}, [0, 0]),
        ([-1e308, 0, 1e308], {}, [0, 0.5, 1]),
        ([5.0, 5.0], {}, [1, 1]),
        ([-5, -5], {}, [0, 0]),
        ([0, 0], {}, [0, 0]),
        ([-9999, 10, 20, 30], {"extratags": [(42113, "s", 0, "-9999")]}, [0, 0, 0.5, 1]),
        ([-1, 0, 3], {"photometric": "miniswhite"}, [1, 0.75, 0]),
    ],
)
def test_gaps_and_extremes(read, samples, options, expected):
    with pytest.warns(tq.io.Notice):
        assert read(tiff(np.array([samples]), **options))[0, :, 0].tolist() == expected


@pytest.mark.parametrize("meaning", ["unassalpha", "assocalpha"])
@pytest.mark.parametrize("white", [65535, 1])
def test_deep_alpha_goes_over_white(read, meaning, white):
    colours, alpha = UNIT[..., :3], UNIT[..., 3:]
    samples = np.dstack((colours * alpha if meaning == "assocalpha" else colours, alpha))
    samples = samples.astype("f4") if white == 1 else np.rint(samples * white).astype("u2")
    expected = 1 - alpha * (1 - colours)
    gray = tiff(samples[..., 2:], photometric="minisblack", extrasamples=[meaning])
    with pytest.warns(tq.io.Notice, match="transparency"):
        for data in rgb_tiffs(samples, extrasamples=[meaning]):
            np.testing.assert_allclose(read(data), expected, atol=1.5 / 65535)
        np.testing.assert_allclose(read(gray)[..., 0], expected[..., 2], atol=1.5 / 65535)


def test_bands_inks_palettes_and_orientations(read):
    for samples, white in ((DEEP, 65535), ((DEEP >> 8).astype("u1"), 255)):
        with pytest.warns(tq.io.Notice, match="first 1 of its 4 channels"):
            found = read(tiff(samples, photometric="minisblack", planarconfig="contig"))
        np.testing.assert_allclose(found[..., 1], samples[..., 0] / white, atol=1e-7)
    found = read(tiff(np.moveaxis(DEEP, 2, 0), photometric="separated", planarconfig=2))
    np.testing.assert_allclose(found, (1 - UNIT[..., :3]) * (1 - UNIT[..., 3:]), atol=3 / 65535)
    palette = np.random.default_rng(0).integers(65536, size=(3, 65536), dtype=np.uint16)
    found = read(tiff(DEEP[..., 0], photometric="palette", colormap=palette))
    np.testing.assert_allclose(found, palette.T[DEEP[..., 0]] / 65535, atol=1e-7)
    found = read(tiff(DEEP[..., :3], extratags=[(274, "H", 1, 6)]))
    np.testing.assert_allclose(found, np.rot90(DEEP[..., :3], -1) / 65535, atol=1e-7)
    with pytest.raises(tq.io.FormatError, match="neither integers nor real"):
        read(tiff(UNIT[..., 0].astype(complex)))


@pytest.mark.parametrize("compression", ["tiff_lzw", "packbits", "jpeg", "group4"])
def test_everyday_compression(read, compression):
    data = saved("TIFF", "1" if compression == "group4" else "RGB", compression=compression)
    expected = np.asarray(Image.open(io.BytesIO(data)).convert("RGB")) / np.float32(255)
    np.testing.assert_array_equal(read(data), expected)


def twelve_bit_tiff(levels):
    """Older releases of imagecodecs can't pack the bits."""
    bits = (levels[..., None] >> np.arange(11, -1, -1)) & 1
    packed = tiff(np.packbits(bits.reshape(len(levels), -1), axis=1), metadata=None)
    return with_tag(with_tag(packed, 256, value=levels.shape[1]), 258, value=12)


def test_predictors_and_packed_bits(read):
    floats, lzw = UNIT[..., :3].astype("f4"), [{"compression": "lzw", "predictor": True}]
    for data in rgb_tiffs(floats, lzw):
        np.testing.assert_array_equal(read(data), floats)
    grays = {
        twelve_bit_tiff(DEEP[..., 0] >> 4): (DEEP[..., 0] >> 4) / 4095,
        tiff(DEEP[..., 0], byteorder=">", **lzw[0]): DEEP[..., 0] / 65535,
        tiff(floats[..., 0], **lzw[0]): floats[..., 0],
    }
    for data, expected in grays.items():
        np.testing.assert_allclose(read(data)[..., 0], expected, atol=0.51 / 65535)


def test_the_limit_holds_before_anything_is_allocated(read):
    small, tiled = tiff(UNIT[..., 0], compression="zlib"), tiff(UNIT[..., 0], tile=(32, 32))
    files = [
        with_tag(small, 256, value=10**7),
        with_tag(with_tag(small, 277, value=60_000), 256, value=1000),
        with_tag(tiled, 322, value=2**30),
        fits_unit(SIMPLE="T", BITPIX=-64, NAXIS=2, NAXIS1=12_000, NAXIS2=11_000),
        b"P6 12000 11000 65535\n",
    ]
    for data in files:
        with (
            warnings.catch_warnings(action="ignore"),  # the libraries' own
            memory_below(2**21),
            pytest.raises(tq.io.FormatError, match="limit of 120,000,000 pixels"),
        ):
            read(data)


def behind_a_thumbnail(samples, *, nested, mark=1, tags=(), **options):
    file = io.BytesIO()
    with tifffile.TiffWriter(file) as writer:
        writer.write(PIXELS[:3, :4], subfiletype=mark, subifds=int(nested), extratags=tags)
        writer.write(samples, **options)
    return file.getvalue()


@pytest.mark.parametrize("nested", [False, True])
def test_a_thumbnail_is_never_taken_for_the_picture(read, nested):
    for samples, white in ((PIXELS, 255), (DEEP[..., :3], 65535)):
        found = read(behind_a_thumbnail(samples, nested=nested))
        np.testing.assert_allclose(found, samples / white, atol=1e-7)
    lzw = saved("TIFF", compression="tiff_lzw", tiffinfo={254: 1})
    with pytest.warns(tq.io.Notice, match="marked as a thumbnail"):
        assert read(lzw).shape == PIXELS.shape
    raws = {
        "sensor": behind_a_thumbnail(DEEP[..., 0], nested=nested, mark=0, photometric="cfa"),
        "digital negative": behind_a_thumbnail(
            PIXELS, nested=nested, tags=[(50706, 1, 4, b"1400")]
        ),
        "unmarked.NEF": tiff(PIXELS),
        "canon": b"II*\0\x10\0\0\0CR\2\0" + bytes(99),
        "newer canon": b"\0\0\0\x18ftypcrx " + bytes(99),
        "fujifilm": b"FUJIFILMCCD-RAW " + saved("JPEG"),
    }
    for name, data in raws.items():
        with pytest.raises(tq.io.FormatError, match="camera's raw file"):
            read(data, name)


def test_fits_signs_offsets_and_rows(read):
    ramp = np.array([[-128, -1], [0, 127]])
    signed = [
        fits(ramp.astype("i2")),
        fits(ramp.astype("i4")),
        fits(ramp.astype("f8")),
        fits((ramp + 128).astype("u1"), BZERO=-128),
        fits((-2 * ramp).astype("i2"), BSCALE="-5.0D-1"),
        fits_unit(SIMPLE="T", BITPIX=8, NAXIS=0) + fits(ramp.astype("i2"), XTENSION="'IMAGE  '"),
    ]
    for data in signed:
        with pytest.warns(tq.io.Notice, match="-128 to black, 127 to white"):
            np.testing.assert_allclose(read(data), stretched(ramp[::-1]), atol=1e-7)
    planes = np.moveaxis(DEEP[..., :3], 2, 0)
    colour = fits((planes.astype(int) - 32768).astype("i2"), BZERO=32768, ROWORDER="'TOP-DOWN'")
    np.testing.assert_allclose(read(colour), DEEP[..., :3] / 65535, atol=1e-7)
    with pytest.warns(tq.io.Notice, match="first of its frames"):
        np.testing.assert_allclose(read(fits(UNIT))[::-1, :, 0], UNIT[0], atol=1e-7)
    with pytest.warns(tq.io.Notice):
        assert read(fits(np.int16([[-99, 1, 2, 3]]), BLANK=-99))[0, :, 0].tolist() == [0, 0, 0.5, 1]


@pytest.mark.parametrize("compression", ["GZIP_1", "GZIP_2", "RICE_1"])
def test_compressed_fits(read, compression):
    for samples in (DEEP[..., 0], np.moveaxis(DEEP[..., :3], 2, 0)):
        unit = astropy_fits.CompImageHDU(samples.copy(), compression_type=compression)
        unit.writeto(file := io.BytesIO())
        expected = np.moveaxis(np.broadcast_to(samples, (3, 20, 18)), 0, 2)[::-1] / 65535
        np.testing.assert_allclose(read(file.getvalue()), expected, atol=1e-7)


def test_fits_without_its_extra_names_it(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    with pytest.raises(tq.io.FormatError, match=r"FITS needs astropy.*\[fits\]"):
        read(fits(UNIT[..., 0]))


def test_netpbm_keeps_its_depth(read):
    for white in (65535, 1023):
        samples = (UNIT[..., :3] * white).astype(">u2")
        found = read(b"P6\n# 1 2 3\n18 20\n%d\n" % white + samples.tobytes())
        np.testing.assert_allclose(found, samples / white, atol=0.51 / 65535)
    for scale, dtype in ((b"-1.0", "<f4"), (b"1.0", ">f4")):
        floats = UNIT[..., :3].astype(dtype)
        np.testing.assert_array_equal(
            read(b"PF\n18 20\n%s\n" % scale + floats.tobytes()), floats[::-1]
        )


@pytest.mark.parametrize("is_loaded", [False, True])
def test_an_image_that_pillow_has_opened_is_right_or_refused(is_loaded):
    def from_pillow(data):
        image = Image.open(io.BytesIO(data))
        if is_loaded:
            image.load()
        with warnings.catch_warnings(action="ignore", category=tq.io.Notice):
            return tq.to_rgb(tq.from_rgb(image)).movedim(0, 2)

    for samples in (np.int8([[-128, -1, 0, 127]]), np.uint32([[0, 2**31, 2**32 - 1]])):
        np.testing.assert_allclose(from_pillow(tiff(samples)), stretched(samples), atol=1e-7)
    for data, expected in (
        (tiff(DEEP[..., 0], photometric="miniswhite"), 1 - DEEP[..., 0] / 65535),
        (twelve_bit_tiff(DEEP[..., 0] >> 4), (DEEP[..., 0] >> 4) / 4095),
    ):
        np.testing.assert_allclose(from_pillow(data)[..., 0], expected, atol=0.51 / 65535)
    planes, signs = np.moveaxis(DEEP[..., :3], 2, 0), np.int16([[-1, 1] * 30])
    for data, expected in (
        (tiff(planes, photometric="rgb", planarconfig=2), DEEP[..., :3] / 65535),
        (fits(signs), stretched(signs)),
    ):
        if is_loaded:
            with pytest.raises(tq.io.FormatError, match="read_image"):
                from_pillow(data)
        else:
            np.testing.assert_allclose(from_pillow(data), expected, atol=1e-7)
