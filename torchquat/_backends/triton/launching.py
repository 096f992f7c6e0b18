"""Starting a kernel of ``device`` by its name, and the sizes of its tiles."""

import functools
import importlib
from typing import Any

import torch
from torch import Tensor

# A tile of this many float32 quaternions stays in the registers of so many warps.
TILE, WARPS = 1024, 8
# A tile holds whole rows. Beyond this length, one program for a matrix leaves a GPU too idle.
MAX_COLUMNS, MAX_LENGTH = 64, 2048


class LaunchError(RuntimeError):
    """Triton could not compile or start a kernel."""


@functools.cache
def device_kernel(name: str) -> Any:
    module, function = name.split(".")
    return getattr(importlib.import_module(f"{__package__}.device.{module}"), function)


def start(name: str, programs: int, args: tuple[Any, ...], options: dict[str, Any]) -> None:
    device_kernel(name)[(programs,)](*args, **options)


def launch(name: str, programs: int, on: Tensor, *args: Any, **constants: Any) -> None:
    """Run ``programs`` copies of a kernel, on the device of ``on`` and its current stream."""
    # With more stages, loads would be fetched early, across the barriers.
    options = {"num_warps": WARPS, "num_stages": 1, **constants}
    try:
        with torch.cuda.device_of(on):
            start(name, programs, args, options)
    except Exception as error:
        cause: BaseException = error
        while cause.__cause__:  # Triton wraps it once for each function on the way
            cause = cause.__cause__
        last_line = str(cause).strip().rpartition("\n")[2]
        raise LaunchError(f"{name} failed with {type(cause).__name__}: {last_line}") from error


def fits_one_program(columns: int, *lengths: int) -> bool:
    return columns <= MAX_COLUMNS and max(lengths) <= MAX_LENGTH


def blocks(count: int, size: int) -> int:
    return -(-count // size)


def tile_for(columns: int) -> dict[str, int]:
    """``ROWS`` and ``WIDTH`` of the tiles that hold whole rows."""
    width = max(8, 1 << (columns - 1).bit_length())
    return {"ROWS": max(TILE // width, 2), "WIDTH": width}


def negligible(like: Tensor) -> float:
    """A square below this has lost digits, and counts as zero."""
    limits = torch.finfo(like.dtype)
    return limits.tiny / limits.eps
