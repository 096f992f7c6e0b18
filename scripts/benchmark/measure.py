"""Time and peak memory of a call."""

import ctypes
import gc
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def race(ours: Callable[[], Any], theirs: Callable[[], Any], rounds: int) -> tuple[float, float]:
    """Median seconds of each. They take turns, so that a busy spell of the machine hits both."""

    def turn(call: Callable[[], Any]) -> float:
        # Idle BLAS threads of the other library spin for a while, and would take the cores.
        time.sleep(0.25)
        first = seconds(call)
        repeats = min(int(1 / first), 200)
        return statistics.median([first, *(seconds(call) for _ in range(repeats))])

    times = [(turn(ours), turn(theirs)) for _ in range(rounds)]
    return statistics.median(t for t, _ in times), statistics.median(t for _, t in times)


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
