"""Store one of everything that a user can save, for ``tests/test_compatibility.py`` to open.

At each release, run from the checkout: python scripts/save_release.py tests/fixtures/COMMIT
It saves whichever ``torchquat`` it imports, and leaves out what that one doesn't have.
"""

import argparse
import pickle
from pathlib import Path
from typing import Any

import torch

import torchquat as tq

CLIP = Path(__file__).parents[1] / "tests" / "fixtures" / "arm.bvh"
MODULES = ("distributed", "fft", "io", "linalg", "metrics", "motion", "nn", "transforms")

RESULTS = {
    "select": lambda A: tq.select(A, 2),
    "maxvol": lambda A: tq.maxvol(A),
    "greedy_maxvol": lambda A: tq.greedy_maxvol(A, 2),
    "rect_maxvol": lambda A: tq.rect_maxvol(A),
    "cur": lambda A: tq.cur(A, 2),
    "cross": lambda A: tq.cross(lambda rows, cols: A[rows][:, cols], A.shape, 2),
    "tensor_cur": lambda A: tq.tensor_cur(tq.to_rgb(A), 2),
    "compress": lambda A: tq.compress(tq.to_rgb(A).sigmoid(), 2),
    "compress_batch": lambda A: tq.compress(tq.to_rgb(A).sigmoid().repeat(2, 1, 1, 1), 2),
    "compress_field": lambda A: tq.compress(tq.to_rgb(A)[None, :2], 2),
    "complete": lambda A: tq.complete(A, torch.rand(A.shape) < 0.9, 1),
    "preconditioner": lambda A: tq.preconditioner(A),
    "lsqr": lambda A: tq.lsqr(A, A[:, 0]),
    "gmres": lambda A: tq.gmres(A[:3], A[0]),
    "sparse": lambda A: tq.SparseMatrix.from_dense(A.tril()),
    "qr_pivoted": lambda A: tq.linalg.qr_pivoted(A),
    "hessenberg": lambda A: tq.linalg.hessenberg(A[:3]),
    "schur": lambda A: tq.linalg.schur(A[:3]),
    "newton_schulz_pinv": lambda A: tq.linalg.newton_schulz_pinv(A),
    "keyframes": lambda A: tq.motion.keyframes(A.components[..., 1:]),
    "read_bvh": lambda A: tq.io.read_bvh(CLIP),
}
LAYERS = {
    "Conv2d": lambda: tq.nn.Conv2d(1, 2, 3, padding=1),
    "BatchNorm2d": lambda: tq.nn.BatchNorm2d(2),
    "Dropout": lambda: tq.nn.Dropout(0.2),
    "MaxPool2d": lambda: tq.nn.MaxPool2d(3, 1, 1),
    "Componentwise": lambda: tq.nn.Componentwise(torch.nn.Tanh()),
    "ConvTranspose2d": lambda: tq.nn.ConvTranspose2d(2, 1, 2),
    "CUR": lambda: tq.nn.CUR(2),
    "Linear": lambda: tq.nn.Linear(5 if hasattr(tq.nn, "ConvTranspose2d") else 4, 3),
    "Conv1d": lambda: torch.nn.Sequential(torch.nn.Flatten(1, 2), tq.nn.Conv1d(6, 1, 2)),
    "BatchNorm1d": lambda: tq.nn.BatchNorm1d(1),
}
PROGRAMS = {
    "projection": ("projection", None, torch.float32),
    "projection_float64": ("projection", 3, torch.float64),
    "cross": ("cross", None, torch.float32),
}


def plain_fields(result: Any) -> dict[str, Any]:
    """What a result holds, in a form that needs none of our classes."""
    if hasattr(result, "to_dense"):
        fields = {"to_dense": result.to_dense()}
    else:
        fields = result._asdict() if isinstance(result, tuple) else dict(vars(result))
    if hasattr(result, "reconstruct"):
        fields["reconstruct"] = result.reconstruct()
    return {name: getattr(value, "components", value) for name, value in fields.items()}


def save_results(folder: Path) -> None:
    A, results = tq.randn(5, 3), {}
    for name, make in RESULTS.items():
        try:
            results[name] = make(A)
        except (AttributeError, ValueError) as error:
            print(f"left out: {error}")
    fields = {name: plain_fields(result) for name, result in results.items()}
    torch.save({"results": results, "fields": fields}, folder / "results.pt")


def save_model(folder: Path) -> None:
    model = torch.nn.Sequential(*(make() for name, make in LAYERS.items() if hasattr(tq.nn, name)))
    x = tq.randn(2, 1, 5, 4)
    model(x)  # so that the running statistics have moved
    saved = {"model": model.eval(), "input": x, "output": model(x).detach()}
    torch.save(saved | {"transform": tq.transforms.CUR((1, 3), core="cross")}, folder / "model.pt")


def save_programs(folder: Path) -> None:
    for name, (core, swaps, dtype) in PROGRAMS.items():
        images = torch.rand(1, 3, 5, 6, dtype=dtype)
        program = torch.export.export(
            tq.nn.CUR(2, method="maxvol", core=core, swaps=swaps), (images,)
        )
        for node in program.graph.nodes:
            node.meta.pop("stack_trace", None)  # it holds the paths of the saving machine
        torch.export.save(program, folder / f"{name}.pt2")


def save_references(folder: Path) -> None:
    """A pickled model may also hold our functions, as in ``Lambda(tq.from_rgb)``."""
    modules = [tq, *(getattr(tq, name) for name in MODULES if hasattr(tq, name))]
    public = {(m.__name__, name): getattr(m, name) for m in modules for name in m.__all__}
    callables = {path: value for path, value in public.items() if callable(value)}
    (folder / "references.pickle").write_bytes(pickle.dumps(callables))


def save_schemas(folder: Path) -> None:
    """An exported program may call any of our operators."""
    schemas = (str(schema) for schema in torch._C._jit_get_all_schemas())
    ours = sorted(f"{schema}\n" for schema in schemas if schema.startswith("torchquat::"))
    (folder / "operators.txt").write_text("".join(ours), encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(exist_ok=True)
    for save in (save_results, save_model, save_programs, save_references, save_schemas):
        torch.manual_seed(0)
        save(folder)


if __name__ == "__main__":
    main()
