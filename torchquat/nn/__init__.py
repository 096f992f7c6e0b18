"""Neural network layers: the CUR bottleneck, and layers with quaternion weights.

The layers accept a ``QuaternionTensor`` or a *plain* tensor, which is an ordinary real one, and
return the same kind. In a plain tensor, the real channels 4c to 4c + 3 hold the components
w, x, y, z of quaternion channel c. Sizes such as ``in_channels`` count quaternions.
"""

from ._batch_norm import BatchNorm1d, BatchNorm2d
from ._componentwise import Componentwise
from ._convolutions import Conv1d, Conv2d, ConvTranspose2d
from ._cur import CUR
from ._dropout import Dropout
from ._linear import Linear
from ._max_pool import MaxPool2d
from ._real_parameters import real_parameters
from ._spectral_norm import spectral_norm

__all__ = [
    "CUR",
    "BatchNorm1d",
    "BatchNorm2d",
    "Componentwise",
    "Conv1d",
    "Conv2d",
    "ConvTranspose2d",
    "Dropout",
    "Linear",
    "MaxPool2d",
    "real_parameters",
    "spectral_norm",
]
