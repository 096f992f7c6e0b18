"""Running a piece of a test on a given back end."""

import contextlib
import os
from unittest import mock

import pytest

from torchquat._backends.native.build import INSTRUCTION_SETS
from torchquat._backends.native.library import LIBRARY
from torchquat._kernels.runtime.backends import choice_for

NATIVE = list(INSTRUCTION_SETS)


def require_native():
    if reason := LIBRARY.why_unavailable():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@contextlib.contextmanager
def using(name):
    """``name`` is "torch", "native", or one of the native instruction sets."""
    with contextlib.ExitStack() as stack:
        if name != "torch":
            require_native()
        if name in NATIVE:
            if name not in LIBRARY.instruction_sets():
                pytest.skip(f"this CPU lacks {name}")
            stack.callback(LIBRARY.use, LIBRARY.instruction_set)
            LIBRARY.use(name)
        setting = "torch" if name == "torch" else ""
        stack.enter_context(mock.patch.dict(os.environ, TORCHQUAT_BACKEND=setting))
        stack.callback(choice_for.cache_clear)
        choice_for.cache_clear()
        yield


def on_both(instruction_set, function):
    """The results of ``function`` on a native path, and on the torch kernels."""
    with using(instruction_set):
        found = function()
    with using("torch"):
        return found, function()


# The everyday suite takes the path that this CPU gets.
_WIDEST = "portable" if LIBRARY.why_unavailable() else LIBRARY.instruction_sets()[0]
_OWN, _SLOW = [pytest.mark.own_backend], [pytest.mark.own_backend, pytest.mark.slow]
_PATHS = [pytest.param(name, marks=_OWN if name == _WIDEST else _SLOW) for name in NATIVE]
every_native_path = pytest.mark.parametrize("path", _PATHS)
every_backend = pytest.mark.parametrize("backend", [*_PATHS, pytest.param("torch", marks=_OWN)])
