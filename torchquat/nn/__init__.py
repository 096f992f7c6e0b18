"""Layers: CUR as a bottleneck, and what a model needs to stay in quaternions."""

from ._cur import CUR
from ._layers import Componentwise, Conv2d, Linear

__all__ = ["CUR", "Componentwise", "Conv2d", "Linear"]
