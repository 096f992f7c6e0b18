"""Symbolic links, which Windows grants only to some users."""

import contextlib
from pathlib import Path

import pytest


def link_or_skip(name, target):
    with contextlib.suppress(OSError):
        Path(name).symlink_to(target)
    if not Path(name).is_symlink():
        pytest.skip("this user can't make symbolic links")
