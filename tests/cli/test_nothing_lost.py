"""The commands keep a file's own units, channels and alpha, or fail."""

import functools
import json
import os
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from PIL import Image

import torchquat as tq

Y, X = np.mgrid[:14, :12]
NOISE = np.random.default_rng(0).random((14, 12, 5))
HOLES = (abs(Y - 6) < 2) & (abs(X - 5) < 2)
HEIGHTS = 1318 + 20.0 * Y - 7 * X
GRAY, RGB = {"photometric": "minisblack", "planarconfig": "contig"}, {"photometric": "rgb"}
TIFFS = {
    "gray": (np.uint8(255 * NOISE[..., 0]), {}),
    "white is zero": (np.uint8(255 * NOISE[..., 0]), {"photometric": "miniswhite"}),
    "gray and alpha": (np.uint16(65535 * NOISE[..., :2]), GRAY | {"extrasamples": [2]}),
    "premultiplied": (np.uint8(255 * NOISE[..., :4]), RGB | {"extrasamples": [1]}),
    "near infrared": (np.uint16(65535 * NOISE[..., :4]), RGB | {"extrasamples": [0]}),
    "inks": (np.uint8(255 * NOISE[..., :4]), {"photometric": "separated"}),
    "heights": (np.float32(HEIGHTS + NOISE[..., 0]), {}),
    "wind": (np.float32(NOISE[..., :2] - 0.5), GRAY),
    "floats that are levels": (np.uint8(255 * NOISE[..., :3]) / np.float32(255), RGB),
    "halves": (np.float16(100 * NOISE[..., :3]), RGB),
    "signed": (np.int16(65535 * NOISE[..., 0] - 32768), {"byteorder": ">"}),
    "signed bits": (np.int8(NOISE[..., 0] > 0.5), {}),
    "wide": (np.uint32(2**32 * NOISE[..., 0]), {}),
    "doubles": (1e200 * (NOISE[..., 0] - 0.5), {}),
}


@pytest.fixture(autouse=True)
def mask_and_quick_fill(run, monkeypatch):
    monkeypatch.setattr("torchquat._cli.inpaint.inpaint", functools.partial(tq.inpaint, rounds=1))
    Image.fromarray(HOLES).save("mask.png")


def layout(path):
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        return page.dtype, page.shape, page.photometric, page.extrasamples


@pytest.mark.parametrize(("samples", "options"), TIFFS.values(), ids=TIFFS)
def test_a_tiff_comes_back_from_its_full_rank(run, samples, options):
    tifffile.imwrite("in.tif", samples, **options)
    assert run("compress in.tif --rank 12 --preview side.png")[0] == 0
    assert run("decompress in.npz -o out.tif")[::2] == (0, "")
    assert layout("out.tif") == layout("in.tif")
    np.testing.assert_allclose(tifffile.imread("out.tif"), samples, rtol=1e-10)


@pytest.mark.parametrize("name", ["heights", "signed", "wind", "doubles"])
def test_the_printed_psnr_refers_to_the_range_of_the_restored_file(run, name):
    samples, options = TIFFS[name]
    tifffile.imwrite("in.tif", samples, **options)
    report = json.loads(run("compress in.tif --psnr 18 --json")[1])
    assert run("decompress in.npz -o out/")[::2] == (0, "")
    error = (tifffile.imread("out/in.tif") - samples.astype(float)) / np.ptp(samples.astype(float))
    assert 18 <= report["psnr"] == pytest.approx(-10 * np.log10(np.mean(error**2)))


@pytest.mark.parametrize("mode", ["L", "LA", "RGBA"])
def test_a_png_keeps_its_channels_and_opaque_alpha_stays_opaque(run, mode):
    picture = Image.fromarray(np.uint8(255 * NOISE[..., :4])).convert(mode)
    picture.save("in.png")
    assert run("compress in.png --rank 12")[0] == run("decompress in.npz -o out.png")[0] == 0
    np.testing.assert_array_equal(Image.open("out.png"), picture)
    picture.putalpha(255)
    picture.save("in.png")
    run("compress in.png --rank 2 --force --preview side.png")
    run("decompress in.npz -o out.png --force")
    with Image.open("out.png") as found:
        assert found.mode == picture.mode and found.getextrema()[-1] == (255, 255)


