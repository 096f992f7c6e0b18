"""Finding the OpenMP runtime whose threads torch uses."""

import ctypes
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

# In the order of the struct Pool.
_ENTRY_POINTS = (
    "GOMP_parallel",
    "__kmpc_global_thread_num",
    "__kmpc_push_num_threads",
    "__kmpc_fork_call",
)


def _libraries() -> Iterator[ctypes.CDLL]:
    if sys.platform == "win32":
        # Windows looks for a symbol in one library alone. A second runtime must never be loaded.
        find_loaded = ctypes.WinDLL("kernel32").GetModuleHandleW
        find_loaded.restype = ctypes.c_void_p
        for name in ("libiomp5md.dll", "libomp.dll"):
            if handle := find_loaded(name):
                yield ctypes.CDLL(name, handle=handle)
        return
    if sys.platform != "darwin":  # where a library is bound to the runtime that it was linked with
        yield ctypes.CDLL(None)  # the dynamic linker prefers a preloaded runtime
    # The search goes on through the libraries that this one links.
    for path in Path(torch.__file__).parent.glob("lib/libtorch_cpu.*"):
        yield ctypes.CDLL(str(path))


def entry_points() -> list[Any]:
    """None for each that the runtime lacks, or for all if torch was built without OpenMP."""
    for library in _libraries():
        gcc, *intel = found = [getattr(library, name, None) for name in _ENTRY_POINTS]
        if gcc or all(intel):
            return found
    return [None] * len(_ENTRY_POINTS)
