"""The torch functions that have a quaternion meaning. Importing them fills the table."""

from . import (  # noqa: F401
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
