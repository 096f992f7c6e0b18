"""Loading the compiled library that suits this CPU, and calling into it."""

import ctypes
import os
import struct
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._kernels.runtime.backends import BACKENDS, Backend
from ..._kernels.runtime.operators import flatten_batch
from . import build, openmp

_OUT_OF_MEMORY, _NOT_DENSE = 1, 3  # of the enum Status
LARGEST_COUNT = 2**60  # a budget that is never spent, and that C++ can still add to

# The structs Caller and Array of csrc/runtime; the latter for each number of axes.
_pack_caller = struct.Struct("2q").pack
_pack_array = [struct.Struct("Pq" + 2 * f"{n}q{8 * (4 - n)}x").pack for n in range(5)]


_CONVERSIONS: dict[type, Callable[[Any], Any]] = {
    bytes: bytes,
    bool: ctypes.c_int64,
    int: lambda count: ctypes.c_int64(min(count, LARGEST_COUNT)),
    float: ctypes.c_double,
    ctypes.c_bool: ctypes.byref,  # a flag that the kernel sets
}


def _array(tensor: Tensor) -> bytes:
    shape = tensor.shape
    return _pack_array[len(shape)](tensor.data_ptr(), tensor.itemsize, *shape, *tensor.stride())


# The next two spare a view, which costs more than a small kernel. The caller holds the tensor.


def as_rows(a: Tensor, width: int) -> bytes:
    """``a.view(-1, width)``."""
    if not a.is_contiguous():
        return _array(a.view(-1, width))
    return _pack_array[2](a.data_ptr(), a.itemsize, a.numel() // width, width, width, 1)


def as_batch(a: Tensor) -> Tensor | bytes:
    """``(..., m, n, 4)`` as ``(b, m, n, 4)``."""
    if a.ndim > 3:
        return flatten_batch(a)
    return _pack_array[4](a.data_ptr(), a.itemsize, 1, *a.shape, 0, *a.stride())


def is_bundled(*batches: Tensor, largest: int = 16) -> bool:
    """Whether the matrices are so many and so small that the lanes should run across the batch."""
    is_many = batches[0].shape[:-3].numel() >= 8
    return is_many and all(0 < size <= largest for a in batches for size in a.shape[-3:-1])


class Library:
    def __init__(self) -> None:
        self.folder = build.HERE
        self.instruction_set: str | None = None
        self._functions: Any = None
        self._was_forked, self._main_thread = False, threading.main_thread().ident
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._note_fork)

    def _note_fork(self) -> None:
        """OpenMP's threads don't survive a fork, and a child that waited for them would hang."""
        self._was_forked, self._main_thread = True, threading.get_ident()

    def _open(self, instruction_set: str) -> Any:
        # PyDLL, since the library lets go of the GIL itself, and raises what a signal handler did.
        functions = ctypes.PyDLL(str(self.folder / build.library_name(instruction_set)))
        functions.source_digest.restype = ctypes.c_char_p
        if functions.source_digest().decode() != build.source_digest():
            raise OSError("it was built from other sources; install torchquat again")
        return functions

    def instruction_sets(self) -> list[str]:
        """Those that this CPU runs, the fastest first."""
        widest = self._open("portable").widest_vector_bits()
        return [name for name, (bits, _) in build.INSTRUCTION_SETS.items() if bits <= widest]

    def use(self, instruction_set: str) -> None:
        functions, api = self._open(instruction_set), ctypes.pythonapi
        python = api.PyEval_SaveThread, api.PyEval_RestoreThread, api.PyErr_CheckSignals
        host = [ctypes.cast(f, ctypes.c_void_p) for f in (*python, *openmp.entry_points())]
        functions.connect_to_host((ctypes.c_void_p * len(host))(*host))
        self._functions, self.instruction_set = functions, instruction_set

    def why_unavailable(self) -> str | None:
        """Load the library, or say why that fails."""
        note = self.folder / build.FAILURE_NOTE
        if note.exists():
            reason = note.read_text(encoding="utf-8").partition("\n")[0]
            return f"{reason} (details of the installation: {note})"
        try:
            if self._functions is None:
                self.use(self.instruction_sets()[0])
        except OSError as error:
            return f"the native library can't be loaded: {error}"
        return None

    def call(self, name: str, *args: Tensor | bytes | float | ctypes.c_bool) -> None:
        """Tensors go as they lie, with at most four axes; ints and bools as 64-bit integers."""
        threads = 1 if self._was_forked else torch.get_num_threads()
        packed: list[Any] = [_pack_caller(threads, threading.get_ident() == self._main_thread)]
        for arg in args:
            kind = type(arg)
            packed.append(_CONVERSIONS[kind](arg) if kind in _CONVERSIONS else _array(arg))  # type: ignore[arg-type]
        status = getattr(self._functions, name)(*packed)
        if status == _OUT_OF_MEMORY:
            raise MemoryError(f"torchquat: not enough memory for {name.replace('_', ' ')}")
        if status == _NOT_DENSE:
            raise RuntimeError(f"torchquat: the kernel {name} needs contiguous tensors")


LIBRARY = Library()
BACKENDS["cpu"] = Backend("native", LIBRARY.why_unavailable)

call = LIBRARY.call
kernel = BACKENDS["cpu"].kernel
