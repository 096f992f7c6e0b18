"""Check both CUDA back ends against the CPU, and time them: python -m scripts.check_cuda

The report is Markdown, to paste into a bug report.
"""

import argparse
import contextlib
import importlib.metadata
import os
import platform
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple
from unittest import mock

import torch
from torch import Tensor

import torchquat as tq
from scripts import data
from scripts.tables import markdown
from torchquat._kernels.runtime.backends import choice_for

Function = Callable[[Tensor], Tensor]
LAYERS = ((32, 64, 16), (16, 224, 32))  # images, their side, and the rank


class Case(NamedTuple):
    """``summary`` frees a result of arbitrary phases, signs and indices. It isn't timed."""

    name: str
    run: Callable[[Tensor], object]
    input: Tensor
    summary: Callable[..., Tensor] = lambda result, input: result
    capture: bool = False
    tolerance: float | None = None  # by default, half of the digits


def training_step(layer: Function, images: Tensor) -> Tensor:
    images = images.detach().requires_grad_()
    return torch.autograd.grad(layer(images), images, images.detach())[0]


def _interpolation(picked: tq.MaxVolResult | tq.RectMaxVolResult, A: Tensor) -> Tensor:
    rows = A.take_along_dim(picked.rows.clamp_min(0)[..., None], -2)
    return picked.coefficients @ rows * picked.converged[..., None, None]


def _layer_cases(images: Tensor, rank: int) -> Iterator[Case]:
    name, layer = f"layer, {'×'.join(map(str, images.shape))}, rank {rank}", tq.nn.CUR(rank)
    indices = layer.select(images)

    yield Case(f"{name}: both passes, float64", lambda x: training_step(layer, x), images.double())
    # In float32 another device may settle a near tie otherwise, for much the same error.
    yield Case(f"{name}: the error", layer, images, lambda y, x: (y - x).norm(), tolerance=0.02)
    yield Case(
        f"{name}: both passes at given indices",
        lambda x: training_step(lambda x: layer(x, indices), x),
        images,
    )
    cross = tq.nn.CUR(rank, core="cross")
    yield Case(
        f"{name}: the cross core, float64", lambda x: training_step(cross, x), images.double()
    )
    gram = tq.nn.CUR(rank, method="gram")
    yield Case(
        f"{name}: CUDA graph, the error of gram",
        gram,
        images,
        lambda y, x: (y - x).norm(),
        tolerance=0.02,
        capture=True,
    )
    fixed = tq.nn.CUR(rank, swaps=8)
    yield Case(
        f"{name}: CUDA graph, swaps=8, float64",
        lambda x: training_step(fixed, x),
        images.double(),
        capture=True,
    )


