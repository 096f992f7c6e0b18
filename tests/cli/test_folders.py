import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torchquat as tq
from tests.cli.links import link_or_skip
from tests.io.pictures.files import fits, fits_unit
from tests.samples import photograph


@pytest.fixture
def tree(run):
    for name in ("in/a.png", "in/2024/a.png", "in/2024/may/b.bmp", "in/.cache/c.png"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        tq.io.write_image(name, photograph(step=32))
        shutil.copy("clip.bvh", Path(name).with_suffix(".BVH"))


def files_in(folder):
    return sorted(p.relative_to(folder).as_posix() for p in Path(folder).rglob("*") if p.is_file())


def test_subfolders_are_mentioned_or_mirrored(run, tree):
    code, _, err = run("compress in --rank 2 -o flat")
    assert code == 0 and "1 subfolder (2024), which --recursive" in err
    assert files_in("flat") == ["a.npz"]
    assert run("compress in --rank 16 -o packed --recursive")[0] == 0
    assert files_in("packed") == ["2024/a.npz", "2024/may/b.npz", "a.npz"]
    assert run("decompress packed -r -o out --format webp")[0] == 0
    assert files_in("out") == ["2024/a.webp", "2024/may/b.webp", "a.webp"]
    assert torch.equal(tq.io.read_image("out/2024/may/b.webp"), photograph(step=32) / 255)


def test_a_link_to_a_folder_is_not_followed(run, tree):
    link_or_skip("in/2024/loop", "..")
    code, _, err = run("compress in --rank 2 -o packed --recursive")
    assert code == 0 and f"linked or unreadable subfolder ({Path('2024/loop')})" in err
    assert files_in("packed") == ["2024/a.npz", "2024/may/b.npz", "a.npz"]


def test_info_and_keyframes_take_folders(run, tree):
    run("compress in --rank 2 -r")
    np.savez("in/measurements.npz", x=np.arange(3))
    code, out, err = run("info in -r")
    assert code == 0 and out.count("rank       2") == 3 and str(Path("in/2024/may/b.npz")) in out
    assert ".npz" in err
    Path("in/cut.npz").write_bytes(Path("in/a.npz").read_bytes()[:99])
    assert ["error" in report for report in json.loads(run("info in --json")[1])] == [False, True]
    assert run("decompress in -o out")[0] == 1 and files_in("out") == ["a.png"]
    reports = json.loads(run("keyframes in --recursive --count 2 --json")[1])
    inputs = [Path(report["input"]).as_posix() for report in reports]
    assert inputs == ["in/2024/a.BVH", "in/2024/may/b.BVH", "in/a.BVH"]


def test_videos_and_data_are_passed_over(run):
    others = {
        "film.mpg": b"\0\0\1\xb3\x14\0\xf0" + bytes(99),
        "film.mp4": b"\0\0\0\x18ftypisom",
        "weights.h5": b"\x89HDF\r\n\x1a\n" + bytes(99),
        "weather.grib": b"GRIB\0\0\0\1" + bytes(99),
        "ride.fit": b"\x0e\x10\0\0\0\0\0\0.FIT",
        "cloud.pcd": b"# .PCD v0.7",
        "table.fits": fits_unit(SIMPLE="T", BITPIX=8, NAXIS=0),
    }
    for name, data in {**others, "sky.fit": fits(np.eye(4))}.items():
        Path(name).write_bytes(data)
    if has_pipes := hasattr(os, "mkfifo"):
        os.mkfifo("pipe.png")
    tq.io.write_image("old.pcx", photograph(step=32))
    code, out, err = run("compress . --rank 2 --json")
    assert code == 0 and f"passed over {len(others) + 1 + has_pipes} other files" in err
    assert [report["input"] for report in json.loads(out)] == ["old.pcx", "photo.png", "sky.fit"]


def test_a_folder_with_nothing_to_do(run, tree):
    Path("outer").mkdir()
    shutil.move("in", "outer")
    code, _, err = run("compress outer --rank 2")
    assert code == 1 and "there is no picture" in err and "--recursive" in err
    code, out, err = run("compress outer photo.png --rank 2")
    assert code == 0 and "photo.npz" in out and "note: outer: there is no picture" in err


@pytest.mark.parametrize(
    "line",
    [
        "compress in -r --rank 2 -o out",
        "decompress in -r -o out",
        "inpaint in -r --mask mask.png -o out",
    ],
)
def test_a_second_run_can_skip_what_is_finished(run, tree, line):
    tq.io.write_image("mask.png", torch.zeros(3, 16, 16))
    run("compress in -r --rank 2")
    assert run(line)[0] == 0
    unfinished, *finished = (Path("out", name) for name in files_in("out"))
    unfinished.unlink()
    for path in finished:
        path.write_bytes(b"finished")
    code, out, _ = run(f"{line} --skip-existing --json")
    assert code == 0 and [r.get("skipped", False) for r in json.loads(out)] == [False, True, True]
    assert unfinished.exists() and all(path.read_bytes() == b"finished" for path in finished)
    code, _, err = run(line)
    assert code == 1 and err.count("--skip-existing") == 3
    assert run(f"{line} --skip-existing --force")[0] == 2


def test_skipping_one_file_and_a_deep_one(run):
    tq.io.write_image("deep.tif", torch.randint(65536, (3, 4, 4)).to(torch.uint16))
    for line in ("compress deep.tif --rank 2 --preview side.png", "decompress deep.npz -o out/"):
        assert "skipped" not in run(f"{line} --skip-existing")[1]
        code, out, _ = run(f"{line} --skip-existing")
        assert code == 0 and "skipped, since" in out
    assert "never overwritten" in run("compress deep.tif --rank 2 -o deep.tif --skip-existing")[2]
