"""Norms, distances and condition numbers, which are plain tensors, and scaling to norm 1."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._kernels.algebra import scaling
from .._kernels.algebra.entrywise import modulus
from .._kernels.algebra.scaling import scale_of
from .._tensor import QuaternionTensor
from .._tensor.operands import components_of
from ._inputs import linalg, matrix
from ._solve import inv_ex
from ._spectral import svdvals

Dims = int | Sequence[int] | None


def _moduli(x: Tensor, dtype: torch.dtype | None) -> Tensor:
    return modulus(components_of(x, "the input").to(dtype))


def _as_tuple(dim: int | Sequence[int]) -> tuple[int, ...]:
    return (dim,) if isinstance(dim, int) else tuple(dim)


def _euclidean_norm(components: Tensor, dim: Dims, keepdim: bool) -> Tensor:
    """From the components, since it is smooth also where a modulus is zero."""
    parts, count = components.movedim(-1, 0), components.ndim - 1
    dims = tuple(range(count)) if dim is None else _as_tuple(dim) or tuple(range(count))
    for axis in dims:
        if not -max(count, 1) <= axis < max(count, 1):
            raise IndexError(
                f"linalg.vector_norm: dim {axis} is out of range for a {count}-D tensor"
            )
    reduced = (0, *(axis % count + 1 for axis in dims if count))
    return scaling.norm(parts, reduced).squeeze(0 if keepdim else reduced)


@linalg("linalg.vector_norm")
def vector_norm(
    x: Tensor,
    ord: float = 2,
    dim: Dims = None,
    keepdim: bool = False,
    *,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Compute a vector norm of the moduli of the entries, as a real tensor.

    ``x`` may have any shape. ``ord`` is the order of the norm, as in torch. The norm is taken along
    ``dim``, or over all entries by default.

    >>> torch.linalg.vector_norm(tq.QuaternionTensor(torch.ones(4, 4)))
    tensor(4.)
    """
    if ord == 2:
        return _euclidean_norm(components_of(x, "the input").to(dtype), dim, keepdim)
    moduli = _moduli(x, dtype)
    if ord == 1:  # the tangent of torch's own 1-norm has no gradient
        return moduli.sum(None if dim is None else _as_tuple(dim), keepdim)
    if 0 <= ord < 1 or abs(ord) == torch.inf:
        return torch.linalg.vector_norm(moduli, ord, dim, keepdim)
    dims = () if dim is None else _as_tuple(dim)
    # The smallest entry dominates a norm of negative order.
    scale = scale_of(moduli, dims) if ord > 0 else 1 / scale_of(1 / moduli.detach(), dims)
    result = torch.linalg.vector_norm(moduli / scale, ord, dim, keepdim)
    return result * scale.reshape(result.shape)


