"""The volume and the Study determinant, which stand in for the determinant."""

from typing import NoReturn

import torch
from torch import Tensor

from .._kernels.factor.volume import log_volume as log_volume_kernel
from ._inputs import linalg, matrix


@linalg()
def log_volume(A: Tensor) -> Tensor:
    """Σ log σᵢ of ``(..., m, n)``, as ``(...)``. It doesn't overflow at any size or scale.

    >>> tq.linalg.log_volume(torch.e * tq.eye(500))
    tensor(500.00...)
    """
    return log_volume_kernel(matrix(A, "log_volume"))


@linalg()
def volume(A: Tensor) -> Tensor:
    """The product ``(...)`` of the min(m, n) singular values of ``(..., m, n)``.

    >>> tq.linalg.volume(2 * tq.eye(5, 3)).round()
    tensor(8.)
    """
    return log_volume_kernel(matrix(A, "volume")).exp()


@linalg()
def study_det(A: Tensor) -> Tensor:
    """The Study determinant |det Φ(A)| = volume(A)² of ``(..., n, n)``, as ``(...)``.

    >>> tq.linalg.study_det(2 * tq.eye(2))
    tensor(16.)
    """
    return torch.exp(2 * log_volume_kernel(matrix(A, "study_det", square=True)))


@linalg("linalg.det", "det")
def det(A: Tensor) -> NoReturn:
    """Raises ``TypeError``: quaternions don't commute, so ``(..., n, n)`` has no determinant.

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
    """Raises ``TypeError`` for any ``(..., n, n)``, like ``det``.

    >>> torch.linalg.slogdet(tq.eye(2))
    Traceback (most recent call last):
    TypeError: det and slogdet have no quaternion meaning...
    """
    det(A)
