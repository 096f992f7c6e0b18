"""Running one case on one back end, beside the CPU."""

import contextlib
import functools
import importlib.metadata
import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple
from unittest import mock

import torch
from torch import Tensor

import torchquat as tq
from torchquat._backends.triton import launching, self_check
from torchquat._kernels.runtime.backends import choice_for

from .cases import Case, cases

COLUMNS = "work", "ms", "Triton launches", "difference from the CPU", "verdict"
_TIMING = 0.5  # seconds for the repeats of one row


class Row(NamedTuple):
    milliseconds: float | str
    launches: int | str
    difference: float | str
    fault: str

    @classmethod
    def failed(cls, cause: str) -> "Row":
        return cls("", "", "", cause)

    @property
    def has_failed(self) -> bool:
        return bool(self.fault)

    def cells(self) -> tuple[object, ...]:
        return *self[:-1], f"FAILED: {self.fault}" if self.fault else "ok"


def describe(name: str) -> str:
    device, parts = (
        torch.device(name),
        [f"torchquat {tq.__version__}", f"torch {torch.__version__}"],
    )
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        parts.append(f"Triton {importlib.metadata.version('triton')}")
    if device.type == "cuda":
        if not torch.cuda.is_available():
            sys.exit("torch sees no CUDA device here")
        torch.cuda.set_device(device.index or 0)
        major, minor = torch.cuda.get_device_capability()
        parts += f"CUDA {torch.version.cuda}", f"{torch.cuda.get_device_name()} (sm_{major}{minor})"
    parts.append(f"Python {platform.python_version()} on {platform.system()}")
    if reason := choice_for(device.type)[1]:
        parts.append(f"only the torch back end, since {reason}")
    return ", ".join(parts)


def _milliseconds(call: Callable[[], object], device: torch.device, budget: float) -> float:
    """The median of warm calls, each until the device has finished."""
    wait = torch.cuda.synchronize if device.type == "cuda" else lambda: None
    times: list[float] = []
    while not times or (sum(times) < budget and len(times) < 50):
        wait()
        start = time.perf_counter()
        call()
        wait()
        times.append(time.perf_counter() - start)
    return 1e3 * statistics.median(times)


def _replayed(run: Callable[[Tensor], object], input: Tensor) -> Callable[[], object]:
    """Captured on other numbers than it is replayed on."""
    slot, graph = torch.rand_like(input), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = run(slot)
    slot.copy_(input)
    return lambda: (graph.replay(), result)[1]


@contextlib.contextmanager
def _back_end(name: str) -> Iterator[None]:
    with mock.patch.dict(os.environ, TORCHQUAT_BACKEND="torch" * (name == "torch")):
        choice_for.cache_clear()
        try:
            yield
        finally:
            choice_for.cache_clear()


def _measure(case: Case, expected: Tensor | None, device: torch.device, budget: float) -> Row:
    input = case.input.to(device)
    run = case.prepare(case.run, input)
    for _ in range(case.warm_ups):  # the kernels compile, and check themselves
        run(input)
    with mock.patch.object(launching, "start", wraps=launching.start) as start:
        captures = case.capture and input.is_cuda
        call = _replayed(run, input) if captures else functools.partial(run, input)
        found = case.summary(call(), input).cpu()
    if expected is None:
        return Row(_milliseconds(call, device, budget), "", "", "")
    difference = float(torch.linalg.norm(found - expected) / torch.linalg.norm(expected))
    tolerance = case.tolerance or torch.finfo(expected.dtype).eps ** 0.5 / 4
    fault = self_check.RECORD.failure or ("" if difference < tolerance else "it is too far off")
    if case.is_fused and tq.backend(device) == "triton" and not start.call_count:
        fault = "no Triton kernel ran"
    return Row(_milliseconds(call, device, budget), start.call_count, difference, fault)


def _row(
    case: Case, expected: Callable[[], Tensor], device: torch.device, back_end: str, budget: float
) -> Row:
    try:
        reference = None if case.is_rival else expected()
        with _back_end(back_end):
            return _measure(case, reference, device, budget)
    except Exception as error:
        text = " ".join(str(error).replace("|", "/").split())
        return Row.failed(f"{type(error).__name__}: {text[:200]}")


def rows(name: str, is_quick: bool) -> Iterator[tuple[str, Callable[[], Row]]]:
    """The most important come first, in case the time runs out."""
    device, fastest = torch.device(name), tq.backend(name)
    torch.backends.cuda.matmul.allow_tf32 = True  # the rivals may use it, and we must withstand it
    for case in cases(4 if is_quick else 1):
        expected = functools.cache(case.on_the_cpu)
        for back_end in dict.fromkeys((fastest, "torch") if case.on_torch_too else (fastest,)):
            if case.is_fused and case.capture and back_end == "torch" and not case.on_torch_too:
                continue
            label = case.name if case.is_rival else f"{case.name}, on {back_end}"
            budget = 0 if is_quick else _TIMING
            yield label, functools.partial(_row, case, expected, device, back_end, budget)