@linalg("linalg.matrix_norm")
def matrix_norm(
    A: Tensor,
    ord: float | str = "fro",
    dim: Sequence[int] = (-2, -1),
    keepdim: bool = False,
    *,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Compute a norm of a matrix ``(..., m, n)``, as a real tensor ``(...)``.

    Args:
        ord: ``"fro"``, ``"nuc"``, ±1, ±2 or ±inf, as in torch. ``"nuc"`` and ±2 are computed from
            the singular values, and the others from the moduli of the entries.

    >>> torch.linalg.matrix_norm(tq.eye(3), "nuc")
    tensor(3.)
    """
    if components_of(A, "A").ndim < 3 or len(dim) != 2:
        raise RuntimeError("linalg.matrix_norm: A must have at least 2 dimensions, and dim two")
    if ord == "fro":
        return vector_norm(A, 2, dim, keepdim, dtype=dtype)
    if ord in (1, -1, torch.inf, -torch.inf) and A.numel():
        sums = vector_norm(A, 1, dim[0 if ord in (1, -1) else 1], True, dtype=dtype)
        return torch.linalg.vector_norm(sums, float(ord) * torch.inf, dim, keepdim)
    if ord not in ("nuc", 2, -2):
        return torch.linalg.matrix_norm(_moduli(A, dtype), ord, dim, keepdim)
    values = svdvals(A.to(dtype or A.dtype).movedim(tuple(dim), (-2, -1)))
    result = {"nuc": values, 2: values[..., :1], -2: values[..., -1:]}[ord].sum(-1)
    if keepdim:
        reduced = [axis % A.ndim for axis in dim]
        return result.reshape([1 if axis in reduced else n for axis, n in enumerate(A.shape)])
    return result


@linalg("linalg.norm")
def norm(
    A: Tensor,
    ord: float | str | None = None,
    dim: Dims = None,
    keepdim: bool = False,
    *,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Compute a vector norm or a matrix norm, by torch's rules.

    Over one dimension this is ``vector_norm``, and over two it is ``matrix_norm``. With neither
    ``ord`` nor ``dim`` it is the 2-norm of all entries, for any shape.

    >>> torch.linalg.norm(tq.eye(4))
    tensor(2.)
    """
    if ord is None:
        return vector_norm(A, 2, dim, keepdim, dtype=dtype)
    dims = tuple(range(A.ndim)) if dim is None else _as_tuple(dim)
    if len(dims) == 2:
        return matrix_norm(A, ord, dims, keepdim, dtype=dtype)
    if len(dims) != 1 or isinstance(ord, str):
        raise RuntimeError(f"linalg.norm: ord={ord!r} isn't defined over {len(dims)} dimensions")
    return vector_norm(A, ord, dims, keepdim, dtype=dtype)


@linalg("norm")
def _legacy_norm(
    input: Tensor,
    p: float | str | None = "fro",
    dim: Dims = None,
    keepdim: bool = False,
    dtype: torch.dtype | None = None,
) -> Tensor:
    if isinstance(p, str) and p != "fro":
        return norm(input, p, dim, keepdim, dtype=dtype)
    return vector_norm(
        input, 2 if p is None or isinstance(p, str) else p, dim, keepdim, dtype=dtype
    )


@linalg("dist")
def _dist(input: Tensor, other: Tensor, p: float = 2) -> Tensor:
    return vector_norm(input - other, p)


@linalg("nn.functional.pairwise_distance")
def _pairwise_distance(
    x1: Tensor, x2: Tensor, p: float = 2, eps: float = 1e-6, keepdim: bool = False
) -> Tensor:
    return vector_norm(x1 - x2 + eps, p, -1, keepdim)


@linalg("nn.functional.normalize")
def _normalize(input: Tensor, p: float = 2, dim: Dims = 1, eps: float = 1e-12) -> Tensor:
    return input / _legacy_norm(input, p, dim, keepdim=True).clamp_min(eps)


@linalg("linalg.cond")
def cond(A: Tensor, p: float | str | None = None) -> Tensor:
    """Compute the condition number of a matrix ``(..., m, n)``, as a real tensor ``(...)``.

    By default this is the largest singular value divided by the smallest. With ``p`` it is
    ‖A‖ ‖A⁻¹‖ in that norm of ``matrix_norm``, and A must be square unless ``p`` is ±2.

    >>> torch.linalg.cond(tq.eye(2) * torch.tensor([1.0, 4.0]))
    tensor(4.)
    """
    a = matrix(A, "cond", square=p not in (None, 2, -2))
    if a.numel() == 0:
        return a.new_zeros(a.shape[:-3])
    if p is None or p in (2, -2):
        values = svdvals(A)
        return values[..., -1] / values[..., 0] if p == -2 else values[..., 0] / values[..., -1]
    inverse, info = inv_ex(A)
    singular = info > 0
    inverse = QuaternionTensor(inverse.components.masked_fill(singular[..., None, None, None], 0))
    return (matrix_norm(A, p) * matrix_norm(inverse, p)).masked_fill(singular, torch.inf)
