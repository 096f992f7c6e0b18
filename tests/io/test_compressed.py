import dataclasses
import io
import zipfile

import numpy as np
import pytest
import torch

import torchquat as tq
from tests.io.mutation import memory_below, mutations
from tests.reference import phi, unphi
from tests.samples import DEVICES, ROOT, photograph

FIXTURE = ROOT / "tests/fixtures/gradient_v1.npz"


def by_the_documented_formula(path):
    with np.load(path, allow_pickle=False) as file:
        count, white = file["C"].shape[2], 1 if file["own_units"] else 255
        C, R = (
            phi(np.pad(file[n] / float(white), [(0, 0), (0, 0), (4 - count, 0)]).astype(float))
            for n in "CR"
        )
        colours = unphi(C @ phi(file["U"].astype(float)) @ R)[..., -count:].transpose(2, 0, 1)
    return colours if white == 1 else np.rint(colours.clip(0, 1) * 255)


def test_a_version_1_file_opens_whole():
    compressed = tq.io.read_compressed(FIXTURE)
    y, x = np.mgrid[:12, :16]
    np.testing.assert_array_equal(
        (tq.decompress(compressed) * 255).round(), [15 * x, 20 * y, x * y]
    )
    assert (compressed.size, compressed.rank, compressed.method, compressed.core) == (
        (12, 16),
        3,
        "maxvol",
        "projection",
    )


def test_a_version_2_file_opens_whole():
    y, x = np.mgrid[:12, :16]
    found = tq.decompress(tq.io.read_compressed(ROOT / "tests/fixtures/field_v2.npz"))
    np.testing.assert_allclose(found, [1000 + 15 * x, 20 * y - x * y], atol=1e-3)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_field_is_stored_as_documented(tmp_path, channels, dtype):
    compressed = tq.compress(50 * torch.randn(channels, 19, 17, dtype=dtype), 3)
    tq.io.write_compressed(path := tmp_path / "field.npz", compressed)
    found = tq.decompress(tq.io.read_compressed(path))
    assert found.dtype == dtype and torch.equal(found, tq.decompress(compressed))
    np.testing.assert_allclose(found, by_the_documented_formula(path), atol=1e-4)


@pytest.mark.parametrize(("method", "core"), [("maxvol", "projection"), ("rect_maxvol", "cross")])
@pytest.mark.parametrize("rank", [1, 20, 63, 64])
@pytest.mark.parametrize("device", DEVICES)
def test_the_file_is_as_documented_and_loses_nothing_of_the_cur(
    tmp_path, method, core, rank, device
):
    pixels, path = photograph(step=8).to(device), tmp_path / "no extension"
    tq.io.write_compressed(path, tq.compress(pixels / 255, rank, method=method, core=core))
    compressed, pixels = tq.io.read_compressed(path), pixels.cpu()
    assert compressed.C.dtype == torch.uint8
    assert torch.equal(compressed.R, pixels[:, compressed.rows].permute(1, 2, 0))
    restored = (tq.decompress(compressed) * 255).round().numpy()
    assert np.abs(restored - by_the_documented_formula(path)).mean() < 1e-3
    exact = tq.to_rgb(
        tq.cur(tq.from_rgb(pixels).double(), rank, method=method, core=core).reconstruct()
    )
    assert np.abs(restored - 255 * exact.clamp(0, 1).numpy()).max() < 0.6


@pytest.mark.parametrize(
    ("image", "stored"),
    [(torch.rand(3, 5, 7), torch.float32), (torch.randint(65536, (3, 5, 7)) / 65535, torch.uint16)],
)
def test_deeper_images_keep_their_depth(tmp_path, image, stored):
    tq.io.write_compressed(tmp_path / "deep.npz", tq.compress(image, 5))
    compressed = tq.io.read_compressed(tmp_path / "deep.npz")
    assert compressed.C.dtype == stored and (tq.decompress(compressed) - image).abs().max() < 1e-7


