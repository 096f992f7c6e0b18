"""Quaternions from and to vectors, images, complex matrices and NumPy arrays."""

import warnings
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._arguments import require_single_or_double
from .._kernels.algebra import embedding
from .._kernels.algebra.pixels import to_unit_range
from ..io._pictures.pil_images import picture_to_pixels
from . import foreign
from .compiling import traceable
from .core import QuaternionTensor
from .dispatch import OTHER_ENTRIES
from .operands import as_components, components_of

# From so many bytes on, the copy of a mapped file is worth a warning.
_LARGE_MAP = 2**25


def _inexact_tensor(x: Any) -> Tensor:
    x = foreign.as_tensor(x, "x")
    return x if x.is_floating_point() or x.is_complex() else x.to(torch.get_default_dtype())


@traceable
def as_quaternion(x: Any) -> QuaternionTensor:
    """Convert a real or complex tensor, array, table or number to quaternions of that shape.

    A complex number becomes a + b i. Integers are converted to the default dtype, and gradients
    flow back to ``x``. A ``QuaternionTensor`` is returned unchanged. If ``x`` holds components
    ``(..., 4)``, use ``QuaternionTensor(x)`` instead. An array with masked entries is refused.

    >>> tq.as_quaternion([1, 2 + 3j])
    quaternion([1+0i+0j+0k, 2+3i+0j+0k])
    """
    if isinstance(x, QuaternionTensor):
        return x
    if isinstance(x, np.ndarray | np.generic) and x.dtype.name == "quaternion":
        return from_numpy(x)
    x = _inexact_tensor(x)
    return QuaternionTensor(as_components(x, x.dtype.to_real(), x.device).contiguous())


@traceable
def from_vectors(x: Any) -> QuaternionTensor:
    """Convert 3-D vectors ``(..., 3)`` to pure quaternions ``(...)``, the inverse of ``.vector``.

    A vector (x, y, z) becomes x i + y j + z k. The result is a copy, and gradients flow back to
    ``x``. Integers are converted to the default dtype, and aren't scaled.

    Args:
        x: A real tensor, array or table ``(..., 3)``. An array with masked entries is refused.

    >>> tq.from_vectors([[1, 2, 3], [0, 0, -1]])
    quaternion([0+1i+2j+3k, 0+0i+0j-1k])
    """
    if isinstance(x, QuaternionTensor):
        raise TypeError("x is already a QuaternionTensor; to drop its real part, pass x.vector")
    x = _inexact_tensor(x)
    if x.is_complex():
        raise TypeError(f"x must be real, not {x.dtype}; for a + b i use torchquat.as_quaternion")
    if x.shape[-1:] != (3,):
        raise ValueError(
            f"x must have shape (..., 3), not {tuple(x.shape)}; "
            "move the axis of the three coordinates to the end"
        )
    return QuaternionTensor(torch.nn.functional.pad(x, (1, 0)).contiguous())


def from_rgb(image: Tensor | Image.Image) -> QuaternionTensor:
    """Convert an RGB image to a quaternion matrix, in which each pixel is R i + G j + B k.

    The result has shape ``(..., H, W)``. Its entries are pure, which means that their real part
    is zero.

    Args:
        image: A tensor ``(..., 3, H, W)`` or a PIL image. uint8 and uint16 values are scaled to
            [0, 1], in float32. A PIL image is read by the rules of ``torchquat.io.read_image``.

    >>> tq.from_rgb(torch.tensor([255, 0, 51], dtype=torch.uint8).view(3, 1, 1))
    quaternion([[0+1i+0j+0.2k]])
    """
    if isinstance(image, Image.Image):
        image = picture_to_pixels(image)
    if not isinstance(image, Tensor) or isinstance(image, QuaternionTensor):
        foreign.require_unmasked(image, "image")  # the advice below would drop the mask
        raise TypeError(
            f"image must be a plain tensor (..., 3, H, W) or a PIL image, not "
            f"{type(image).__name__}; for an (H, W, 3) array use torch.tensor(a).movedim(-1, -3)"
        )
    if image.ndim < 3 or image.shape[-3] != 3:
        raise ValueError(
            f"image must have shape (..., 3, H, W), not {tuple(image.shape)}; "
            "if the channels are last, use image.movedim(-1, -3)"
        )
    vector = to_unit_range(image).movedim(-3, -1)
    return QuaternionTensor(torch.nn.functional.pad(vector, (1, 0)).contiguous())


def _matrix_components(A: QuaternionTensor) -> Tensor:
    components = components_of(A, "A")
    if A.ndim < 2:
        raise ValueError(f"A must have shape (..., m, n), not {tuple(A.shape)}")
    return components


