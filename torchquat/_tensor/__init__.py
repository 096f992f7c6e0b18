"""The tensor subclass, and the table of torch functions that have a quaternion meaning."""

from . import (  # noqa: F401  (fill the table)
    arithmetic,
    autograd,
    comparison,
    contractions,
    feature_maps,
    indexing,
    lifecycle,
    losses,
    parameters,
    products,
    reductions,
    shapes,
)
from .core import QuaternionTensor

__all__ = ["QuaternionTensor"]
