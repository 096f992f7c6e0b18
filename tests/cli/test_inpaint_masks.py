"""Which pixels ``torchquat inpaint`` fills, and what it leaves as it was."""

import json
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageFilter, ImageOps

import torchquat as tq
from tests.io.pictures.files import (
    ADOBE_EXIF,
    exif_block,
    gray_profile,
    linear_profile,
    png,
    read,
)
from tests.samples import photograph

PHOTO = photograph(step=2)[:, 40:72, 100:140].permute(1, 2, 0).numpy().copy()
HOLES = np.zeros((32, 40), bool)
HOLES[9:13, 5:19] = HOLES[17:27, 28:31] = True
SOFT = np.asarray(Image.fromarray(HOLES).convert("L").filter(ImageFilter.GaussianBlur(0.8)))
LABELS = np.uint8(HOLES) * np.where(np.arange(40) < 20, 1, 2).astype(np.uint8)
WHITE, FILL = 255 * np.uint8(HOLES), 77


def layer(colours, alpha):
    return np.dstack((np.broadcast_to(np.uint8(colours), PHOTO.shape), np.uint8(alpha)))


def paletted(indices, *colours):
    picture = Image.fromarray(np.uint8(indices))
    picture.putpalette([level for colour in colours for level in colour])
    return picture


@pytest.fixture
def inpaint(run, monkeypatch):
    """Run the command with a quick, flat fill; give (report, notes, holes)."""
    seen = []

    def flat_fill(image, known, progress):
        seen.append(~known.numpy())
        return image.new_full(image.shape, FILL / 255 if image.is_floating_point() else FILL)

    def run_inpaint(picture="torn.png", flags="--mask mask.png", output="out.png"):
        code, out, err = run(f"inpaint {picture} -o {output} --force --json {flags}".strip())
        assert code == 0, err
        return json.loads(out), err, seen.pop()

    monkeypatch.setattr("torchquat._cli.inpaint.inpaint", flat_fill)
    Image.fromarray(PHOTO).save("torn.png")
    Image.fromarray(WHITE).save("mask.png")
    return run_inpaint


