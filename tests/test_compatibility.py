"""What each release stored still opens. ``scripts/save_release.py`` made the files."""

import dataclasses
import io
import pickle
import pickletools
import subprocess
import sys

import pytest
import torch

import torchquat as tq
from scripts.save_release import LAYERS, PROGRAMS, RESULTS, plain_fields
from tests.samples import ROOT

RELEASES = sorted(path.parent for path in ROOT.glob("tests/fixtures/*/results.pt"))
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def public_classes(*modules):
    values = (getattr(module, name) for module in modules for name in module.__all__)
    return {value for value in values if isinstance(value, type)}


def test_the_fixtures_cover_every_result_and_layer():
    A = tq.randn(5, 3)
    data = public_classes(tq, tq.io, tq.linalg, tq.motion) - {tq.QuaternionTensor}
    assert {type(make(A)) for make in RESULTS.values()} == {
        kind for kind in data if not issubclass(kind, Exception)
    }
    assert {getattr(tq.nn, name) for name in LAYERS} == public_classes(tq.nn)
    assert len(RELEASES) >= 2


@every_release
def test_results_load_whole_with_weights_only(release):
    saved, A = torch.load(release / "results.pt", weights_only=True), tq.randn(5, 3)
    for name, result in saved["results"].items():
        assert type(result) is type(RESULTS[name](A))
        found = plain_fields(result.detach() if dataclasses.is_dataclass(result) else result)
        for field, expected in saved["fields"][name].items():
            if isinstance(expected, torch.Tensor):
                torch.testing.assert_close(found[field], expected)
            else:
                assert found[field] == expected


@every_release
def test_stored_compressed_images_are_restored_and_joined(release):
    saved = torch.load(release / "results.pt", weights_only=True)["results"]
    for old in (result for name, result in saved.items() if name in ("compress", "compress_batch")):
        batch = old if old.cols.ndim > 1 else torch.utils.data.default_collate([old])
        c, r = (tq.from_vectors(pixels.double()) for pixels in (batch.C, batch.R))
        expected = tq.to_rgb(c @ tq.QuaternionTensor(batch.U.double()) @ r).clamp(0, 1).float()
        joined = torch.cat((batch, tq.compress(expected - 5, 2, method=batch.method)))
        factors, whole = (batch.C, batch.U, batch.R), torch.tensor([[0, 0, 5, 3]] * len(batch))
        for found in (
            tq.decompress(old).expand_as(expected),
            tq.decompress(joined)[: len(batch)],
            torch.ops.torchquat.restore_images(*factors),
            torch.ops.torchquat.restore_picture(*factors),
            torch.ops.torchquat.restore_crops(*factors, whole, whole[:, 0] > 0, 5, 3, True),
        ):
            torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("name", ["maxvol", "rect_maxvol"])
def test_a_result_from_before_the_field_bound_has_none(name):
    saved = torch.load(ROOT / "tests/fixtures/281dd0b/results.pt", weights_only=True)
    result = saved["results"][name]
    assert result.bound is None and result.to(torch.float64).bound is None
    assert "bound=None" in repr(result)


@every_release
def test_a_pickled_model_gives_what_it_gave(release):
    saved = torch.load(release / "model.pt", weights_only=False)
    output = saved["model"](saved["input"])
    torch.testing.assert_close(output.components, saved["output"].components)
    assert "CUR(rank=2" in repr(saved["model"])
    flat = torch.full((3, 4, 4), 7, dtype=torch.uint8)
    assert torch.equal(saved["transform"](flat), flat)


@pytest.mark.skipif(torch.__version__ < "2.14", reason="torch 2.14 saved the programs")
@every_release
@pytest.mark.parametrize("name", PROGRAMS)
def test_an_exported_program_is_the_layer(release, name):
    core, swaps, dtype = PROGRAMS[name]
    images = torch.rand(1, 3, 5, 6, dtype=dtype)
    program = torch.export.load(release / f"{name}.pt2").module()
    torch.testing.assert_close(
        program(images), tq.nn.CUR(2, method="maxvol", core=core, swaps=swaps)(images)
    )


@every_release
def test_every_operator_keeps_its_schema(release):
    for schema in (release / "operators.txt").read_text(encoding="utf-8").splitlines():
        name = schema.removeprefix("torchquat::").partition("(")[0]
        assert str(getattr(torch.ops.torchquat, name).default._schema) == schema


@every_release
def test_pickled_functions_and_classes_are_todays(release):
    for (module, name), value in pickle.loads((release / "references.pickle").read_bytes()).items():
        assert value is getattr(sys.modules[module], name)


def test_a_module_that_has_moved_is_found_before_the_package_is_imported():
    code = "import pickle; print(pickle.loads(b'ctorchquat._least_squares.gmres\\ngmres\\n.'))"
    assert "function gmres" in subprocess.check_output([sys.executable, "-c", code], text=True)


def test_new_files_name_public_paths_alone():
    A, file = tq.randn(5, 3), io.BytesIO()
    results = [make(A) for make in RESULTS.values()]
    references = pickle.loads((RELEASES[-1] / "references.pickle").read_bytes())
    stream = pickle.dumps([results, [make() for make in LAYERS.values()], references])
    paths = {arg for _, arg, _ in pickletools.genops(stream) if str(arg).startswith("torchquat")}
    assert "torchquat.nn" in paths and not [path for path in paths if "._" in path]
    torch.save(results, file)
    assert len(torch.load(io.BytesIO(file.getvalue()), weights_only=True)) == len(results)
