import struct
import sys
import warnings

import imagecodecs
import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps

import torchquat as tq
from tests.io.pictures.files import PIXELS, png, read, saved
from tests.samples import data_files
from torchquat.io._pictures.formats import heif


@pytest.mark.parametrize("orientation", range(10))
@pytest.mark.parametrize("extension", ["jpg", "png", "webp", "tif"])
def test_every_orientation_is_read_upright(tmp_path, orientation, extension):
    exif, path = Image.Exif(), tmp_path / f"turned.{extension}"
    exif[274] = orientation
    Image.fromarray(PIXELS).save(path, exif=exif)
    with Image.open(path) as picture:
        expected = np.asarray(ImageOps.exif_transpose(picture))
    assert expected.shape[:2] == ((32, 20) if 5 <= orientation <= 8 else (20, 32))
    np.testing.assert_array_equal(read(path), expected / np.float32(255))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("mode", "kind"),
    [
        ("RGB", "PNG"),
        ("RGB", "BMP"),
        ("RGBA", "PNG"),
        ("L", "PNG"),
        ("1", "PNG"),
        ("1", "TIFF"),
        ("P", "GIF"),
        ("P", "BMP"),
        ("CMYK", "TIFF"),
    ],
)
def test_modes_and_formats_whatever_the_name(tmp_path, mode, kind):
    picture, path = Image.fromarray(PIXELS).convert(mode), tmp_path / "é à 写真.JPG"
    picture.save(path, kind)
    np.testing.assert_array_equal(read(path), np.asarray(picture.convert("RGB")) / np.float32(255))


def test_a_cmyk_jpeg_is_not_inverted(tmp_path):
    Image.new("CMYK", (8, 1), (255, 0, 0, 0)).save(tmp_path / "cyan.jpg")
    np.testing.assert_allclose(read(tmp_path / "cyan.jpg")[0, 0], [0, 1, 1], atol=0.01)


DEEP = np.array([[0, 32768, 65535]], dtype=np.uint16)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_bytes(png(3, 1, 16, 0, [DEEP.astype(">u2").tobytes()])),
        lambda path: path.write_bytes(b"P5 3 1 65535\n" + DEEP.astype(">u2").tobytes()),
        lambda path: tifffile.imwrite(path, DEEP),
        lambda path: tifffile.imwrite(path, DEEP, byteorder=">", compression="zlib"),
        lambda path: tifffile.imwrite(path, 65535 - DEEP, photometric="miniswhite"),
        lambda path: tifffile.imwrite(path, DEEP / np.float32(65535)),
    ],
)
def test_deep_gray_keeps_its_range(tmp_path, write):
    write(tmp_path / "gray")
    np.testing.assert_allclose(read(tmp_path / "gray")[0].T, [[0, 32768 / 65535, 1]] * 3, atol=1e-7)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (png(2, 1, 8, 6, [bytes([255, 0, 0, 0, 0, 0, 255, 51])]), [[1, 1, 1], [0.8, 0.8, 1]]),
        (png(2, 1, 8, 4, [bytes([0, 0, 51, 255])]), [[1] * 3, [0.2] * 3]),
        (
            png(2, 1, 8, 3, [b"\0\1"], PLTE=bytes([9, 9, 9, 0, 0, 255]), tRNS=b"\0\x33"),
            [[1, 1, 1], [0.8, 0.8, 1]],
        ),
        (
            png(2, 1, 8, 2, [bytes([1, 2, 3, 0, 0, 0])], tRNS=struct.pack(">3H", 1, 2, 3)),
            [[1] * 3, [0] * 3],
        ),
        (png(2, 1, 4, 0, [b"\x53"], tRNS=b"\0\5"), [[1] * 3, [0.2] * 3]),
        (png(2, 1, 2, 0, [b"\x40"], tRNS=b"\0\1"), [[1] * 3, [0] * 3]),
        (png(2, 1, 1, 0, [b"\x40"], tRNS=b"\0\0"), [[1] * 3, [1] * 3]),
        (png(2, 1, 16, 0, [b"\x12\x34\0\0"], tRNS=b"\x12\x34"), [[1] * 3, [0] * 3]),
        (png(2, 1, 16, 2, [b"\x12\x34" * 3 + b"\0" * 6], tRNS=b"\x12\x34" * 3), [[1] * 3, [0] * 3]),
    ],
    ids=range(9),
)
def test_transparency_goes_over_white_with_a_notice(tmp_path, data, expected):
    (tmp_path / "clear.png").write_bytes(data)
    with pytest.warns(tq.io.Notice) as notices:
        np.testing.assert_allclose(read(tmp_path / "clear.png")[0], expected, atol=1e-6)
    assert "transparency" in str(notices[-1].message)


