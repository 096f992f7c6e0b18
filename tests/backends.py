"""Running a piece of a test on a given back end."""

import contextlib
import os
from unittest import mock

import pytest

from torchquat._kernels.native.build import INSTRUCTION_SETS
from torchquat._kernels.native.library import LIBRARY
from torchquat._kernels.runtime.backends import choice_for

NATIVE = list(INSTRUCTION_SETS)


def require_native():
    if obstacle := LIBRARY.obstacle():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(obstacle)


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


every_native_path = pytest.mark.parametrize("path", NATIVE)
every_backend = pytest.mark.parametrize("backend", [*NATIVE, "torch"])
