"""Layers: CUR as a bottleneck, and what a model needs to stay in quaternions."""

from ._batch_norm import BatchNorm2d
from ._componentwise import Componentwise
from ._convolutions import Conv1d, Conv2d, ConvTranspose2d
from ._cur import CUR
from ._linear import Linear
from ._real_parameters import real_parameters
from ._spectral_norm import spectral_norm

__all__ = [
    "CUR",
    "BatchNorm2d",
    "Componentwise",
    "Conv1d",
    "Conv2d",
    "ConvTranspose2d",
    "Linear",
    "real_parameters",
    "spectral_norm",
]
