"""A picture is written at its depth, and whole or not at all."""

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchquat as tq
from tests.io.pictures.files import PIXELS, read
from torchquat.io._pictures.samples import Picture
from torchquat.io._pictures.writing import format_for, keeps_exactly

pytestmark = pytest.mark.filterwarnings("error", "ignore::DeprecationWarning")

EXTENSIONS = {*Image.registered_extensions(), ".heic"} - {".pdf"}
DECODERS = {"png": imagecodecs.png_decode, "tif": imagecodecs.tiff_decode}


@pytest.mark.parametrize("extension", sorted(EXTENSIONS))
@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_writing_keeps_the_size_or_refuses(tmp_path, extension, dtype):
    pixels, path = PIXELS.astype(dtype) * (251 if dtype == "u2" else 1), tmp_path / f"a{extension}"
    try:
        tq.io.write_image(path, torch.from_numpy(pixels).movedim(2, 0))
    except (ValueError, OSError):
        assert not list(tmp_path.iterdir())
        assert extension not in (".ico", ".png", ".jpg", ".jp2", ".fits", ".heic", ".pfm", ".ppm")
        return
    if extension not in (".eps", ".ps"):  # which only Ghostscript reads
        error = np.abs(read(path) - pixels / np.float32(np.iinfo(dtype).max))
        is_exact = keeps_exactly(format_for(path), Picture(pixels, "RGB"))
        assert error.mean() < 0.05 and (error.max() == 0 or not is_exact)


@pytest.mark.parametrize(("name", "width"), [("a.ico", 257), ("a.icns", 16), ("a.tga", 70_000)])
def test_a_size_that_a_format_cannot_hold_is_refused(tmp_path, name, width):
    with pytest.raises(ValueError, match=f"{name}.*{width}×2"):
        tq.io.write_image(tmp_path / name, torch.zeros(3, 2, width))


@pytest.mark.parametrize("extension", DECODERS)
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_floats_get_the_depth_that_they_need(tmp_path, extension, channels):
    path, floats = tmp_path / f"a.{extension}", torch.rand(channels, 5, 6, dtype=torch.float64)
    shallow, deep = (floats * 255).round().byte(), (floats * 65535).round().to(torch.uint16)
    for image, expected in (
        (shallow, shallow),
        (shallow / 255, shallow),
        (shallow.double() * (1 / 255), shallow),
        (deep, deep),
        (deep / 65535, deep),
        (floats, deep),
        (floats / 1000, (floats * 65.535).round().to(torch.uint16)),
    ):
        tq.io.write_image(path, image)
        found = np.atleast_3d(DECODERS[extension](path.read_bytes()))
        np.testing.assert_array_equal(found, expected.movedim(0, 2).numpy(), strict=True)


@pytest.mark.parametrize("extension", ["png", "tif", "ppm", "jp2", "fits"])
@pytest.mark.parametrize("shape", [(24, 24), (24, 24, 3)])
def test_reading_and_writing_keeps_sixteen_bits(tmp_path, extension, shape):
    samples = np.random.default_rng(0).integers(4096, size=shape, dtype="u2")
    tifffile.imwrite(tmp_path / "in.tif", samples)
    image = tq.io.read_image(tmp_path / "in.tif")
    tq.io.write_image(tmp_path / f"out.{extension}", image)
    assert torch.equal(tq.io.read_image(tmp_path / f"out.{extension}"), image)


def test_an_overshoot_is_clamped_and_other_units_are_refused(tmp_path):
    path, ramp = tmp_path / "a.png", (torch.arange(256) / 255).expand(3, 2, -1)
    ringing = ramp.clone()
    ringing[:, 0, 0], ringing[:, 0, -1] = -0.3, 1.8
    tq.io.write_image(path, ringing)
    for image in (255 * ramp, 2 * ramp - 1, 2 * ramp, ramp / 0, ramp.log(), ramp * torch.nan):
        with pytest.raises(ValueError, match=r"within \[0, 1\], without NaN, but has values from"):
            tq.io.write_image(path, image)
    assert torch.equal(tq.io.read_image(path), ramp)


@pytest.mark.parametrize("image", [torch.rand(5, 4, 3), torch.rand(4, 4), torch.rand(3, 0, 2), []])
def test_other_shapes_are_refused(tmp_path, image):
    with pytest.raises(ValueError, match=r"\(C, H, W\) with C from 1 to 4"):
        tq.io.write_image(tmp_path / "a.png", image)


def test_a_failed_encoder_leaves_the_old_file(tmp_path):
    (tmp_path / "old.xbm").write_bytes(b"old")
    with pytest.raises(OSError, match="XBM"):  # a format that can't hold colour
        tq.io.write_image(tmp_path / "old.xbm", torch.rand(3, 4, 4))
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
