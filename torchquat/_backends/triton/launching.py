"""Starting a kernel of ``device`` by its name, and the sizes of its tiles."""

import functools
import importlib
from typing import Any

import torch
from torch import Tensor

from .layout import Matrix

# A tile of this many quaternions stays in the registers of so many warps.
TILE, WARPS = 1024, 8
# The kernels keep a bit for each column. Beyond this length, one program leaves a GPU too idle.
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
    # With more stages, loads would be fetched early, across the barriers. Without a stated limit
    # of registers, the assembler spills a few to stay below a lower one.
    options = {"num_warps": WARPS, "num_stages": 1, "maxnreg": 255, **constants}
    args = tuple(arg.packed() if isinstance(arg, Matrix) else arg for arg in args)
    try:
        with torch.cuda.device_of(on):
            start(name, programs, args, options)
    except Exception as error:
        cause: BaseException = error
        while cause.__cause__:  # Triton wraps it once for each function on the way
            cause = cause.__cause__
        last_line = str(cause).strip().rpartition("\n")[2]
        # A lack of memory passes, and says nothing against the kernel.
        if isinstance(cause, (torch.OutOfMemoryError, MemoryError)):
            raise cause from None
        if "out of memory" in last_line:
            raise torch.OutOfMemoryError(f"CUDA out of memory when {name} started") from error
        raise LaunchError(f"{name} failed with {type(cause).__name__}: {last_line}") from error


def fits_one_program(columns: int, *lengths: int) -> bool:
    return columns <= MAX_COLUMNS and max(lengths) <= MAX_LENGTH


def blocks(count: int, size: int) -> int:
    return -(-count // size)


def rank_class(rank: int) -> int:
    """16, 32 or 64. No other property of a size has its own binaries."""
    return min(max(16, 1 << (rank - 1).bit_length()), MAX_COLUMNS)


def negligible(like: Tensor) -> float:
    """A square below this has lost digits, and counts as zero."""
    limits = torch.finfo(like.dtype)
    return limits.tiny / limits.eps


class Panels:
    """Room for each of ``count`` matrices to be worked on, as ``device.panels`` lays it out.

    A second panel with ``second_rows`` may follow each.
    """

    def __init__(
        self,
        like: Tensor,
        count: int,
        rows: int,
        columns: int,
        *,
        tile_rows: int = 0,
        second_rows: int = 0,
    ) -> None:
        tile_rows = tile_rows or TILE // 16
        tile_columns = TILE // tile_rows
        height = (blocks(rows, tile_rows) + blocks(second_rows, tile_rows)) * tile_rows
        width = blocks(columns, tile_columns) * tile_columns
        work = like.new_empty(count, 2, height, 4, width)
        seats = like.new_empty(count, height, dtype=torch.int32)
        self.arguments = work, seats, height // tile_rows, width // tile_columns
        self.tile = {"ROWS": tile_rows, "COLUMNS": tile_columns}
