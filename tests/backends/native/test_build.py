"""What a user's flags, platform or earlier build may do to the library."""

import math
import os
import platform
import shutil
import subprocess
import sys
import zipfile

import pytest
import torch

import torchquat as tq
from tests.backend_choice import require_native, using
from tests.samples import ROOT
from torchquat._backends.native import build
from torchquat._backends.native.library import LIBRARY, Library


@pytest.mark.parametrize(
    ("system", "compiler", "reason"),
    [
        ("Windows", "", "the package ziglang is missing"),
        ("Windows", "no-such-compiler", "no-such-compiler"),
        ("Linux", "no-such-compiler", "Install GCC or Clang"),
    ],
)
def test_a_failed_build_says_why(system, compiler, reason, tmp_path, monkeypatch):
    monkeypatch.setattr(platform, "system", lambda: system)
    monkeypatch.setitem(sys.modules, "ziglang", None)
    monkeypatch.setenv("CXX", compiler)
    build.build_or_note_why(tmp_path)
    library = Library()
    library.folder = tmp_path
    assert reason in library.why_unavailable()


@pytest.mark.skipif("ATEN_CPU_CAPABILITY" in os.environ, reason="it overrides what torch finds")
def test_the_library_finds_the_instruction_set_that_torch_does():
    require_native()
    expected = {"AVX512": "avx512", "AVX2": "avx2"}.get(torch.backends.cpu.get_cpu_capability())
    assert LIBRARY.instruction_sets()[0] == (expected or "portable")


@pytest.mark.slow
def test_fast_math_is_overridden(tmp_path, monkeypatch):
    require_native()
    monkeypatch.setenv("CXXFLAGS", "-Ofast -ffast-math -ffinite-math-only -O1")
    monkeypatch.setenv("LDFLAGS", "-ffast-math")
    build.build(tmp_path, ["portable"])
    monkeypatch.setattr(LIBRARY, "folder", tmp_path)
    with using("native"):
        instruction_set = LIBRARY.instruction_set
        try:
            LIBRARY.use("portable")
            found = tq.QuaternionTensor(torch.tensor([1.0, 1, 0, 0])).exp().tolist()
            with pytest.raises(ValueError, match="NaN"):
                tq.maxvol(tq.eye(2) * torch.nan)
        finally:
            monkeypatch.undo()
            LIBRARY.use(instruction_set)
    assert found == pytest.approx([math.e * math.cos(1), math.e * math.sin(1), 0, 0])
    assert torch.tensor(1e-20) * 1e-20 > 0  # loading it hasn't changed the process's arithmetic


@pytest.mark.slow
def test_a_second_build_ships_no_renamed_file(tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")  # the sources are what matters here
    shutil.copytree(
        ROOT / "torchquat", tmp_path / "torchquat", ignore=shutil.ignore_patterns("*.so", "*.dll")
    )
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    header = tmp_path / "torchquat/_backends/native/csrc/algebra/runs.h"
    for attempt in ("first", "second"):
        command = ["pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", attempt, "."]
        subprocess.run([sys.executable, "-m", *command], cwd=tmp_path, check=True)
        header = header.rename(header.with_name(f"after_{attempt}.h"))
    names = zipfile.ZipFile(next(tmp_path.glob("second/*.whl"))).namelist()
    assert [name.rpartition("/")[2] for name in names if name.endswith(("runs.h", "first.h"))] == [
        "after_first.h"
    ]
