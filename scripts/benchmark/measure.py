"""Time and peak memory of a call."""

import contextlib
import ctypes
import gc
import re
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import threadpoolctl
import torch


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


@contextlib.contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with threadpoolctl.threadpool_limits(count):
            yield
    finally:
        torch.set_num_threads(before)


def race(
    ours: Sequence[Callable[[], Any]], theirs: Callable[[], Any], rounds: int
) -> list[tuple[float, float]]:
    """For each of ours, its median seconds and the rival's. All take turns on the machine.

    The rival gets all threads or one, whichever is faster: its own pools may fight for the cores.
    """

    def turn(call: Callable[[], Any], threads: int) -> float:
        # Idle BLAS threads of the other library spin for a while, and would take the cores.
        time.sleep(0.25)
        with _threads(threads):
            first = seconds(call)
            repeats = min(int(1 / first), 200)
            return statistics.median([first, *(seconds(call) for _ in range(repeats))])

    most = torch.get_num_threads()
    entrants = [*((call, most) for call in ours), *((theirs, threads) for threads in {most, 1})]
    times = [[turn(*entrant) for entrant in entrants] for _ in range(rounds)]
    medians = [*map(statistics.median, zip(*times, strict=True))]
    return [(own, min(medians[len(ours) :])) for own in medians[: len(ours)]]


def _status_megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def with_peak_memory(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the most MiB that the call added to the process; NaN off Linux."""
    gc.collect()
    try:
        ctypes.CDLL(None).malloc_trim(0)  # or freed memory would be reused unseen
        Path("/proc/self/clear_refs").write_text("5")
    except (OSError, AttributeError, TypeError):
        return call(), float("nan")
    before = _status_megabytes("VmRSS")
    return call(), _status_megabytes("VmHWM") - before