BLACK, RED, GREEN = (0, 0, 0), (128, 0, 0), (0, 128, 0)
VIRIDIS = np.uint8([(68, 1, 84), (33, 145, 140), (253, 231, 37)])
NOISE = np.random.default_rng(0).integers(12, size=HOLES.shape, dtype=np.uint8)
OUTLINED = np.where(HOLES, 255, 15 * (np.arange(40) > 3)).astype(np.uint8)
MASKS = {
    "soft strokes": (SOFT, "", SOFT > 0),
    "soft red strokes": (SOFT[..., None] * np.uint8([1, 0, 0]), "", SOFT > 0),
    "soft black strokes": (255 - SOFT, "black", SOFT > 0),
    "white on dark gray": (np.maximum(WHITE, 20), "", HOLES),
    "white on noise": (np.maximum(WHITE, NOISE), "", HOLES),
    "mostly white": (255 - WHITE, "", ~HOLES),
    "labels": (LABELS, "", HOLES),
    "labels, reversed": (LABELS, "black", ~HOLES),
    "16-bit labels": (LABELS.astype(np.uint16) ** 9, "", HOLES),
    "a large class beside a bright one": (OUTLINED, "", OUTLINED > 0),
    "palette": (paletted(LABELS, BLACK, RED, (224, 224, 192)), "", HOLES),
    "palette of one colour": (paletted(LABELS, BLACK, BLACK, BLACK), "", HOLES),
    "palette with a black class": (paletted(LABELS, (255, 255, 255), RED, BLACK), "", HOLES),
    "palette with white first": (paletted(~HOLES, (255, 255, 255), BLACK), "", HOLES),
    "palette with a small background": (paletted(2 - LABELS, BLACK, RED, GREEN), "", LABELS < 2),
    "map of colours": (VIRIDIS[LABELS], "", HOLES),
    "erased black": (layer(0, 255 - SOFT), "", SOFT > 0),
    "black strokes on a layer": (layer(0, WHITE), "", ~HOLES),
    "black strokes on a layer, reversed": (layer(0, SOFT), "black", SOFT > 0),
    "erased and painted black": (
        layer(255 * (LABELS == 1)[..., None], 255 * (LABELS != 2)),
        "",
        HOLES,
    ),
    "erased photograph": (layer(PHOTO, 255 - SOFT), "", SOFT > 0),
    "mostly erased photograph": (layer(PHOTO, WHITE), "", ~HOLES),
    "erased photograph, reversed": (layer(PHOTO, 255 - WHITE), "black", ~HOLES),
    "white strokes on a layer": (layer(255, SOFT), "", SOFT > 0),
    "white strokes on a layer, reversed": (layer(255, WHITE), "black", ~HOLES),
    "translucent strokes": (layer((255, 0, 0), WHITE // 3), "", HOLES),
    "strokes of two colours": (layer(VIRIDIS[LABELS], WHITE), "", HOLES),
    "dark strokes, called black": (layer(40, WHITE), "black", HOLES),
    "erased white": (layer(255, 255 - SOFT), "", SOFT > 0),
    "opaque with an alpha channel": (layer(WHITE[..., None], 255 + 0 * WHITE), "", HOLES),
}


@pytest.mark.parametrize(("mask", "holes", "expected"), MASKS.values(), ids=MASKS)
def test_the_holes_of_a_mask(inpaint, mask, holes, expected):
    (mask if isinstance(mask, Image.Image) else Image.fromarray(mask)).save("mask.png")
    report, notes, found = inpaint(flags=f"--mask mask.png --holes {holes or 'white'}")
    np.testing.assert_array_equal(found, expected)
    assert report["filled"] == expected.sum() and report["rule"] and not notes
    np.testing.assert_array_equal(Image.open("out.png"), np.where(expected[..., None], FILL, PHOTO))


@pytest.mark.parametrize("quality", [50, 75, 95])
@pytest.mark.parametrize("name", ["mask.jpg", "mask.webp"])
def test_the_noise_of_a_lossy_mask_is_no_hole(inpaint, name, quality):
    for samples in (WHITE, WHITE[..., None] * np.uint8([1, 1, 1])):
        Image.fromarray(samples).save(name, quality=quality)
        np.testing.assert_array_equal(inpaint(flags=f"--mask {name}")[2], HOLES)


def test_soft_strokes_in_a_jpeg_and_labels_in_a_lossless_webp(inpaint):
    Image.fromarray(SOFT).save("mask.jpg", quality=90)
    found = inpaint(flags="--mask mask.jpg")[2]
    assert found[SOFT > 30].all() and not found[SOFT == 0].any()
    Image.fromarray(LABELS).save("mask.webp", lossless=True)
    np.testing.assert_array_equal(inpaint(flags="--mask mask.webp")[2], HOLES)


def test_soft_strokes_leave_no_ghost(run):
    cover = SOFT[..., None] / 255
    for name, colour in (("pink.png", (255, 0, 255)), ("green.png", (0, 255, 0))):
        Image.fromarray(np.uint8(np.rint(PHOTO * (1 - cover) + cover * colour))).save(name)
    Image.fromarray(SOFT).save("mask.png")
    code, out, _ = run("inpaint pink.png green.png --mask mask.png -o out")
    assert code == 0 and f"{(SOFT > 0).sum()} pixels filled" in out and "background" in out
    np.testing.assert_array_equal(read("out/pink.png"), read("out/green.png"))


@pytest.mark.parametrize("flags", ["", "--mask erased.png", "--mask mask.png"])
def test_transparent_holes_are_filled_and_become_opaque(inpaint, flags):
    Image.fromarray(layer(PHOTO, 255 - WHITE)).save("erased.png")
    np.testing.assert_array_equal(inpaint("erased.png", flags)[2], HOLES)
    expected = layer(np.where(HOLES[..., None], FILL, PHOTO), 255 + 0 * WHITE)
    np.testing.assert_array_equal(Image.open("out.png"), expected)


def test_an_empty_layer_marks_nothing(inpaint):
    Image.new("RGBA", (40, 32)).save("mask.png")
    report, notes, _ = inpaint()
    assert report["filled"] == 0 and "no hole to fill" in notes


def test_a_picture_that_exif_turns(inpaint, run):
    for orientation in (3, 6):
        exif = exif_block({274: orientation, 271: "Maker"})
        Image.fromarray(PHOTO).save(f"{orientation}.png", exif=exif, dpi=(100, 200))
    assert "orientation 3 turns the picture, but not the mask" in inpaint("3.png")[1]
    code, _, err = run("inpaint 6.png --mask mask.png -o other.png")
    assert code == 1 and "is 32x40, but the mask" in err and "orientation 6" in err
    Image.fromarray(WHITE).save("mask.png", exif=exif)
    assert inpaint("6.png")[1] == ""
    result = ImageOps.exif_transpose(Image.open("out.png"))
    np.testing.assert_array_equal(result, np.rot90(np.where(HOLES[..., None], FILL, PHOTO), -1))
    assert result.info["dpi"] == pytest.approx((200, 100), abs=0.02)


ALPHA = np.uint8(np.broadcast_to(np.linspace(0, 255, 40), (32, 40)))
CAMERA = {271: "Maker", 34853: {1: "N"}, **ADOBE_EXIF}


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "L", "LA"])
@pytest.mark.parametrize("source", ["png", "tif"])
@pytest.mark.parametrize("target", ["png", "tif"])
def test_channels_and_metadata_are_kept(inpaint, mode, source, target):
    profile = linear_profile() if "RGB" in mode else gray_profile(linear_profile())
    picture = Image.fromarray(layer(PHOTO, ALPHA)).convert(mode)
    exif = exif_block({271: "Maker", 34665: {36867: "2020:01:02 03:04:05"}})
    picture.save(f"in.{source}", icc_profile=profile, exif=exif, dpi=(300, 300))
    assert inpaint(f"in.{source}", output=f"out.{target}")[1] == ""
    expected = np.atleast_3d(np.array(picture))
    expected[HOLES, : len(mode.strip("A"))] = FILL
    with Image.open(f"out.{target}") as result:
        tags = result.getexif()
        assert tags[271] == "Maker" and tags.get_ifd(34665) == {36867: "2020:01:02 03:04:05"}
        assert result.mode == mode and result.info["icc_profile"] == profile
        assert result.info["dpi"] == pytest.approx((300, 300), abs=0.02)
        np.testing.assert_array_equal(np.atleast_3d(result), expected)


