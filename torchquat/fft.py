"""Quaternion Fourier transforms, which take the arguments of ``torch.fft`` and two more.

``axis`` is the imaginary unit μ that takes the place of the complex i. Give a pure quaternion (one
with no real part) or its three numbers x, y, z, and it is scaled to modulus 1. The default is i,
so a real or complex input gives the same values as ``torch.fft``.

``side`` says on which side the exponential multiplies, since the order of factors matters. Along a
dimension of length N, ``"left"`` gives Σₙ exp(−2π μ k n / N) xₙ, and ``"right"`` gives
Σₙ xₙ exp(−2π μ k n / N).
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ._arguments import choice, require_single_or_double
from ._kernels.algebra.entrywise import hamilton
from ._kernels.algebra.scaling import norm as length
from ._kernels.runtime.internals import is_old_batch
from ._kernels.runtime.precision import full_precision
from ._kernels.runtime.tracing import is_plainly_tracked, is_traced
from ._tensor import QuaternionTensor
from ._tensor.compiling import traceable
from ._tensor.conversions import as_quaternion
from ._tensor.dispatch import implements

__all__ = ["fft", "fft2", "fftn", "fftshift", "ifft", "ifft2", "ifftn", "ifftshift"]

_Axis = Tensor | Sequence[float] | None
_Ints = int | Sequence[int] | None


def _components(input: Tensor) -> Tensor:
    if not isinstance(input, Tensor):
        raise TypeError(f"input must be a QuaternionTensor or a tensor, not {type(input).__name__}")
    return as_quaternion(input).components


def _unit(axis: _Axis, like: Tensor) -> Tensor:
    """The components of μ."""
    if isinstance(axis, QuaternionTensor):
        mu = axis.components.to(like)
    else:
        try:
            if isinstance(axis, Tensor) and axis.is_complex():
                raise TypeError
            given = (1, 0, 0) if axis is None else axis
            vector = torch.as_tensor(given, dtype=like.dtype, device=like.device)
            mu = torch.nn.functional.pad(vector, (1, 0))
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(
                f"axis must be a pure quaternion or its three numbers, not {axis!r}; "
                "the dimension to transform is dim"
            ) from None
    if mu.shape != (4,):
        raise ValueError(f"axis must be one pure quaternion or its three numbers, not {axis!r}")
    size = length(mu[1:], (0,))
    if isinstance(axis, Tensor):
        # A real part of rounding's size, as q i q⁻¹ leaves, is no mistake.
        is_valid = bool(0 < size < torch.inf and mu[0].abs() <= 1e-6 * size)
    else:  # no tensor is read, so this compiles
        finfo = torch.finfo(like.dtype)
        is_valid = axis is None or finfo.tiny * finfo.eps <= math.hypot(*axis) <= finfo.max
    if not is_valid:
        raise ValueError(f"axis must be finite, not zero, and have no real part, not {axis!r}")
    return torch.nn.functional.pad(mu[1:] / size, (1, 0))


def _frame(mu: Tensor, side: str) -> Tensor:
    """Orthonormal rows 1, μ, ν and μν or νμ, in which x is two complex numbers with μ for i.

    The exponential multiplies each from its side: x = a + b ν on the left, a + ν b on the right.
    """
    units = torch.eye(4, dtype=mu.dtype, device=mu.device)
    far = torch.where(mu[2].abs() < 0.7, units[2], units[3])
    nu = far - (far * mu).sum() * mu
    nu = nu / nu.square().sum().sqrt()
    return torch.stack((units[0], mu, nu, hamilton(mu, nu) if side == "left" else hamilton(nu, mu)))


def _dims(dim: _Ints, count: int, ndim: int) -> list[int]:
    """``dim`` counted from the front; the last ``count`` dimensions if it is None."""
    dims = range(-count, 0) if dim is None else dim if isinstance(dim, Sequence) else [dim]
    for each in dims:
        if not -ndim <= each < ndim:
            raise IndexError(f"dim {each} is out of range for an input with {ndim} dimensions")
    return [each % ndim for each in dims]


def _at_even_offset(x: Tensor) -> Tensor:
    """A complex view needs one, also that of a gradient. The engine may pass None for zeros."""
    if x is None or is_traced(x) or not (is_old_batch(x) or x.storage_offset() % 2):
        return x
    return x.clone()


@traceable
@full_precision
def _transform(
    function: Callable[..., Tensor],
    input: Tensor,
    s: Sequence[int] | None,
    dim: _Ints,
    norm: str | None,
    axis: _Axis,
    side: str,
) -> QuaternionTensor:
    x = _components(input)
    require_single_or_double(x.dtype, "input")
    dims = _dims(dim, input.ndim if s is None else len(s), input.ndim)
    frame = None  # along i and from the left, the components are two complex numbers already
    if choice(side, "side", ("left", "right")) == "right" or axis is not None:
        frame = _frame(_unit(axis, x), side)
        x = x @ frame.T
    x = _at_even_offset(x)
    pairs = torch.view_as_complex(x.contiguous().unflatten(-1, (2, 2)))
    spectra = [function(plane, s, dims, norm) for plane in pairs.unbind(-1)]
    y = torch.view_as_real(torch.stack(spectra, -1)).flatten(-2)
    if is_plainly_tracked(y):
        y.register_hook(_at_even_offset)
    return QuaternionTensor(y if frame is None else y @ frame)


@implements("fft.fft")
def fft(
    input: Tensor,
    n: int | None = None,
    dim: int = -1,
    norm: str | None = None,
    *,
    axis: _Axis = None,
    side: str = "left",
) -> QuaternionTensor:
    """Compute the quaternion Fourier transform along one dimension.

    Args:
        input: A ``QuaternionTensor``, or a real or complex tensor.
        n: The length of the signal. The input is cut or padded with zeros to this length.
        dim: The dimension to transform.
        norm: ``"backward"`` (the default), ``"forward"`` or ``"ortho"``, as in ``torch.fft``.
        axis: The imaginary unit μ in exp(−2π μ k n / N), as a quaternion with no real part or as
            its three numbers. It is scaled to modulus 1. The default is i.
        side: Whether the exponential multiplies the input from the ``"left"`` or the ``"right"``.

    >>> x = torch.tensor([0.0, 1, 0, 0])
    >>> tq.fft.fft(x, axis=(0, 1, 0)).components[:, 2]
    tensor([ 0., -1.,  0.,  1.])
    """
    return _transform(torch.fft.fftn, input, None if n is None else (n,), dim, norm, axis, side)


@implements("fft.ifft")
def ifft(
    input: Tensor,
    n: int | None = None,
    dim: int = -1,
    norm: str | None = None,
    *,
    axis: _Axis = None,
    side: str = "left",
) -> QuaternionTensor:
    """Compute the inverse of ``fft``. Pass the same ``norm``, ``axis`` and ``side``.

    >>> x = tq.randn(6)
    >>> torch.allclose(tq.fft.ifft(tq.fft.fft(x, side="right"), side="right"), x, atol=1e-5)
    True
    """
    return _transform(torch.fft.ifftn, input, None if n is None else (n,), dim, norm, axis, side)


@implements("fft.fft2")
def fft2(
    input: Tensor,
    s: Sequence[int] | None = None,
    dim: Sequence[int] = (-2, -1),
    norm: str | None = None,
    *,
    axis: _Axis = None,
    side: str = "left",
) -> QuaternionTensor:
    """Compute the quaternion Fourier transform along two dimensions.

    ``s`` gives the size of the signal in each of them, and the other arguments are as in ``fft``.
    For colour images the usual ``axis`` is the grey direction, ``(1, 1, 1)``.

    >>> A = tq.from_rgb(torch.rand(3, 4, 6))
    >>> torch.allclose(tq.fft.fft2(A, axis=(1, 1, 1))[0, 0], A.sum())
    True
    """
    return _transform(torch.fft.fftn, input, s, dim, norm, axis, side)


@implements("fft.ifft2")
def ifft2(
    input: Tensor,
    s: Sequence[int] | None = None,
    dim: Sequence[int] = (-2, -1),
    norm: str | None = None,
    *,
    axis: _Axis = None,
    side: str = "left",
) -> QuaternionTensor:
    """Compute the inverse of ``fft2``. Pass the same ``norm``, ``axis`` and ``side``.

    >>> A = tq.randn(4, 6)
    >>> torch.allclose(tq.fft.ifft2(tq.fft.fft2(A)), A, atol=1e-5)
    True
    """
    return _transform(torch.fft.ifftn, input, s, dim, norm, axis, side)


@implements("fft.fftn")
def fftn(
    input: Tensor,
    s: Sequence[int] | None = None,
    dim: _Ints = None,
    norm: str | None = None,
    *,
    axis: _Axis = None,
    side: str = "left",
) -> QuaternionTensor:
    """Compute the quaternion Fourier transform along any number of dimensions.

    ``s`` gives the size of the signal in each of the dimensions ``dim``. By default these are the
    last ``len(s)`` dimensions, or all of them without ``s``. The other arguments are as in ``fft``.

    >>> tq.fft.fftn(tq.randn(2, 3, 4), s=(5, 6)).shape
    torch.Size([2, 5, 6])
    """
    return _transform(torch.fft.fftn, input, s, dim, norm, axis, side)


@implements("fft.ifftn")
def ifftn(
    input: Tensor,
    s: Sequence[int] | None = None,
    dim: _Ints = None,
    norm: str | None = None,
    *,
    axis: _Axis = None,
    side: str = "left",
) -> QuaternionTensor:
    """Compute the inverse of ``fftn``. Pass the same ``norm``, ``axis`` and ``side``.

    >>> A = tq.randn(2, 3, 4)
    >>> torch.allclose(tq.fft.ifftn(tq.fft.fftn(A)), A, atol=1e-5)
    True
    """
    return _transform(torch.fft.ifftn, input, s, dim, norm, axis, side)


def fftshift(input: Tensor, dim: _Ints = None) -> QuaternionTensor:
    """Move the zero frequency to the middle of the dimensions ``dim``, by default all of them.

    >>> tq.fft.fftshift(torch.arange(3)).real
    tensor([2., 0., 1.])
    """
    x = _components(input)
    return QuaternionTensor(torch.fft.fftshift(x, _dims(dim, input.ndim, input.ndim)))


def ifftshift(input: Tensor, dim: _Ints = None) -> QuaternionTensor:
    """Undo ``fftshift``, moving the zero frequency back to the start of the dimensions ``dim``.

    >>> tq.fft.ifftshift(torch.arange(3)).real
    tensor([1., 2., 0.])
    """
    x = _components(input)
    return QuaternionTensor(torch.fft.ifftshift(x, _dims(dim, input.ndim, input.ndim)))
