"""The tensor subclass, and the table of torch functions that have a quaternion meaning."""

from . import arithmetic, autograd, comparison, lifecycle, shapes  # noqa: F401  (fill the table)
from .core import QuaternionTensor

__all__ = ["QuaternionTensor"]