@pytest.mark.parametrize("target", ["jpg", "webp", "avif", "tif"])
def test_a_camera_jpeg_keeps_its_exif(inpaint, target):
    Image.fromarray(PHOTO).save("in.jpg", exif=exif_block(CAMERA | {282: 240, 283: 240}))
    inpaint("in.jpg", output=f"out.{target}")
    with Image.open(f"out.{target}") as result:
        tags = result.getexif()
        assert (tags[271], tags[282], tags.get_ifd(34853)) == ("Maker", 240, {1: "N"})
    with pytest.warns(tq.io.Notice, match="Adobe RGB"):
        read(f"out.{target}")


@pytest.mark.parametrize("order", "<>")
def test_a_deep_tiff_keeps_everything(inpaint, order):
    samples = np.random.default_rng(0).integers(1, 65536, size=(32, 40, 4), dtype=np.uint16)
    tags = {"iccprofile": linear_profile(), "resolution": (300, 300), "software": "Scanner"}
    tifffile.imwrite("in.tif", samples, byteorder=order, extrasamples=["unassalpha"], **tags)
    assert inpaint("in.tif", output="out.tif")[1] == ""
    samples[HOLES, :3] = FILL
    with tifffile.TiffFile("out.tif") as result:
        page = result.pages.first
        assert {name: getattr(page, name) for name in tags} == tags and page.extrasamples == (2,)
        assert not page.description  # tifffile's account of the old file's layout
        np.testing.assert_array_equal(result.asarray(), samples)


def test_a_deep_png_keeps_its_metadata(inpaint):
    samples = np.random.default_rng(0).integers(1, 65536, size=(32, 40, 4), dtype=np.uint16)
    tags = {"iccprofile": linear_profile(), "resolution": (300, 300), "software": "Scanner"}
    tifffile.imwrite("in.tif", samples, extrasamples=["unassalpha"], **tags)
    assert inpaint("in.tif")[1] == ""
    samples[HOLES, :3] = FILL
    np.testing.assert_array_equal(imagecodecs.imread("out.png"), samples)
    with Image.open("out.png") as result:
        assert (
            result.info["icc_profile"] == tags["iccprofile"] and result.getexif()[305] == "Scanner"
        )
        assert result.info["dpi"] == pytest.approx((300, 300), abs=0.02)


def test_a_jpeg_without_a_resolution_gets_none(inpaint):
    Image.fromarray(PHOTO).save("in.jpg", exif=exif_block({271: "Maker"}))
    inpaint("in.jpg")
    with Image.open("out.png") as result:
        assert "dpi" not in result.info and dict(result.getexif()) == {271: "Maker"}


def test_what_a_format_cannot_hold_is_converted_with_a_note(inpaint):
    options = {"icc_profile": linear_profile(), "exif": exif_block(CAMERA)}
    Image.fromarray(layer(PHOTO, ALPHA)).save("in.png", **options)
    notes = inpaint("in.png", output="out.bmp")[1]
    assert all(text in notes for text in ("converted", "over white", "can't hold EXIF"))
    with pytest.warns(tq.io.Notice):
        np.testing.assert_array_equal(read("out.bmp")[~HOLES], read("in.png")[~HOLES])


def test_hdr_codes_are_kept_in_png_and_noted_elsewhere(inpaint):
    codes = bytes([9, 16, 0, 1])
    Path("in.png").write_bytes(png(40, 32, 8, 2, [row.tobytes() for row in PHOTO], cICP=codes))
    assert inpaint("in.png")[1] == "" and b"cICP" + codes in Path("out.png").read_bytes()
    assert "wide or HDR" in inpaint("in.png", output="out.tif")[1]


def test_colours_under_transparency_do_not_bleed_into_a_hole(run):
    alpha = 255 * (np.arange(40) < 31) + 0 * WHITE
    Image.fromarray(layer(200 * (alpha > 0)[..., None], alpha)).save("cut-out.png")
    Image.fromarray(WHITE).save("mask.png")
    assert run("inpaint cut-out.png --mask mask.png -o out.png")[0] == 0
    np.testing.assert_array_equal(Image.open("out.png"), Image.open("cut-out.png"))
