import dataclasses
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchquat as tq
from tests.cli.links import link_or_skip
from tests.clips import mixamo_clip
from tests.samples import ROOT, awkward_images, photograph
from torchquat._cli.pictures import read_picture
from torchquat._selection.registry import METHODS


def psnr_of_files(first, second):
    a, b = (np.asarray(Image.open(path)) for path in (first, second))
    mse = np.mean(((a.astype(float) - b) / np.iinfo(a.dtype).max) ** 2)
    return None if mse == 0 else -10 * np.log10(mse)


def round_trip(run, flags, picture="photo.png"):
    code, out, _ = run(f"compress {picture} {flags} -o out.npz --json --force")
    report = json.loads(out)
    assert code == run("decompress out.npz -o out.png --force")[0] == 0
    assert report["psnr"] == pytest.approx(psnr_of_files(picture, "out.png"), abs=1e-6)
    assert report["bytes"] == os.path.getsize("out.npz")
    return report


@pytest.mark.parametrize("core", ["projection", "cross"])
def test_the_restored_picture_has_the_printed_psnr_at_any_rank(run, core):
    scores = [
        round_trip(run, f"--rank {rank} --core {core}")["psnr"] for rank in (1, 10, 30, 47, 48)
    ]
    assert scores[-1] is None and scores[:-1] == sorted(scores[:-1])
    for image in awkward_images().values():
        tq.io.write_image("odd.png", image)
        assert (round_trip(run, f"--rank 24 --core {core}", "odd.png")["psnr"] or np.inf) > 60


@pytest.mark.parametrize("method", METHODS)
def test_every_method_meets_a_psnr_target_closely(run, method):
    report = round_trip(run, f"--psnr 22 --method {method}")
    assert report["method"] == method and 22 <= report["psnr"] < 24


def test_tiny_and_deep_pictures(run):
    for height, width in ((1, 1), (1, 9), (9, 1)):
        tq.io.write_image("tiny.png", torch.rand(3, height, width))
        assert round_trip(run, "--rank 1", "tiny.png")["psnr"] is None
    Image.fromarray(np.random.default_rng(0).integers(65536, size=(9, 9), dtype=np.uint16)).save(
        "deep.png"
    )
    assert round_trip(run, "--rank 8 --preview side.png", "deep.png")["pixel_type"] == "uint16"


