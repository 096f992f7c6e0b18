"""Faster versions of some kernels. Importing this package offers them to ``_kernels.runtime``."""

from . import native, triton  # noqa: F401