def to_rgb(A: QuaternionTensor) -> Tensor:
    """Convert a quaternion matrix ``(..., H, W)`` to an RGB image ``(..., 3, H, W)``.

    The i, j and k parts become the channels, and the real part is dropped. The result is a view
    of ``A``, and its values aren't clamped.

    >>> tq.to_rgb(tq.zeros(4, 5)).shape
    torch.Size([3, 4, 5])
    """
    return _matrix_components(A)[..., 1:].movedim(-1, -3)


def _regrouped(M: Tensor, grid: tuple[int, ...], block: tuple[int, ...]) -> Tensor:
    """Exchange the grid of blocks with the block: the paper's layout of Φ ↔ the interleaved one."""
    parts = M.reshape(*M.shape[:-2], grid[0], block[0], grid[1], block[1])
    return parts.transpose(-4, -3).transpose(-2, -1).reshape(M.shape)


def to_complex(A: QuaternionTensor) -> Tensor:
    """Return the complex embedding Φ(A), a complex matrix that represents a quaternion matrix.

    Write A = X + Y j, with complex X and Y. Then Φ(A) is the block matrix
    ``[[X, Y], [−conj(Y), conj(X)]]``, which preserves sums and products. An input ``(..., m, n)``
    gives a result ``(..., 2m, 2n)``.

    >>> tq.to_complex(tq.QuaternionTensor(torch.tensor([[[1.0, 2, 3, 4]]])))
    tensor([[ 1.+2.j,  3.+4.j],
            [-3.+4.j,  1.-2.j]])
    """
    components = _matrix_components(A)
    require_single_or_double(components.dtype, "A")
    return _regrouped(embedding.to_complex(components), components.shape[-3:-1], (2, 2))


def from_complex(M: Tensor) -> QuaternionTensor:
    """Convert a complex embedding ``(..., 2m, 2n)`` back to a quaternion matrix ``(..., m, n)``.

    This is the inverse of ``to_complex``. If M doesn't have exactly the block structure of an
    embedding, for example after rounding, the result is the nearest quaternion matrix.

    >>> A = tq.randn(2, 3)
    >>> torch.equal(tq.from_complex(tq.to_complex(A)), A)
    True
    """
    if not isinstance(M, Tensor) or not M.is_complex():
        found = M.dtype if type(M) is Tensor else type(M).__name__
        raise TypeError(f"M must be a complex tensor, not {found}")
    if M.ndim < 2 or M.shape[-2] % 2 or M.shape[-1] % 2:
        raise ValueError(f"M must have shape (..., 2m, 2n), not {tuple(M.shape)}")
    interleaved = _regrouped(M, (2, 2), (M.shape[-2] // 2, M.shape[-1] // 2))
    return QuaternionTensor(embedding.from_complex(interleaved))


def from_numpy(array: Any) -> QuaternionTensor:
    """Convert a NumPy array to a ``QuaternionTensor``, sharing its memory where torch can.

    An array that is read-only, reversed or in another byte order is copied. If it is a large mapped
    file, you get a warning. ``np.load(path, mmap_mode="c")`` gives a map that needs no copy.

    Args:
        array: A float array or table ``(..., 4)`` of the components w, x, y, z, or an array
            ``(...)`` of the numpy-quaternion library. An array with masked entries is refused.

    >>> tq.from_numpy(np.array([1.0, 2, 3, 4]))
    quaternion(1+2i+3j+4k, dtype=torch.float64)
    """
    array = foreign.as_numpy(array, "array")
    if array.dtype.name == "quaternion":
        array = array[..., None].view(np.float64)
    if array.shape[-1:] != (4,) or array.dtype.kind == "c":
        error = ValueError if array.dtype.kind == "f" else TypeError
        raise error(
            f"array must hold real components (..., 4), not {array.dtype} {array.shape}; "
            f"{OTHER_ENTRIES}"
        )
    if array.dtype.kind != "f":
        raise TypeError(f"array must hold floats, not {array.dtype}; use array.astype(float)")
    if not foreign.is_shareable(array):
        if array.nbytes >= _LARGE_MAP and foreign.is_mapped(array):
            warnings.warn(
                f"from_numpy copies {array.nbytes / 1e6:.0f} MB of a mapped file into memory. "
                'To share it, open it with mmap_mode="c", which never writes to the file; '
                "it must also be in this machine's byte order, and not reversed",
                stacklevel=2,
            )
        array = foreign.shareable_copy(array)
    return QuaternionTensor(torch.from_numpy(array))
