import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchquat as tq
from tests.samples import photograph

HOLES = np.random.default_rng(0).random((16, 20)) < 0.3
PIXELS = photograph(step=2)[:, 40:56, 100:120]


@pytest.fixture(autouse=True)
def files(run):
    tq.io.write_image("torn.png", PIXELS * torch.from_numpy(~HOLES))
    Image.fromarray(HOLES).save("mask.png")


def test_it_writes_what_the_function_gives_and_shows_progress(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    code, out, err = run("inpaint torn.png --mask mask.png -o out.png --json")
    assert code == 0 and json.loads(out)["filled"] == HOLES.sum()
    found = tq.io.read_image("out.png")
    assert torch.equal(found, tq.inpaint(PIXELS, torch.from_numpy(~HOLES)) / 255)
    assert torch.equal(found[:, ~HOLES], PIXELS[:, ~HOLES] / 255)
    shares = [int(share) for share in re.findall(r"(\d+)% torn.png: filling", err)]
    assert shares == sorted(shares) and len(set(shares)) > 2 and shares[-1] == 100
    assert re.search(r"white\s.*at\s+the\s+holes", run("inpaint --help")[1], re.DOTALL)


def test_masks_as_people_make_them(run, monkeypatch):
    seen = []
    monkeypatch.setattr(
        "torchquat._cli.inpaint.inpaint", lambda image, known, progress: seen.append(known) or image
    )
    holes = HOLES.astype(np.uint8)
    masks = {
        "labels.png": holes,
        "red.png": holes[..., None] * np.uint8([255, 0, 0]),
        "erased.png": (1 - holes[..., None]) * np.uint8([0, 0, 0, 255]),
        "lossy.jpg": 255 * holes,
        "inverse.png --holes black": 255 - 255 * holes,
    }
    for flags, samples in masks.items():
        Image.fromarray(samples).save(flags.split()[0])
        assert run(f"inpaint torn.png --mask {flags} -o out.png --force")[0] == 0
        assert np.array_equal(seen.pop(), ~HOLES), flags


def test_a_folder_shares_a_mask_and_keeps_its_depth(run):
    deep = torch.randint(65536, PIXELS.shape).to(torch.uint16)
    tq.io.write_image("deep.tif", deep)
    code, _, err = run("inpaint . --mask mask.png -o out")
    assert code == 1 and "1 of 3 files failed" in err and "photo.png: the picture is 64x48" in err
    assert sorted(path.name for path in Path("out").iterdir()) == ["deep.png", "torn.png"]
    assert torch.equal(tq.io.read_image("out/deep.png")[:, ~HOLES], (deep / 65535)[:, ~HOLES])


def test_notes(run):
    Image.new("L", (20, 16)).save("black.png")
    assert "no hole to fill" in run("inpaint torn.png --mask black.png -o out.png")[2]
    assert torch.equal(tq.io.read_image("out.png"), tq.io.read_image("torn.png"))
    assert "PNG keeps the known pixels" in run("inpaint torn.png --mask black.png -o out.jpg")[2]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--mask photo.png -o out.png", "is 20x16, but the mask photo.png is 64x48"),
        ("--mask white.png -o out.png", "white.png: the mask leaves nothing known"),
        ("--mask absent.png -o out.png", "absent.png: No such file"),
        ("--mask clip.bvh -o out.png", "clip.bvh: not an image"),
        ("--mask mask.png -o mask.png --force", "never overwritten"),
        ("--mask mask.png -o torn.png --force", "never overwritten"),
        ("--mask mask.png -o . --force", "never overwritten"),
        ("--mask mask.png -o photo.png", "--force"),
        ("--mask mask.png -o out.txt", "extension"),
        ("--mask mask.png -o out.icns", "1024×1024"),
        ("--mask mask.png -o out.png --device nowhere", "--device nowhere"),
        ("-o out.png", "--mask"),
    ],
)
def test_a_failure_is_one_line_and_changes_no_file(run, flags, message):
    Image.new("L", (20, 16), 255).save("white.png")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, out, err = run(f"inpaint torn.png {flags}")
    assert code != 0 and out == "" and err.count("\n") == 1 and message in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