@pytest.mark.parametrize(
    "data",
    [
        b"P3 1 1 65535 0 32768 65535\n",
        struct.pack(">hBBHHHH", 474, 0, 2, 3, 1, 1, 3).ljust(512, b"\0")
        + DEEP.astype(">u2").tobytes(),
    ],
    ids=["plain ppm", "sgi"],
)
def test_deep_colour_is_reduced_with_a_notice(tmp_path, data):
    (tmp_path / "deep").write_bytes(data)
    with pytest.warns(tq.io.Notice, match="16 bits") as notices:
        np.testing.assert_allclose(read(tmp_path / "deep"), [[[0, 0.5, 1]]], atol=1 / 255)
    assert notices[0].filename.endswith("files.py")  # the caller's line, not the reader's


@pytest.mark.parametrize(("kind", "bits"), [("JPEG2000", 16), ("AVIF", 10)])
def test_deep_colour_in_newer_formats_keeps_its_depth(tmp_path, kind, bits):
    samples = np.full((8, 8, 3), 2**bits // 7, np.uint16)
    encode = imagecodecs.avif_encode if kind == "AVIF" else imagecodecs.jpeg2k_encode
    (tmp_path / "deep").write_bytes(encode(samples, bitspersample=bits))
    np.testing.assert_allclose(read(tmp_path / "deep"), samples / (2**bits - 1), atol=1e-5)


@pytest.mark.filterwarnings("error")
def test_heic_is_read_upright_and_at_its_depth(tmp_path):
    pillow_heif = pytest.importorskip("pillow_heif")
    exif, path = Image.Exif(), tmp_path / "phone.heic"
    exif[274] = 6
    lossless = {"quality": -1, "chroma": 444, "matrix_coefficients": 0}
    pillow_heif.from_bytes("RGB", (32, 20), PIXELS.tobytes()).save(
        path, exif=exif.tobytes(), **lossless
    )
    np.testing.assert_allclose(read(path), np.rot90(PIXELS, -1) / 255, atol=1e-6)
    deep = np.random.default_rng(0).integers(1024, size=(9, 7, 3), dtype=np.uint16)
    pillow_heif.from_bytes("RGB;16", (7, 9), (deep << 6).tobytes()).save(path, **lossless)
    np.testing.assert_allclose(read(path), deep / 1023, atol=1e-6 + 1 / 65535)
    pillow_heif.from_bytes("RGBA", (8, 8), bytes([0, 0, 255, 51] * 64)).save(path, **lossless)
    with pytest.warns(tq.io.Notice, match="transparency"):
        np.testing.assert_allclose(read(path)[0, 0], [0.8, 0.8, 1], atol=1e-6)


def test_heic_pixels_outlive_the_decoder(tmp_path):
    pillow_heif = pytest.importorskip("pillow_heif")
    lossless = {"quality": -1, "chroma": 444, "matrix_coefficients": 0}
    for name, pixels in (("first", PIXELS), ("second", ~PIXELS)):
        pillow_heif.from_bytes("RGB", (32, 20), pixels.tobytes()).save(tmp_path / name, **lossless)
    with open(tmp_path / "first", "rb") as file:
        first = heif.read(file, "first")
    read(tmp_path / "second")
    np.testing.assert_array_equal(first.colours, PIXELS)


def test_heic_without_its_extra_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    (tmp_path / "phone.jpg").write_bytes(b"\0\0\0\x18ftypheic\0\0\0\0mif1heic")
    with pytest.raises(tq.io.FormatError, match=r"HEIC.*pip install pillow.heif.*\[heic\]"):
        read(tmp_path / "phone.jpg")


@pytest.mark.parametrize("extension", ["gif", "png", "tif", "webp"])
def test_the_first_frame_is_read_with_a_notice(tmp_path, extension):
    first, second = (Image.new("RGB", (4, 4), colour) for colour in ("red", "blue"))
    first.save(tmp_path / f"two.{extension}", save_all=True, append_images=[second], lossless=True)
    with pytest.warns(tq.io.Notice, match="first of its frames"):
        assert read(tmp_path / f"two.{extension}")[0, 0].tolist() == [1, 0, 0]


def test_colour_profiles(tmp_path):
    with Image.open(f"{skimage.data.data_dir}/rocket.jpg") as rocket:
        adobe_rgb = rocket.info["icc_profile"]
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    for name, profile in (("adobe", adobe_rgb), ("srgb", srgb), ("broken", b"no profile")):
        Image.new("RGB", (1, 1), (150, 100, 50)).save(tmp_path / f"{name}.png", icc_profile=profile)
    # The published primaries and transfer curves of the two spaces.
    to_srgb = np.array([[1.39836, -0.39836, 0], [0, 1, 0], [0, -0.04293, 1.04293]])
    stored = np.array([150, 100, 50]) / 255
    expected = 1.055 * (to_srgb @ stored ** (563 / 256)) ** (1 / 2.4) - 0.055
    with pytest.warns(tq.io.Notice, match="Adobe RGB"):
        np.testing.assert_allclose(read(tmp_path / "adobe.png")[0, 0], expected, atol=1 / 255)
    with pytest.warns(tq.io.Notice, match="unusable"):
        np.testing.assert_allclose(read(tmp_path / "broken.png")[0, 0], stored, atol=1e-6)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(read(tmp_path / "srgb.png")[0, 0], stored, atol=1e-6)


def test_a_stereo_jpeg_gives_its_first_frame(tmp_path):
    first, second = (Image.new("L", (8, 8), gray) for gray in (0, 255))
    first.save(tmp_path / "two.mpo", save_all=True, append_images=[second])
    with pytest.warns(tq.io.Notice, match="first of its frames"):
        assert read(tmp_path / "two.mpo").max() == 0


@pytest.mark.parametrize("extension", ["jpg", "tif"])
def test_a_profile_in_other_formats(tmp_path, extension):
    with Image.open(f"{skimage.data.data_dir}/rocket.jpg") as rocket:
        profile = rocket.info["icc_profile"] + bytes(70_000)  # more than one JPEG segment holds
    paths = tmp_path / "adobe.png", tmp_path / f"adobe.{extension}"
    for path in paths:
        Image.new("RGB", (8, 8), (150, 100, 50)).save(path, icc_profile=profile, quality=100)
    with pytest.warns(tq.io.Notice, match="Adobe RGB"):
        np.testing.assert_allclose(*map(read, paths), atol=2 / 255)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (b"just some text", "not an image"),
        (b"\xff\x0a", "JPEG XL.*plug-in"),
        (png(12_000, 11_000, 8, 2, [b""]), "limit of 120,000,000 pixels"),
        (saved("JPEG").replace(b"\x08\0\x14\0\x20", b"\x08\xf0\0\xf0\0"), "limit of 120,000,000"),
        (b"P6 30000 30000 255\n", "limit of 120,000,000 pixels"),
        (png(900_000, 900_000, 8, 2, [b""]), "limit of 120,000,000 pixels"),
    ],
    ids=range(7),
)
def test_other_refusals(tmp_path, data, message):
    (tmp_path / "bad.png").write_bytes(data)
    with pytest.raises(tq.io.FormatError, match=message):
        read(tmp_path / "bad.png")


def test_the_exif_scenes_agree():
    first, *others = map(tq.io.read_image, data_files("exif", "*.jpg"))
    mirrored = (first.flip(-1) - first).abs().mean()
    assert all((other - first).abs().mean() < mirrored / 10 for other in others)


@pytest.mark.filterwarnings("ignore::torchquat.io.Notice", "ignore::DeprecationWarning")
def test_pngsuite_agrees_with_libpng():
    from torchvision.io import decode_image

    for path in data_files("pngsuite", "*.png"):
        found = tq.io.read_image(path)
        if "3p" not in path.name:  # torchvision doesn't expand palettes
            samples = decode_image(str(path))
            samples = samples.double() / torch.iinfo(samples.dtype).max
            colours, alpha = (samples, 1) if len(samples) % 2 else (samples[:-1], samples[-1])
            level = 1 / 65535 if path.stem.endswith("16") else 1 / 255
            assert (found - (1 - alpha * (1 - colours))).abs().max() < level
