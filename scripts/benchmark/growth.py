"""Time and peak memory at a usual size and at ten times it."""

import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

import torchquat as tq
from scripts.benchmark.measure import seconds, with_peak_memory
from scripts.benchmark.rows import both_passes, randn
from scripts.data import crops, mosaic

HEADER = ("work", "size", "seconds", "peak MiB", "note")
MEBIBYTE = 2**20


def _tall() -> Iterator[tuple[object, ...]]:
    for selector in (tq.maxvol, tq.rect_maxvol):
        for m in (100_000, 1_000_000):
            A = tq.randn(m, 32, generator=torch.Generator().manual_seed(0))
            call = functools.partial(selector, A)
            picked, peak = with_peak_memory(call)
            beyond = (peak * MEBIBYTE - picked.coefficients.nbytes) / A.nbytes
            note = f"{beyond:.1f}× the input beyond the result; converged: {bool(picked.converged)}"
            del picked
            yield f"{selector.__name__}, float32", f"{m:,}×32", seconds(call), round(peak), note


def _layer(images: list[Tensor]) -> Iterator[tuple[object, ...]]:
    batches = [(crops(images, count, 64), 16) for count in (32, 320)]
    for batch, rank in (*batches, *((mosaic(images, n, n)[None], 50) for n in (900, 2846))):

        def step(batch: Tensor = batch, rank: int = rank) -> None:
            tq.nn.CUR(rank)(batch.detach().requires_grad_()).square().sum().backward()

        _, peak = with_peak_memory(step)
        yield (
            f"layer, both passes, rank {rank}",
            "×".join(map(str, batch.shape)),
            seconds(step),
            round(peak),
            "",
        )


def _gradients() -> Iterator[tuple[object, ...]]:
    for name, function, shape in (
        ("exp", torch.exp, (500_000,)),
        ("sin", torch.sin, (500_000,)),
        ("q * q", lambda q: q * q, (500_000,)),
        ("inv", torch.linalg.inv, (512, 16, 16)),
    ):
        for count in (shape[0], 10 * shape[0]):
            step = both_passes(function, [randn(count, *shape[1:]).float()])
            _, peak = with_peak_memory(step)
            size = "×".join(f"{each:,}" for each in (count, *shape[1:]))
            yield f"{name}, both passes", size, seconds(step), round(peak), ""


def _command(images: list[Tensor]) -> Iterator[tuple[object, ...]]:
    # Read inside the child: its rusage would start from this process's own peak.
    program = (
        "import sys; from torchquat._cli.main import main; code = main(); "
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]); sys.exit(code)"
    )
    for height, width in ((1265, 1897), (4000, 6000)):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "mosaic.jpg")
            tq.io.write_image(path, mosaic(images, height, width))
            command = [sys.executable, "-c", program, "compress", path, "--rank", "200", "--json"]
            report, peak = subprocess.run(
                command, capture_output=True, text=True, check=True
            ).stdout.splitlines()
        figures = json.loads(report)
        note = f"the whole process; PSNR {figures['psnr']:.1f} dB"
        yield (
            "torchquat compress, k = 200",
            f"{width}×{height}",
            figures["seconds"],
            int(peak) // 1024,
            note,
        )


def growth(images: list[Tensor]) -> Iterator[tuple[object, ...]]:
    if not os.path.exists("/proc/self/status"):
        raise SystemExit("the growth benchmark reads peak memory from /proc, so it needs Linux")
    yield from _tall()
    yield from _layer(images)
    yield from _gradients()
    yield from _command(images)
