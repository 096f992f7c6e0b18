"""The native back end: compiled kernels for CPUs. ``csrc`` holds their C++."""

from . import algebra, entrywise, factor, selection, skeleton  # noqa: F401  (offer their kernels)
