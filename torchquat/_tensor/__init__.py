"""The tensor subclass, and the table of torch functions that have a quaternion meaning."""

from . import functions  # noqa: F401  (fills the table)
from .core import QuaternionTensor

__all__ = ["QuaternionTensor"]
