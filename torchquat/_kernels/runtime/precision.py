"""Keep autocast and TF32 away from the numerics."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")

_DEVICE_TYPES = ("cpu", "cuda", "xpu", "mps")


class _IeeeMatmul:
    """Holds torch's process-wide matmul switches at IEEE while any thread is inside."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth = 0
        self._lowered: list[tuple[Any, str]] = []
        libraries: list[Any] = [torch.backends.cuda, torch.backends.mkldnn]
        self._backends = [library.matmul for library in libraries]

    def __enter__(self) -> None:
        with self._lock:
            if self._depth == 0:
                for backend in self._backends:
                    setting = backend.fp32_precision
                    if setting in ("tf32", "bf16"):
                        self._lowered.append((backend, setting))
                        backend.fp32_precision = "ieee"
            self._depth += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._depth -= 1
            while self._depth == 0 and self._lowered:
                backend, setting = self._lowered.pop()
                # "none" inherits from torch.backends; if that was the source, keep inheriting.
                backend.fp32_precision = "none"
                if backend.fp32_precision != setting:
                    backend.fp32_precision = setting


_ieee_matmul = _IeeeMatmul()


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run ``function`` with autocast off and float32 products in full float32."""

    @functools.wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        with _ieee_matmul:
            lowered = [*filter(torch.is_autocast_enabled, _DEVICE_TYPES)]
            if not lowered:
                return function(*args, **kwargs)
            with contextlib.ExitStack() as stack:
                for kind in lowered:
                    stack.enter_context(torch.autocast(kind, enabled=False))
                return function(*args, **kwargs)

    return guarded
