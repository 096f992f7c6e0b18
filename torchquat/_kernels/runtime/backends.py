"""The seam between the torch kernels and faster ones: the one place that chooses who runs what.

A torch kernel under ``@replaceable`` is an *operator*. A back end offers kernels of the same names
and promises for one type of device, and a kernel may return ``NotImplemented`` to leave a case to
torch. It gets real float32 or float64 data, of which no derivative will be asked.
"""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.types import Device

from .hosting import call_on_host, is_hosted
from .internals import (
    below_gradient_transforms,
    has_storage,
    in_dispatch_mode,
    tree_map_only,
    without_func_transforms,
)
from .tracing import is_transformed, on_constants, works_on_constants

F = TypeVar("F", bound=Callable[..., Any])

OPERATORS: dict[str, Callable[..., Any]] = {}  # the torch kernels

_PLAIN = (Tensor, torch.nn.Parameter)
_WORKING_TYPES = (torch.float32, torch.float64)
# These only multiply and add, so they stay on a device whose other kernels run on the CPU.
_RUN_ANYWHERE = {
    *("entrywise_product", "entrywise_ABh", "entrywise_AhB", "entrywise_conjugate"),
    *("gemm", "matrix_product"),
}


@dataclass(frozen=True)
class Backend:
    """``why_unavailable()`` gives None if the back end can run. It is called at first use."""

    name: str
    why_unavailable: Callable[[], str | None]
    kernels: dict[str, Callable[..., Any]] = field(default_factory=dict)

    def kernel(self, function: F) -> F:
        """Offer ``function`` for the operator of its name."""
        self.kernels[function.__name__] = function
        return function


BACKENDS: dict[str, Backend] = {}  # by the type of device


@functools.cache
def choice_for(device_type: str) -> tuple[Backend | None, str | None]:
    """The back end, or None for torch; and the reason, where a faster one exists."""
    wanted = os.environ.get("TORCHQUAT_BACKEND", "")
    if wanted not in ("", "torch"):
        raise ValueError(f"TORCHQUAT_BACKEND must be 'torch' or unset, not {wanted!r}")
    fastest = BACKENDS.get(device_type)
    if fastest is None:
        return None, None
    reason = "TORCHQUAT_BACKEND=torch is set" if wanted else fastest.why_unavailable()
    return (None, reason) if reason else (fastest, None)


def backend(device: Device = "cpu") -> str:
    """The kernels that tensors on ``device`` get: "native", "triton" or "torch".

    The first are for CPUs, and the second for CUDA. Every back end keeps every promise, but they
    may pick different indices. The environment variable ``TORCHQUAT_BACKEND=torch`` forces torch's,
    and ``torchquat --version`` says why where the back end isn't the fastest.

    >>> tq.backend("meta")
    'torch'
    """
    chosen, _ = choice_for(
        torch.device(torch.get_default_device() if device is None else device).type
    )
    return chosen.name if chosen else "torch"


def _is_plain(tensor: Tensor, first: Tensor) -> bool:
    """Whether a kernel may read ``tensor``'s memory as it lies, beside that of ``first``."""
    return (
        type(tensor) in _PLAIN
        and (tensor.dtype is first.dtype or not tensor.is_floating_point())
        and (tensor is first or tensor.device == first.device)
        and not (tensor.requires_grad and torch.is_grad_enabled())
        and has_storage(tensor)
        and not tensor.is_neg()
        and (tensor.data_ptr() != 0 or tensor.numel() == 0)
    )


def _replacement(name: str, args: tuple[Any, ...]) -> Callable[..., Any] | None:
    first = args[0]
    chosen, _ = choice_for("cpu" if first.is_cpu else first.device.type)
    if chosen is None or first.dtype not in _WORKING_TYPES:
        return None
    # A tracer can't see what a back end does, and would record its results as constants.
    if in_dispatch_mode() or torch.jit.is_tracing():
        return None
    for arg in args:
        if isinstance(arg, Tensor) and not _is_plain(arg, first):
            return None
    return chosen.kernels.get(name)


def _call_backend(name: str, args: tuple[Any, ...]) -> Any:
    faster = _replacement(name, args)
    return faster(*args) if faster else NotImplemented


@on_constants
def _below_transforms(name: str, args: tuple[Any, ...]) -> Any:
    """The same back end in every mode of differentiation, or the modes would pick other rows."""
    args = tree_map_only(Tensor, lambda x: below_gradient_transforms(x.detach()), args)
    with without_func_transforms():
        result = _call_backend(name, args)
    return tree_map_only(Tensor, Tensor.clone, result)  # a transform lets only its own be changed


def replaceable(kernel: F) -> F:
    """Let a back end run in the place of ``kernel``, which is called with positional arguments."""
    name = kernel.__name__
    OPERATORS[name] = kernel

    @functools.wraps(kernel)
    def choose(*args: Any) -> Any:
        if name not in _RUN_ANYWHERE and is_hosted(args[0]):
            return call_on_host(choose, *args)
        result = NotImplemented
        if torch.compiler.is_compiling():
            pass
        elif not is_transformed():
            result = _call_backend(name, args)
        elif works_on_constants(kernel):
            result = _below_transforms(name, args)
        return kernel(*args) if result is NotImplemented else result

    return choose  # type: ignore[return-value]