def test_a_field_from_python_gets_no_alpha_and_is_scaled_only_where_it_must_be(run):
    field = torch.randn(4, 14, 12)
    tq.io.write_compressed("field.npz", tq.compress(field, 12))
    assert run("decompress field.npz -o out/")[::2] == (0, "")
    np.testing.assert_allclose(tifffile.imread("out/field.tif"), field.movedim(0, 2), atol=1e-6)
    assert layout("out/field.tif")[3] == (0, 0, 0)
    assert "scaled linearly" in run("decompress field.npz -o out.png")[2]


@pytest.mark.parametrize(
    ("samples", "options"),
    [*TIFFS.values(), (np.float32(9 * NOISE), GRAY)],
    ids=[*TIFFS, "five bands"],
)
def test_inpaint_changes_only_the_holes_of_a_tiff(run, samples, options):
    tifffile.imwrite("in.tif", samples, **options)
    assert run("inpaint in.tif --mask mask.png -o out.tif")[::2] == (0, "")
    found, known = tifffile.imread("out.tif"), samples[~HOLES]
    assert layout("out.tif") == layout("in.tif") and np.array_equal(found[~HOLES], known)
    changed = np.atleast_3d(found != samples).any((0, 1))
    assert changed.sum() == len(changed) - (options.get("extrasamples", [0]) != [0])
    assert known.min() <= found[HOLES].min() and found[HOLES].max() <= known.max()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_fourth_field_that_is_marked_as_alpha_is_filled_in_its_units(run, sign):
    fields = np.float32(sign * HEIGHTS[..., None] + [0, 10, 20, 30])
    tifffile.imwrite("in.tif", np.where(HOLES[..., None], np.nan, fields), extrasamples=[2], **RGB)
    assert run("inpaint in.tif -o out.tif")[0] == 0 and layout("out.tif") == layout("in.tif")
    np.testing.assert_allclose(tifffile.imread("out.tif"), fields, atol=9)


@pytest.mark.parametrize(("dtype", "mark"), [("f4", np.nan), ("f4", -9999), ("i2", -9999)])
def test_a_map_keeps_its_place_and_its_gaps_unless_they_are_the_holes(run, dtype, mark):
    gaps = HOLES | ((Y == 6) & (X == 7))
    place = {33550: (30.0, 30.0, 0.0), 33922: (0.0, 0.0, 0.0, 5e5, 4e6 + 0.5, 0.0)}
    tags = [(code, "d", len(values), values) for code, values in place.items()]
    tags += [(34735, "H", 4, (1, 1, 0, 0)), (42113, "s", 0, str(mark))]
    tifffile.imwrite("in.tif", np.where(gaps, mark, HEIGHTS).astype(dtype), extratags=tags)
    assert run("inpaint in.tif --mask mask.png -o some.tif")[::2] == (0, "")
    with tifffile.TiffFile("some.tif") as file:
        np.testing.assert_allclose(file.asarray(), np.where(gaps & ~HOLES, mark, HEIGHTS), atol=9)
        for code, kind, _, value in tags:
            tag = file.pages.first.tags[code]
            assert (tag.value, tag.dataformat[1]) == (value, kind)
    code, _, err = run("compress some.tif --rank 2")
    assert code == 1 and '1 pixels have "no data"' in err and "torchquat inpaint" in err
    assert "10 pixels filled" in run("inpaint in.tif -o all.tif")[1]
    np.testing.assert_allclose(tifffile.imread("all.tif"), HEIGHTS, atol=9)
    assert run("compress all.tif --rank 2")[0] == 0


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "i4", "f4", "f8"])
@pytest.mark.parametrize("planes", [(), (3,)])
def test_fits_keeps_its_values_and_its_header(run, dtype, planes):
    samples = np.broadcast_to(HEIGHTS / (8 if dtype == "u1" else 1), (*planes, 14, 12)).astype(
        dtype
    )
    fits.writeto("in.fits", samples, fits.Header({"OBJECT": "M 31"}))
    assert run("inpaint in.fits --mask mask.png -o out.fits")[::2] == (0, "")
    found, header = fits.getdata("out.fits", header=True)
    assert header["OBJECT"] == "M 31" and found.dtype.name == samples.dtype.name
    assert np.array_equal(found[..., ~HOLES[::-1]], samples[..., ~HOLES[::-1]])
    assert run("compress in.fits --rank 12")[0] == run("decompress in.npz -o back.fits")[0] == 0
    np.testing.assert_allclose(fits.getdata("back.fits"), samples, rtol=1e-6)


