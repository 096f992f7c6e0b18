"""The back end itself, in which a kernel has to earn its place on each device.

Triton compiles on the user's machine, for a GPU that the tests may never have met. So each kernel
first runs beside the torch path on a small input that takes the same binaries, and any failure
hands all work back to torch.
"""

import functools
import importlib.util
import threading
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ..._kernels.algebra.sketch import uniform
from ..._kernels.runtime.backends import BACKENDS, OPERATORS, Backend, choice_for
from ..._kernels.runtime.graphs import is_capturing
from ..._kernels.runtime.operators import without_autograd
from .launching import LaunchError

Kernel = Callable[..., Any]
# Given an operator, a tensor of the right kind and a variant, runs it and yields what has to agree.
Trial = Callable[..., Iterable[Tensor]]
# From a kernel's arguments, all that decides which binaries it runs, but for the device and dtype.
Variant = Callable[..., tuple[Any, ...]]


class Record:
    def __init__(self) -> None:
        self.passed: set[tuple[Any, ...]] = set()
        self.failure: str | None = None


class _Thread(threading.local):
    is_reference = False


RECORD = Record()
_thread = _Thread()


def _why_unavailable() -> str | None:
    if not torch.cuda.is_available():
        return "torch sees no CUDA device"
    if torch.version.hip:
        return "the kernels are written for NVIDIA's GPUs"
    return RECORD.failure if importlib.util.find_spec("triton") else "Triton isn't installed"


TRITON = BACKENDS["cuda"] = Backend("triton", _why_unavailable)


def sample(like: Tensor, *shape: int) -> Tensor:
    """Fixed numbers around zero, which leave the user's random state alone."""
    return (uniform(1, torch.Size(shape).numel(), like, stream=len(shape)) - 0.5).view(shape)


def sample_images(like: Tensor, width: int = 20) -> tuple[Tensor, Tensor]:
    """Planes, and their scale."""
    return 2 * sample(like, 2, 3, 132, width), like.new_full((2, 1, 1, 1), 2)


def _agree(found: Tensor, expected: Tensor) -> bool:
    if found.shape != expected.shape or not found.is_floating_point():
        return torch.equal(found, expected)
    allowed = 2000 * torch.finfo(expected.dtype).eps * expected.abs().amax()
    return bool((found - expected).abs().amax() <= allowed)


@without_autograd
def _passes(function: Kernel, trial: Trial, like: Tensor, variant: tuple[Any, ...]) -> bool:
    _thread.is_reference = True
    try:
        expected = list(trial(OPERATORS[function.__name__], like, *variant))
        return all(map(_agree, trial(function, like, *variant), expected))
    finally:
        _thread.is_reference = False


def _fall_back(reason: str) -> Any:
    if RECORD.failure is None:
        RECORD.failure = reason
        choice_for.cache_clear()
        warnings.warn(
            f"torchquat's slower torch kernels take over on CUDA, since {reason}. Please report "
            "this; TORCHQUAT_BACKEND=torch chooses them without a warning.",
            RuntimeWarning,
            stacklevel=2,
        )
    return NotImplemented


def kernel(trial: Trial, variant_of: Variant = lambda *_: ()) -> Callable[[Kernel], Kernel]:
    """Offer a kernel, to be used where its ``trial`` agrees. It must leave its input unchanged."""

    def offer(function: Kernel) -> Kernel:
        @functools.wraps(function)
        def checked(first: Tensor, *rest: Any) -> Any:
            variant = variant_of(first, *rest)
            key = function.__name__, first.device, first.dtype, *variant
            if _thread.is_reference or (key not in RECORD.passed and is_capturing(first)):
                return NotImplemented
            try:
                if key not in RECORD.passed:
                    if not _passes(function, trial, first, variant):
                        return _fall_back(f"its Triton kernel {key[0]} gave a wrong result")
                    RECORD.passed.add(key)
                return function(first, *rest)
            except LaunchError as error:
                return _fall_back(f"its Triton kernel {error}")

        return TRITON.kernel(checked)

    return offer
