"""The Triton kernels.

A program streams a matrix through its registers a tile at a time. A barrier stands between any two
accesses to one number of which one is a store, and programs share nothing that a launch writes.
"""

import inspect
from collections.abc import Callable
from typing import Any

import triton


def entry(function: Callable[..., None]) -> Any:
    """A kernel whose binary depends on its constants alone, and on ``work`` being aligned."""
    names = [name for name in inspect.signature(function).parameters if name.islower()]
    return triton.jit(function, do_not_specialize=[name for name in names if name != "work"])