def test_bad_arguments_write_nothing(tmp_path):
    compressed = tq.io.read_compressed(FIXTURE)
    with pytest.raises(ValueError, match="inconsistent"):
        tq.io.write_compressed(
            tmp_path / "bad.npz", dataclasses.replace(compressed, U=compressed.U[:2])
        )
    assert not list(tmp_path.iterdir())


def members():
    with zipfile.ZipFile(FIXTURE) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def write_members(path, contents):
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in contents.items():
            if data is not None:
                archive.writestr(name, data)


def npy(value):
    file = io.BytesIO()
    np.save(file, value)
    return file.getvalue()


def header_only(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": "|u1", "fortran_order": False, "shape": shape}
    )
    return file.getvalue()


LABELS = {"version": 2, "own_units": False, "bands": "RGB", "sample_type": "uint8"}
VERSION_2 = {name: npy(value) for name, value in LABELS.items()}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": None}, "not a torchquat"),
        ({"format": npy(np.arange(3))}, "not a torchquat"),
        ({"version": npy(3)}, "version 3 is newer"),
        ({"version": npy(2)}, "no array 'own_units'"),
        (VERSION_2 | {"own_units": npy(True)}, "no units of their own"),
        (VERSION_2 | {"bands": npy("L")}, "can't be 'L' of 'uint8'"),
        (VERSION_2 | {"sample_type": npy("object")}, "can't be 'RGB' of 'object'"),
        ({"version": npy("one")}, "not a single integer"),
        ({"U": None}, "no array 'U'"),
        ({"U": npy(np.array([{}], dtype=object))}, "pickled"),
        ({"U": npy(np.zeros((3, 2, 4)))}, "shapes are inconsistent"),
        ({"U": npy(np.full((3, 3, 4), np.nan))}, "U has NaN"),
        ({"rows": npy([0, 1, 12])}, "distinct indices below 12"),
        ({"C": npy(np.full((12, 3, 3), 7, np.uint8))}, "differ where they cross"),
        ({"C": npy(np.zeros((12, 3, 3), np.int8))}, "C is int8"),
        ({"C": header_only((10**11, 3, 3))}, "declares the size"),
        (
            {
                "C": npy(np.zeros((50_000, 3, 3), np.uint8)),
                "R": npy(np.zeros((3, 50_000, 3), np.uint8)),
            },
            "above the limit",
        ),
    ],
)
def test_bad_files_are_refused_without_a_large_allocation(tmp_path, changes, message):
    write_members(
        tmp_path / "bad.npz", members() | {f"{name}.npy": data for name, data in changes.items()}
    )
    with memory_below(2**22), pytest.raises(tq.io.FormatError, match=f"bad.npz.*{message}"):
        tq.io.read_compressed(tmp_path / "bad.npz")


def test_a_damaged_archive_is_read_right_or_refused(tmp_path):
    path, expected, refused = (
        tmp_path / "mutant.npz",
        tq.decompress(tq.io.read_compressed(FIXTURE)),
        0,
    )
    for mutant in mutations(FIXTURE.read_bytes(), 500):
        path.write_bytes(mutant)
        try:
            assert torch.equal(tq.decompress(tq.io.read_compressed(path)), expected)
        except tq.io.FormatError:
            refused += 1
    assert 300 < refused < 500


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", members())
def test_damaged_arrays_with_good_checksums_are_read_or_refused(tmp_path, name):
    path, refused = tmp_path / "mutant.npz", 0
    for mutant in mutations(members()[name], 100, (b"9" * 12, b"-1", b"O", b"(", b"True")):
        write_members(path, members() | {name: mutant})
        try:
            with memory_below(2**22):
                assert tq.decompress(tq.io.read_compressed(path)).shape == (3, 12, 16)
        except tq.io.FormatError:
            refused += 1
    assert refused > 50
