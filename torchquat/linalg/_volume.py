"""The volume and the Study determinant, which stand in for the determinant."""

from typing import NoReturn

import torch
from torch import Tensor

from .._kernels.factor.volume import log_volume as log_volume_kernel
from ._inputs import linalg, matrix


@linalg()
def log_volume(A: Tensor) -> Tensor:
    """Compute the logarithm of ``volume``, which is the sum of the logs of the singular values.

    A matrix ``(..., m, n)`` gives a real tensor ``(...)``. The result doesn't overflow at any size
    or scale.

    >>> tq.linalg.log_volume(torch.e * tq.eye(500))
    tensor(500.00...)
    """
    return log_volume_kernel(matrix(A, "log_volume"))


@linalg()
def volume(A: Tensor) -> Tensor:
    """Compute the volume of a matrix, which is the product of its singular values.

    A matrix ``(..., m, n)`` gives a real tensor ``(...)``. For a square matrix, the volume takes
    the place of the absolute value of the determinant. If it may overflow, use ``log_volume``.

    >>> tq.linalg.volume(2 * tq.eye(5, 3)).round()
    tensor(8.)
    """
    return log_volume_kernel(matrix(A, "volume")).exp()


@linalg()
def study_det(A: Tensor) -> Tensor:
    """Compute the Study determinant of a square matrix, which is the square of its ``volume``.

    It equals the determinant of the complex embedding ``torchquat.to_complex(A)``. A matrix
    ``(..., n, n)`` gives a real, nonnegative tensor ``(...)``.

    >>> tq.linalg.study_det(2 * tq.eye(2))
    tensor(16.)
    """
    return torch.exp(2 * log_volume_kernel(matrix(A, "study_det", square=True)))


@linalg("linalg.det", "det")
def det(A: Tensor) -> NoReturn:
    """Raise ``TypeError``, because a quaternion matrix has no ordinary determinant.

    The usual formula needs factors that commute. Use ``study_det`` or ``volume`` instead.

    >>> torch.linalg.det(tq.eye(2))
    Traceback (most recent call last):
    TypeError: det and slogdet have no quaternion meaning...
    """
    raise TypeError(
        "det and slogdet have no quaternion meaning; use torchquat.linalg.study_det, "
        "or torchquat.linalg.log_volume for the logarithm of its square root"
    )


@linalg("linalg.slogdet", "slogdet", "logdet")
def slogdet(A: Tensor) -> NoReturn:
    """Raise ``TypeError``, as ``det`` does. Use ``log_volume`` instead.

    >>> torch.linalg.slogdet(tq.eye(2))
    Traceback (most recent call last):
    TypeError: det and slogdet have no quaternion meaning...
    """
    det(A)
