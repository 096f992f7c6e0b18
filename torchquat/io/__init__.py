"""Read and write pictures and compressed images, and read motion capture clips."""

from ._bvh import Clip, read_bvh
from ._compressed import read_compressed, write_compressed
from ._compressed_image import CompressedImage
from ._notices import FormatError, Notice
from ._pictures.reading import read_image
from ._pictures.writing import write_image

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