def cases(photographs: list[Tensor], shrink: int) -> Iterator[Case]:
    generator = torch.Generator().manual_seed(0)
    square, tall = (
        tq.randn(*shape, generator=generator, dtype=torch.float64)
        for shape in ((4, 128 // shrink, 128 // shrink), (20_000 // shrink**2, 32 // shrink))
    )
    low_rank = square[..., :3] @ square[..., :3, :]
    yield Case("entrywise product", lambda A: A * A.flip(0), tall)
    yield Case("matmul, float32", lambda A: A @ A.mT, square.float())
    yield Case("inv", torch.linalg.inv, square)
    yield Case("qr", torch.linalg.qr, square, lambda found, A: found.Q)
    yield Case("pinv, by svd", torch.linalg.pinv, square)
    yield Case("svd at rank 3", torch.linalg.svd, low_rank, lambda found, A: found.U.mH @ found.U)
    yield Case(
        "eigh",
        torch.linalg.eigh,
        square + square.mH,
        lambda found, A: (found[1] * found[0].tanh()[..., None, :]) @ found[1].mH,
    )
    yield Case("maxvol, float32", tq.maxvol, tall.float(), _interpolation)
    yield Case("rect_maxvol, float32", tq.rect_maxvol, tall.float(), _interpolation)
    short = tq.randn(64 // shrink, 200, 10, generator=generator)
    yield Case("maxvol, a batch of short matrices", tq.maxvol, short, _interpolation)
    yield Case("rect_maxvol, a batch of short matrices", tq.rect_maxvol, short, _interpolation)
    yield Case(
        "qr, a batch of small matrices", torch.linalg.qr, short[:, :32], lambda found, A: found.Q
    )
    yield Case("lsqr", lambda A: tq.lsqr(A[:, 1:], A[:, 0]).solution, tall)
    photo = tq.from_rgb(photographs[0]).double()[::shrink, ::shrink]
    yield Case("cur", lambda A: tq.cur(A, 50 // shrink).reconstruct(), photo)
    yield Case(
        "greedy_maxvol",
        lambda A: tq.greedy_maxvol(A, 50 // shrink),
        photo,
        lambda found, A: torch.linalg.svdvals(found.core) * found.converged,
    )
    image = photographs[0][:, : 64 // shrink, : 96 // shrink].double()
    known = torch.rand(image.shape[1:], generator=generator) < 0.5
    yield Case(
        "inpaint", lambda x: tq.inpaint(x, known.to(x.device), rounds=2), image, tolerance=0.01
    )
    for count, side, rank in LAYERS:
        images = data.crops(photographs, count // shrink, side // shrink)
        yield from _layer_cases(images, rank // shrink)
        yield Case(
            f"compress and decompress, {len(images)} of {images.shape[-1]}²: the error",
            lambda x, rank=rank // shrink: tq.decompress(tq.compress(x, rank)),
            images,
            lambda y, x: (y - x).norm(),
            tolerance=0.02,
        )


def milliseconds(call: Callable[[], object], device: torch.device, repeats: int) -> float:
    """The median of calls that an earlier one has warmed up."""

    def once() -> float:
        if device.type != "cuda":
            start = time.perf_counter()
            call()
            return 1e3 * (time.perf_counter() - start)
        before, after = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        torch.cuda.synchronize()
        before.record()
        call()
        after.record()
        after.synchronize()
        return before.elapsed_time(after)

    return statistics.median(once() for _ in range(repeats))


def replayed(run: Callable[[Tensor], object], input: Tensor) -> Callable[[], object]:
    """Captured on other numbers than it is replayed on."""
    slot, graph = torch.rand_like(input), torch.cuda.CUDAGraph()
    run(slot)
    with torch.cuda.graph(graph):
        result = run(slot)
    slot.copy_(input)
    return lambda: (graph.replay(), result)[1]


@contextlib.contextmanager
def back_end(setting: str) -> Iterator[None]:
    with mock.patch.dict(os.environ, TORCHQUAT_BACKEND=setting):
        choice_for.cache_clear()
        yield
    choice_for.cache_clear()


def attempt(case: Case, expected: Tensor, device: torch.device, repeats: int) -> tuple[object, str]:
    """The time, and the relative difference from the CPU."""
    input = case.input.to(device)
    try:
        captures = case.capture and input.is_cuda
        call = replayed(case.run, input) if captures else lambda: case.run(input)
        found = case.summary(call(), input).cpu()
        error = float(torch.linalg.norm(found - expected) / torch.linalg.norm(expected))
        tolerance = case.tolerance or torch.finfo(expected.dtype).eps ** 0.5 / 4
        verdict = "" if error < tolerance else " FAILED"
        return milliseconds(call, device, repeats), f"{error:.0e}{verdict}"
    except RuntimeError as failure:
        return "", f"FAILED: {str(failure).splitlines()[0][:80]}"


def peer_rows(
    photographs: list[Tensor], device: torch.device, shrink: int, repeats: int
) -> Iterator[tuple[object, ...]]:
    def randomized(x: Tensor, rank: int) -> Tensor:
        u, s, v = torch.svd_lowrank(x, rank)
        return (u * s[..., None, :]) @ v.mT

    for count, side, rank in ((size // shrink for size in sizes) for sizes in LAYERS):
        x, layer = data.crops(photographs, count, side).to(device), tq.nn.CUR(rank)
        calls = [
            ("", lambda x=x, layer=layer: training_step(layer, x)),
            ("torch", lambda x=x, layer=layer: training_step(layer, x)),
            ("", lambda x=x, rank=rank: training_step(lambda x: randomized(x, rank), x)),
            ("", lambda x=x: torch.linalg.svd(x, full_matrices=False)),
        ]
        times = []
        for setting, call in calls:
            with back_end(setting):
                call()
                times.append(milliseconds(call, device, repeats))
        yield f"{count}×3×{side}×{side}, rank {rank}", *times


def describe(device: torch.device) -> str:
    versions = [f"torchquat {tq.__version__}", f"torch {torch.__version__}"]
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        versions.append(f"Triton {importlib.metadata.version('triton')}")
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability()
        versions += [
            f"CUDA {torch.version.cuda}",
            f"{torch.cuda.get_device_name()} (sm_{major}{minor})",
        ]
    return ", ".join((*versions, f"Python {platform.python_version()} on {platform.system()}"))


def report(device: torch.device, shrink: int, repeats: int) -> bool:
    """Whether all is well."""
    photographs, fastest, rows = data.photographs(None), tq.backend(device), []
    print(describe(device), end="\n\n")
    if reason := choice_for(device.type)[1]:
        print(f"Both columns are the torch back end, since {reason}.\n")
    with warnings.catch_warnings(record=True) as caught:
        for case in cases(photographs, shrink):
            expected = case.summary(case.run(case.input), case.input)
            rows.append([case.name])
            for setting in ("", "torch"):
                with back_end(setting):
                    rows[-1] += attempt(case, expected, device, repeats)
    header = "work", f"{fastest}, ms", "difference from the CPU", "torch, ms", "difference"
    print(markdown(header, rows), end="\n\n", flush=True)
    for warning in caught:
        print(f"Warning: {warning.message}\n")
    header = "both passes, ms", fastest, "torch", "svd_lowrank", "SVD, forward only"
    print(markdown(header, peer_rows(photographs, device, shrink, repeats)))
    return tq.backend(device) == fastest and "FAILED" not in str(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--quick", action="store_true", help="small sizes, timed once")
    arguments = parser.parse_args()
    device = arguments.device
    if device.type == "cuda":
        if not torch.cuda.is_available():
            sys.exit("torch sees no CUDA device here")
        torch.cuda.set_device(device.index or 0)
    torch.backends.cuda.matmul.allow_tf32 = True  # which the library has to withstand
    sys.exit(not report(device, *((4, 1) if arguments.quick else (1, 9))))


if __name__ == "__main__":
    main()
