"""Making torchvision's transforms refuse a ``CompressedImage``.

They pass through whatever they don't know, and would flip a sample's mask without its image.
They offer no override, but they ask ``isinstance`` of each input, which reads its ``__class__``.
"""

import sys
from types import FrameType

import torch

from .._kernels.runtime.internals import is_unknown_to_torchvision

set_class = vars(object)["__class__"].__set__


def _refuse_torchvision(frame: FrameType | None, kind: type) -> None:
    if is_unknown_to_torchvision(frame, kind):
        raise TypeError(
            "torchvision's transforms can't act on a CompressedImage; apply them to "
            "torchquat.decompress(compressed), or use its options crop=, size= and flip="
        )


class _Type(type):
    def __format__(cls, specification: str) -> str:
        # The functional forms raise by themselves, with a list of classes but no advice.
        _refuse_torchvision(sys._getframe(1), cls)
        return super().__format__(specification)


class RefusesTorchvision(metaclass=_Type):
    @property  # type: ignore[misc]
    def __class__(self) -> type:
        if not torch.compiler.is_compiling():
            _refuse_torchvision(sys._getframe().f_back, type(self))
        return type(self)