def test_text_preview_and_info(run):
    code, out, err = run("compress photo.png --rank 8 --preview side.png")
    assert (code, err) == (0, "") and all(
        word in out for word in ("PSNR", "relative error", "bytes", "time")
    )
    side = tq.io.read_image("side.png")
    assert torch.equal(side[..., :64], tq.io.read_image("photo.png"))
    assert torch.equal(side[..., 64:], tq.decompress(tq.io.read_compressed("photo.npz")))
    assert "rank       8" in run("info photo.npz")[1]
    assert (
        json.loads(run("info photo.npz --json")[1]).items()
        >= {"width": 64, "height": 48, "channels": 3, "version": 2}.items()
    )
    Path("old.npz").write_bytes((ROOT / "tests/fixtures/gradient_v1.npz").read_bytes())
    assert "version    1" in run("info old.npz")[1]
    assert run("decompress old.npz -o old.png")[0] == 0 and Image.open("old.png").getpixel(
        (2, 3)
    ) == (30, 60, 6)
    assert "loss of its own" in run("decompress photo.npz -o out.jpg")[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compress missing.png --rank 2", "missing.png: No such file"),
        ("compress clip.bvh --rank 2", "not an image"),
        ("compress photo.png --rank 49", "rank must be from 1 to 48"),
        ("compress photo.png --rank 0", "at least 1"),
        ("compress photo.png", "--rank --psnr is required"),
        ("compress photo.png --rank 2 --device nowhere", "--device nowhere"),
        ("compress photo.png --rank 2 --device meta", "--device meta"),
        ("compress photo.png --rank 2 -o photo.png --force", "never overwritten"),
        ("compress photo.png --rank 2 -o link.png --force", "never overwritten"),
        ("compress photo.png --rank 2 --preview ./photo.png --force", "never overwritten"),
        ("compress photo.png --rank 2 --preview a.png -o a.png", "the same file"),
        ("compress photo.png --rank 2 --preview side.txt", "extension"),
        ("compress photo.png --rank 2 -o old.npz", "--force"),
        ("compress photo.png --rank 2 -o absent/out.npz", "does not exist"),
        ("compress photo.png link.png --rank 2 -o out.npz", "must be a folder"),
        ("decompress photo.png -o out.png", "not a torchquat"),
        ("decompress old.npz -o out.png", "damaged"),
        ("decompress old.npz -o photo.png", "--force"),
        ("info photo.png", "not a torchquat"),
        ("decompress old.npz old.npz -o out.png", "must be a folder"),
        ("decompress old.npz -o out.png --format tif", "disagrees"),
        ("decompress old.npz -o out --format txt", "extension"),
        ("keyframes photo.png", "not a BVH file"),
        ("keyframes clip.bvh --joints Tail", "no joint 'Tail'"),
        ("keyframes clip.bvh --count 500", "count must be"),
        ("keyframes clip.bvh --plot photo.png", "--force"),
    ],
)
def test_a_failure_is_one_line_and_changes_no_file(run, line, message):
    Path("old.npz").write_bytes(b"PK, but cut")
    if "link.png" in line:
        link_or_skip("link.png", "photo.png")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, out, err = run(line)
    assert code != 0 and out == "" and err.count("\n") == 1 and message in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_folder_carries_on_past_a_bad_file(run):
    Path("in").mkdir()
    for name in ("a.png", "a.JPG", "z.webp"):
        tq.io.write_image(f"in/{name}", photograph(step=32))
    Image.new("RGBA", (9, 9)).save("in/clear.png")
    Path("in/broken.png").write_bytes(b"no")
    Path("in/notes.txt").write_text("not a picture")
    code, out, err = run("compress in photo.png --rank 3 -o out")
    assert code == 1 and out.count("PSNR") == 5
    assert f"note: {Path('out/clear.npz')} is larger" in err
    assert "1 of 6 files failed" in err and str(Path("in/broken.png")) in err.splitlines()[-1]
    assert sorted(os.listdir("out")) == [
        "a.JPG.npz",
        "a.png.npz",
        "clear.npz",
        "photo.npz",
        "z.npz",
    ]
    reports = json.loads(run("compress in --rank 3 --json")[1])
    assert ["error" in report for report in reports] == [False, False, True, False, False]


