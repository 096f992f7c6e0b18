"""Notebooks, examples and experiments, run as a user runs them."""

import os
import re
import socket
import subprocess
import sys

import huggingface_hub
import nbformat
import pytest
from nbclient import NotebookClient

import torchquat as tq
from tests.samples import ROOT

pytestmark = pytest.mark.programs

EXPERIMENTS = sorted(
    {path.stem for path in ROOT.glob("scripts/experiments/*.py")} - {"__init__", "report"}
)
# Those that have no test of their own below.
OTHER_EXAMPLES = sorted(
    {path.stem for path in ROOT.glob("examples/*.py")}
    - {"distributed_maxvol", "kernel_matrix", "phase_retrieval"}
    - {"fine_tune", "train_bottleneck", "train_from_compressed"}
)


def python(*arguments, folder=ROOT):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def torchrun(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    loopback = "--master-addr", "127.0.0.1", "--local-addr", "127.0.0.1", "--master-port", port
    return python("-m", "torch.distributed.run", "--nproc-per-node", 2, *loopback, *arguments)


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, monkeypatch):
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}}).execute()
    kinds = [
        kind
        for cell in notebook.cells
        for out in cell.get("outputs", [])
        for kind in out.get("data", {})
    ]
    assert any(kind.startswith("image/") for kind in kinds)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_an_experiment_writes_its_table_and_plot(name, tmp_path):
    python("-m", f"scripts.experiments.{name}", "--quick", "--output", tmp_path)
    table = (tmp_path / f"{name}.md").read_text(encoding="utf-8")
    assert "| --" in table and "nan" not in table
    assert tq.io.read_image(tmp_path / f"{name}.png").std() > 0.02


@pytest.mark.parametrize("launch", [python, torchrun])
def test_the_training_example(launch, tmp_path):
    out = launch(
        "examples/train_bottleneck.py", "--steps", 10, "--picture", tmp_path / "result.png"
    )
    assert out.count(" dB on ") == 3 and "nan" not in out and (tmp_path / "result.png").exists()


def test_the_example_that_trains_from_compressed_images():
    lines = python("examples/train_from_compressed.py", "--steps", 40).splitlines()
    noisy, *denoised = (float(line.split()[-2]) for line in lines)
    assert len(denoised) == 3 and min(denoised) > noisy + 2


def test_the_example_that_fine_tunes_a_pretrained_model():
    try:
        huggingface_hub.hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")
    except Exception as error:  # each client library has errors of its own
        pytest.skip(f"the pretrained model can't be downloaded from huggingface.co: {error}")
    found = re.findall(r"(.*): ([\d.]+)% of", python("examples/fine_tune.py", "--quick"))
    accuracy = {name: float(percent) for name, percent in found}
    assert len(accuracy) == 3 and all(0 < percent <= 100 for percent in accuracy.values())
    assert accuracy["fine-tuned without the layer"] > 15  # guessing gives 10


def test_the_distributed_example():
    assert "rows were picked" in torchrun("examples/distributed_maxvol.py")


def test_the_kernel_matrix_example():
    last = python("examples/kernel_matrix.py", "--size", 2000).splitlines()[-1]
    assert float(last.split("error ")[1].split()[0]) < 1e-6


def test_the_phase_retrieval_example():
    errors = [
        float(line.split()[-1]) for line in python("examples/phase_retrieval.py").splitlines()
    ]
    assert len(errors) == 2 and max(errors) < 1e-5


@pytest.mark.parametrize("name", OTHER_EXAMPLES)
def test_an_example_runs_without_arguments(name, tmp_path):
    words = python(ROOT / "examples" / f"{name}.py", folder=tmp_path).split()
    assert words and "nan" not in words


def test_the_cuda_check_runs_on_the_cpu():
    report = python("-m", "scripts.check_cuda", "--device", "cpu", "--quick")
    assert "0 rows failed" in report and "FAILED" not in report
    assert all(word in report for word in ("niter=0", "Cholesky-QR", "compiled", "CUDA graph"))


@pytest.mark.skipif(sys.platform != "linux", reason="the faults reach only a forked child")
def test_the_cuda_check_survives_an_error_a_crash_and_a_hang():
    program = """
import os, time, torch
from scripts.check_cuda import __main__ as check, rows
from scripts.check_cuda.cases import Case
runs = lambda x: {}[0], lambda x: os._exit(1), lambda x: time.sleep(99), torch.exp
rows.cases = lambda shrink: (Case("case", run, torch.ones(1), on_torch_too=False) for run in runs)
check._LONGEST_ROW = 3
check.main()
"""
    command = [sys.executable, "-c", program, "--device", "cpu", "--quick"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    verdicts = [line.split(" | ")[-1] for line in done.stdout.splitlines() if ", on " in line]
    expected = "FAILED: KeyError: 0", "FAILED: the process died", "FAILED: it ran out of time", "ok"
    assert done.returncode == 1 and verdicts == [f"{each} |" for each in expected]
