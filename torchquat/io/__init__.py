"""Read and write pictures and compressed images, and read motion capture clips."""

from ._bvh import Clip, read_bvh
from ._compressed import read_compressed, write_compressed
from ._compressed_image import CompressedImage
from ._images import read_image, write_image
from ._notices import FormatError, Notice

__all__ = [
    "Clip",
    "CompressedImage",
    "FormatError",
    "Notice",
    "read_bvh",
    "read_compressed",
    "read_image",
    "write_compressed",
    "write_image",
]
