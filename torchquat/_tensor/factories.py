"""New quaternion tensors."""

from collections.abc import Sequence

import torch
from torch.types import Device

from .._kernels.algebra.entrywise import from_real
from .core import QuaternionTensor
from .operands import new_leaf, size_of


def zeros(
    *size: int | Sequence[int],
    dtype: torch.dtype | None = None,
    device: Device = None,
    requires_grad: bool = False,
) -> QuaternionTensor:
    """Return a quaternion tensor of shape ``size`` that is filled with zeros.

    >>> tq.zeros(2)
    quaternion([0+0i+0j+0k, 0+0i+0j+0k])
    """
    return new_leaf(torch.zeros((*size_of(size), 4), dtype=dtype, device=device), requires_grad)


def eye(
    n: int,
    m: int | None = None,
    *,
    dtype: torch.dtype | None = None,
    device: Device = None,
    requires_grad: bool = False,
) -> QuaternionTensor:
    """Return the quaternion identity matrix, of shape ``(n, n)``, or ``(n, m)`` if m is given.

    >>> tq.eye(2).real
    tensor([[1., 0.],
            [0., 1.]])
    """
    real = torch.eye(n, n if m is None else m, dtype=dtype, device=device)
    return new_leaf(from_real(real), requires_grad)


def randn(
    *size: int | Sequence[int],
    generator: torch.Generator | None = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
    requires_grad: bool = False,
) -> QuaternionTensor:
    """Return a tensor of shape ``size`` that is filled with standard normal quaternions.

    Their mean squared modulus is 1, as for torch's complex numbers. So each of the four
    components has a variance of 1/4.

    >>> tq.randn(3, 2, generator=torch.Generator().manual_seed(0)).shape
    torch.Size([3, 2])
    """
    result = zeros(*size, dtype=dtype, device=device)
    return new_leaf(result.components.normal_(std=0.5, generator=generator), requires_grad)
