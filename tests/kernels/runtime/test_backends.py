import re
import runpy
import shutil
import sys

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import torchquat as tq
from tests.backend_choice import require_native, using
from tests.samples import ROOT, randn
from tests.versions import needs_torchscript
from torchquat._backends.native import build
from torchquat._backends.native.library import LIBRARY, Library
from torchquat._cli.main import main
from torchquat._kernels.algebra.entrywise import hamilton
from torchquat._kernels.runtime import internals
from torchquat._kernels.runtime.backends import BACKENDS, OPERATORS, choice_for


def version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    return capsys.readouterr().out


@pytest.mark.parametrize(("device", "column"), [("cpu", 2), ("cuda", 3)])
def test_a_back_end_offers_the_operators_that_the_docs_list(device, column):
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = [
        line
        for line in page.split("## Back ends")[1].split("##")[0].splitlines()
        if line.startswith("| `")
    ]
    listed = {name for row in rows for name in re.findall(r"`(\w+)`", row.split("|")[column])}
    assert set(BACKENDS[device].kernels) == listed <= set(OPERATORS)


def test_the_choice_is_told_and_kept(capsys, monkeypatch):
    calls, kernels = [], BACKENDS["cpu"].kernels
    monkeypatch.setitem(kernels, "entrywise_modulus", lambda q: calls.append(q) or NotImplemented)
    with using("torch"):
        assert tq.backend() == "torch" and abs(tq.eye(1)) == 1 and not calls
        assert "torch, since TORCHQUAT_BACKEND=torch is set" in version(capsys)
    with using("native"):
        assert tq.backend() == "native" and abs(tq.eye(1)) == 1 and len(calls) == 1
        assert tq.backend(torch.device("meta")) == "torch"
        fastest = LIBRARY.instruction_sets()[0]
        assert version(capsys).startswith(
            f"torchquat {tq.__version__}\nCPU back end: native ({fastest})\n"
        )


def test_a_mistyped_back_end_is_refused(monkeypatch):
    with using("torch"):
        monkeypatch.setenv("TORCHQUAT_BACKEND", "Torch")
        choice_for.cache_clear()
        with pytest.raises(ValueError, match="must be 'torch' or unset, not 'Torch'"):
            tq.backend()
        monkeypatch.undo()


@pytest.mark.parametrize(
    ("compiler", "reason"),
    [
        ("/no/c++", r"no C\+\+ compiler was found"),
        (f'"{sys.executable}" --no-such-flag', "compiler failed"),
    ],
    ids=["missing", "failing"],
)
def test_a_failed_build_leaves_its_reason(compiler, reason, tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", compiler)
    build.build_or_note_why(tmp_path)
    library = Library()
    library.folder = tmp_path
    assert re.search(reason, library.why_unavailable())


def test_a_missing_or_stale_library_is_not_used(tmp_path, monkeypatch):
    require_native()
    library = Library()
    library.folder = tmp_path
    assert "can't be loaded" in library.why_unavailable()
    library.folder = LIBRARY.folder
    shutil.copytree(build.SOURCES, tmp_path / "csrc")
    (tmp_path / "csrc" / "new.h").write_text("// new")
    monkeypatch.setattr(build, "SOURCES", tmp_path / "csrc")
    assert "built from other sources" in library.why_unavailable()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "trace",
    [
        pytest.param(lambda f, x: make_fx(f)(x), id="fx"),
        pytest.param(lambda f, x: torch.jit.trace(f, x), id="jit", marks=needs_torchscript),
    ],
)
def test_a_tracer_records_the_work_and_not_its_result(trace):
    def square(q):
        return hamilton(q, q)

    first, second = randn(2, 3).components
    torch.testing.assert_close(trace(square, first)(second), square(second))


def test_private_names_of_torch_are_in_three_files():
    members = {"_is_param", *dir(torch.Tensor), *dir(torch.nn.Module())}
    names = "|".join(name for name in members - {"_values"} if re.match("_[a-z]", name))
    # As an attribute, as a string, or as a method that is overridden.
    private = re.compile(
        rf"\b(torch|Tensor)(\.\w+)*\._[a-zA-Z]|([\w)]\.|\"|    def )({names})\b|\bf_locals\b"
    )
    users = [
        path.name
        for path in ROOT.glob("torchquat/**/*.py")
        if private.search(path.read_text(encoding="utf-8"))
    ]
    assert sorted(users) == ["dynamo.py", "dynamo_guards.py", "internals.py"]


def test_a_torch_without_the_compilers_hook_still_works(monkeypatch):
    monkeypatch.delattr(torch._C._dynamo.eval_frame, "get_eval_frame_callback")
    runpy.run_path(internals.__file__)
    assert tq.maxvol(randn(9, 2)).converged