@pytest.mark.parametrize("cards", [{}, {"BZERO": 32768}, {"BZERO": 5, "BSCALE": 0.5}], ids=str)
def test_fits_keeps_its_blanks(run, cards):
    unit = fits.PrimaryHDU(np.int16(np.where(X == 0, -7, HEIGHTS)))
    unit.header.update(cards, BLANK=-7)
    unit.writeto("in.fits")
    assert run("inpaint in.fits --mask mask.png -o out.fits")[::2] == (0, "")
    found, given = (fits.getdata(name, uint=False) for name in ("out.fits", "in.fits"))
    assert np.isnan(found[:, 0]).all()
    np.testing.assert_array_equal(found[~HOLES[::-1]], given[~HOLES[::-1]])


def test_other_formats_keep_their_own_samples(run):
    levels, floats = np.uint16(1023 * NOISE[..., :3]), np.float32(HEIGHTS)
    Path("in.ppm").write_bytes(b"P6\n12 14\n1023\n" + levels.astype(">u2").tobytes())
    Image.fromarray(floats).save("in.pfm")
    imagecodecs.imwrite("in.png", 60 * levels)
    Image.new("CMYK", (12, 14), (200, 0, 90, 30)).save("in.jpg", quality=100)
    for suffix in ("ppm", "pfm", "png", "jpg"):
        assert run(f"inpaint in.{suffix} --mask mask.png -o out.{suffix}")[0] == 0
    found = np.frombuffer(Path("out.ppm").read_bytes().removeprefix(b"P6\n12 14\n1023\n"), ">u2")
    assert np.array_equal(found.reshape(14, 12, 3)[~HOLES], levels[~HOLES])
    assert np.array_equal(np.asarray(Image.open("out.pfm"))[~HOLES], floats[~HOLES])
    assert np.array_equal(imagecodecs.imread("out.png")[~HOLES], 60 * levels[~HOLES])
    np.testing.assert_allclose(Image.open("out.jpg").getpixel((5, 6)), (200, 0, 90, 30), atol=1)


@pytest.mark.parametrize("name", ["stack.tif", "imagej.tif", "a.gif", "a.png", "a.webp", "a.fits"])
def test_several_frames_are_refused(run, name):
    frames = np.uint8(255 * np.moveaxis(NOISE, 2, 0))
    if name.endswith("fits"):
        fits.writeto(name, frames)
    elif name == "imagej.tif":  # as it writes large stacks, with one directory
        tifffile.imwrite(name, frames, imagej=True, truncate=True)
    else:
        first, *others = map(Image.fromarray, frames)
        first.save(name, save_all=True, append_images=others)
    before = sorted(os.listdir())
    for line in (f"compress {name} --psnr 60", f"inpaint {name} --mask mask.png -o out.tif"):
        code, out, err = run(line)
        assert (code, out) == (1, "") and "each frame as a file of its own" in err
    assert "must have one frame" in run(f"inpaint mask.png --mask {name} -o out.png")[2]
    assert sorted(os.listdir()) == before


def test_what_else_a_compressed_file_cannot_hold_is_refused(run):
    tifffile.imwrite("bands.tif", np.uint8(255 * NOISE), **GRAY)
    tifffile.imwrite("infinite.tif", np.where(HOLES, np.inf, HEIGHTS))
    Path("deep.ppm").write_bytes(b"P3 1 1 65535 0 32768 65535\n")
    for name, advice in (("bands.tif", "split"), ("infinite.tif", "fill"), ("deep.ppm", "TIFF")):
        code, _, err = run(f"compress {name} --rank 1")
        assert code == 1 and advice in err and not list(Path().glob("*.npz"))