def test_progress_shows_on_a_terminal(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "% photo.png: selecting" in run("compress photo.png --rank 3")[2]
    err = run("compress photo.png --psnr 35 --force")[2]
    shares = [int(share) for share in re.findall(r"(\d+)% photo.png", err)]
    assert len(re.findall(r"dB at rank \d+", err)) > 1 and shares == sorted(shares)


def test_notes_on_a_misleading_name_and_on_growth(run):
    code, _, err = run("compress photo.png --rank 2 -o out.png")
    assert code == 0 and "--preview" in err and "decompress" in err and "larger" not in err
    assert tq.io.read_compressed("out.png").rank == 2
    assert "photo.npz is larger than photo.png" in run("compress photo.png --rank 40")[2]


@pytest.mark.parametrize("core", ["projection", "cross"])
def test_a_missed_target_fails_and_writes_nothing(run, core):
    tifffile.imwrite("doubles.tif", np.random.default_rng(0).random((9, 9)))
    code, out, err = run(f"compress doubles.tif --psnr 170 --core {core} --preview side.png")
    assert (code, out) == (1, "") and "isn't met at rank 9" in err and "give a rank" in err
    assert not os.path.exists("doubles.npz") and not os.path.exists("side.png")
    assert round_trip(run, f"--psnr 500 --core {core}")["psnr"] is None


@pytest.mark.parametrize(
    ("line", "output"),
    [
        ("compress photo.png --rank 2 -o late.npz", "late.npz"),
        ("compress photo.png --rank 2 -o a.npz --preview late.png", "late.png"),
        ("decompress photo.npz -o late.jpg", "late.jpg"),
        ("inpaint photo.png --mask black.png -o late.tif", "late.tif"),
        ("keyframes clip.bvh --count 1 --plot late.png", "late.png"),
    ],
)
def test_a_file_that_appears_during_the_work_needs_force(run, monkeypatch, line, output):
    run("compress photo.png --rank 2")
    Image.new("L", (64, 48)).save("black.png")
    monkeypatch.setattr(os, "fsync", lambda _: Path(output).write_bytes(b"theirs"))
    code, _, err = run(line)
    assert code == 1 and f"{output}: it has appeared" in err
    assert Path(output).read_bytes() == b"theirs" and not list(Path().glob(".*"))
    assert run(f"{line} --force")[0] == 0 and Path(output).read_bytes() != b"theirs"


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_deep_colour_comes_back_whole_in_tiff(run, dtype):
    samples = np.random.default_rng(0).random((9, 8, 3)) * (65535 if dtype == "uint16" else 1)
    tifffile.imwrite("deep.tif", samples.astype(dtype), photometric="rgb")
    report = json.loads(run("compress deep.tif --rank 7 --json --preview side.png")[1])
    assert report["pixel_type"] == dtype and run("decompress deep.npz -o out.tif")[::2] == (0, "")
    error = tifffile.imread("out.tif") / 1.0 - samples.astype(dtype)
    white = 65535 if dtype == "uint16" else 1
    assert report["psnr"] == pytest.approx(-10 * np.log10(np.mean((error / white) ** 2)))
    assert ("TIFF keeps the PSNR" in run("decompress deep.npz -o out.png")[2]) == (white == 1)
    assert run("decompress deep.npz -o out/")[::2] == (0, "")
    assert os.listdir("out") == ["deep.tif" if white == 1 else "deep.png"]


@pytest.mark.parametrize("allocate", [lambda: torch.empty(2**60), lambda: bytearray(2**60)])
def test_running_out_of_memory_fails_one_file(run, monkeypatch, allocate):
    def read(path):
        return allocate() if path.name == "huge.png" else read_picture(path)

    monkeypatch.setattr("torchquat._cli.pictures.read_picture", read)
    code, out, err = run("compress huge.png photo.png --rank 2")
    assert code == 1 and "photo.npz" in out and err.endswith("error: huge.png: out of memory\n")


def test_a_bug_is_not_taken_for_a_bad_file(run, monkeypatch):
    monkeypatch.setattr("torchquat._cli.pictures.read_picture", lambda path: torch.ones(2).item())
    with pytest.raises(RuntimeError):
        run("compress photo.png --rank 2")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a file name")
def test_control_characters_never_reach_the_terminal(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    name = "a\x1b[2J\n\x9b\u202e\udcffé"
    Image.new("RGBA", (9, 9)).save(f"{name}.png")
    Path(f"{name}.bvh").write_text(mixamo_clip().replace("Head", "He\x1b[2J\x07ad"))
    tq.io.write_compressed(
        "odd.npz", dataclasses.replace(tq.compress(photograph(step=32), 2), method=name[:-2])
    )
    for line in (
        f"compress {name}.png --rank 2",
        f"compress {name}.png --rank 2 --json --force",
        f"compress {name}.gif --rank 2",
        f"compress photo.png --rank 2 --{name}",
        f"decompress {name}.npz -o {name}.jpg",
        "info odd.npz",
        f"keyframes {name}.bvh --count 2 --plot poses.png",
        f"keyframes {name}.bvh --joints Tail",
    ):
        text = "".join(run(line)[1:]).replace("\r\x1b[K", "")
        assert text.replace("\n", "").isprintable() and re.search(r"1b\[2J\\n", text), line


@pytest.mark.parametrize("has_cuda", [False, True])
def test_the_version_names_cuda_only_where_it_is(run, monkeypatch, has_cuda):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: has_cuda)
    monkeypatch.setattr(
        "torchquat._cli.main.choice_for", lambda device: (None, f"{device} says no")
    )
    lines = ["CPU back end: torch, since cpu says no", "CUDA back end: torch, since cuda says no"]
    assert run("--version")[1].splitlines()[1:] == lines[: 1 + has_cuda]


def test_keyframes(run):
    code, out, _ = run("keyframes clip.bvh --plot poses.png")
    assert code == 0 and "17 major joints" in out and "Mixamo" in out and "rest pose" in out
    assert tq.io.read_image("poses.png").std() > 0.02
    report = json.loads(run("keyframes clip.bvh --count 5 --joints all --json")[1])
    expected = tq.motion.keyframes(tq.io.read_bvh("clip.bvh").positions[1:], count=5).frames + 1
    assert report["frames"] == expected.tolist() and report["times"] == pytest.approx(
        0.02 * expected.numpy()
    )
    assert json.loads(run("keyframes clip.bvh --keep-rest-pose --json")[1])["frames"][0] == 0
    Path("arm.bvh").write_text((ROOT / "tests/fixtures/arm.bvh").read_text())
    assert "all 3 joints (the skeleton isn't recognized)" in run("keyframes arm.bvh clip.bvh")[1]
    assert json.loads(run("keyframes arm.bvh --joints Wrist,Base --json")[1])["joints"] == [
        "Base",
        "Wrist",
    ]


def test_keyframes_shows_what_each_count_would_lose(run):
    out, report = run("keyframes clip.bvh")[1], json.loads(run("keyframes clip.bvh --json")[1])
    errors = {entry["count"]: entry["error"] for entry in report["error_by_count"]}
    assert "e-1" not in out and "span the motion" in out and f"{errors[2]:.0%}" in out
    for count in (2, 16):
        chosen = json.loads(run(f"keyframes clip.bvh --count {count} --json")[1])
        assert errors[count] == chosen["reconstruction_error"] > 0


def test_keyframes_of_a_humanoid_with_unknown_names(run):
    Path("other.bvh").write_text(
        (ROOT / "examples/walk_jump_wave.bvh").read_text().replace("mixamorig:", "x")
    )
    assert "17 major joints of the skeleton (a humanoid" in run("keyframes other.bvh")[1]
    assert (
        "xLeftForeArm" in json.loads(run("keyframes other.bvh --joints major --json")[1])["joints"]
    )


@pytest.mark.parametrize("anchor", ["0 0 -3000", "0 -200 0"])
def test_a_root_that_stays_behind_is_not_drawn(run, anchor):
    text = mixamo_clip(rest_pose=False)
    Path("clip.bvh").write_text(text)
    run("keyframes clip.bvh --count 3 --plot plain.png")
    text = text.replace("ROOT", f"ROOT world\n{{\nOFFSET {anchor}\nCHANNELS 0\nJOINT")
    Path("clip.bvh").write_text(text.replace("MOTION", "}\nROOT prop\n{\nOFFSET 9 9 9\n}\nMOTION"))
    run("keyframes clip.bvh --count 3 --plot tied.png")
    assert (tq.io.read_image("tied.png") - tq.io.read_image("plain.png")).abs().mean() < 1e-4


def test_a_missing_extra_says_how_to_get_it(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install matplotlib" in run("keyframes clip.bvh --plot poses.png")[2]


def test_the_module_runs_and_loads_no_extra(run):
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "torchquat",
        "compress",
        "photo.png",
        "--rank",
        "3",
    ]
    done = subprocess.run(
        command,
        capture_output=True,
        text=True,
        check=True,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "PSNR" in done.stdout and "torchquat.linalg" in imported
    assert not imported & {
        "torchvision",
        "matplotlib",
        "sklearn",
        "skimage",
        "scipy",
        "astropy",
        "chardet",
        "torch._dynamo",
    }


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, 0o400])
def test_a_replaced_file_keeps_its_mode(run, mode):
    for line, output in (
        ("compress photo.png --rank 2", Path("photo.npz")),
        ("decompress photo.npz -o out.png", Path("out.png")),
    ):
        assert run(line)[0] == 0 and output.stat().st_mode == Path("clip.bvh").stat().st_mode
        output.chmod(mode)
        assert run(f"{line} --force")[0] == 0 and output.stat().st_mode & 0o777 == mode
