"""The native back end: compiled kernels for CPUs. ``csrc`` holds their C++.

Importing a module offers its kernels.
"""

from . import algebra, entrywise, factor, passes, selection, skeleton, systems  # noqa: F401
