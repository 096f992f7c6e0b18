"""Matrix and vector products."""

import functools
import itertools
from collections.abc import Sequence

from torch import Tensor

from .._kernels.algebra import product
from .._kernels.algebra.entrywise import conjugate, hamilton
from .._tensor import QuaternionTensor
from .._tensor.arithmetic import register_operator
from .._tensor.dispatch import implements
from ._inputs import quaternions


@implements("matmul", "linalg.matmul")
def matmul(input: Tensor, other: Tensor) -> QuaternionTensor:
    """The Hamilton product ``input @ other``, with torch's broadcasting and 1-D rules.

    ``(..., m, k)`` by ``(..., k, n)`` gives ``(..., m, n)``.

    >>> (tq.randn(5, 2, 3) @ tq.randn(3)).shape
    torch.Size([5, 2])
    """
    a, b = quaternions(input=input, other=other)
    if a.ndim < 2 or b.ndim < 2:
        raise RuntimeError("both arguments to matmul need to be at least 1-D; for a scalar use *")
    from_row, to_column = a.ndim == 2, b.ndim == 2
    left, right = a[None] if from_row else a, b[:, None] if to_column else b
    if left.shape[-2] != right.shape[-3]:
        raise RuntimeError(
            f"shapes {tuple(a.shape[:-1])} and {tuple(b.shape[:-1])} cannot be multiplied"
        )
    if a.dtype.itemsize < 4:
        result = product.matmul(left.float(), right.float()).to(a.dtype)
    else:
        result = product.matmul(left, right)
    if from_row:
        result = result.squeeze(-3)
    return QuaternionTensor(result.squeeze(-2) if to_column else result)


register_operator("matmul", matmul)


def _require_dimensions(function: str, input: Tensor, other: Tensor, *wanted: int) -> None:
    if (input.ndim, other.ndim) != wanted:
        raise RuntimeError(
            f"{function} takes a {wanted[0]}-D and a {wanted[1]}-D tensor, "
            f"not {input.ndim}-D and {other.ndim}-D"
        )


@implements("mm")
def _mm(input: Tensor, mat2: Tensor) -> QuaternionTensor:
    _require_dimensions("mm", input, mat2, 2, 2)
    return matmul(input, mat2)


@implements("bmm")
def _bmm(input: Tensor, mat2: Tensor) -> QuaternionTensor:
    _require_dimensions("bmm", input, mat2, 3, 3)
    return matmul(input, mat2)


@implements("mv")
def _mv(input: Tensor, vec: Tensor) -> QuaternionTensor:
    _require_dimensions("mv", input, vec, 2, 1)
    return matmul(input, vec)


@implements("dot")
def _dot(input: Tensor, tensor: Tensor) -> QuaternionTensor:
    _require_dimensions("dot", input, tensor, 1, 1)
    return matmul(input, tensor)


@implements("vdot")
def _vdot(input: Tensor, other: Tensor) -> QuaternionTensor:
    return _dot(input.conj(), other)


@implements("outer")
def _outer(input: Tensor, vec2: Tensor) -> QuaternionTensor:
    _require_dimensions("outer", input, vec2, 1, 1)
    return matmul(input[:, None], vec2[None])


@implements("linalg.vecdot")
def vecdot(x: Tensor, y: Tensor, *, dim: int = -1) -> Tensor:
    """Σ conj(xᵢ) yᵢ along ``dim``, with broadcasting: ``(..., n)`` twice gives ``(...)``.

    >>> x = tq.QuaternionTensor(torch.tensor([[1.0, 2, 0, 0], [0, 0, 2, 4]]))
    >>> torch.linalg.vecdot(x, x)
    quaternion(25+0i+0j+0k)
    """
    p, q = quaternions(x=x, y=y)
    return QuaternionTensor(hamilton(conjugate(p), q)).sum(dim)


@implements("linalg.multi_dot")
def multi_dot(tensors: Sequence[Tensor]) -> Tensor:
    """The product of two or more matrices in the cheapest order; the ends may be vectors.

    >>> torch.linalg.multi_dot([tq.randn(9, 2), tq.randn(2, 9), tq.randn(9)]).shape
    torch.Size([9])
    """
    if len(tensors) < 2:
        raise RuntimeError(f"multi_dot: expected at least 2 tensors but got {len(tensors)}")
    last = len(tensors) - 1
    for position, tensor in enumerate(tensors):
        if tensor.ndim != 2 and not (tensor.ndim == 1 and position in (0, last)):
            raise RuntimeError(f"multi_dot: tensor {position} must be 2-D, not {tensor.ndim}-D")
    named = {f"tensors[{position}]": tensor for position, tensor in enumerate(tensors)}
    factors = [QuaternionTensor(components) for components in quaternions(**named)]
    sizes = [
        factors[0].shape[:-1].numel(),
        *(factor.shape[0] for factor in factors[1:]),
        factors[-1].shape[1:].numel(),
    ]

    @functools.cache
    def cheapest(start: int, stop: int) -> tuple[int, int]:
        """The cost of the product of factors[start:stop], and where to split it."""
        costs = (
            (
                cheapest(start, at)[0]
                + cheapest(at, stop)[0]
                + sizes[start] * sizes[at] * sizes[stop],
                at,
            )
            for at in range(start + 1, stop)
        )
        return min(costs, default=(0, start))

    def multiply(start: int, stop: int) -> Tensor:
        if stop - start == 1:
            return factors[start]
        spans = itertools.pairwise((start, cheapest(start, stop)[1], stop))
        return matmul(*(multiply(*span) for span in spans))

    return multiply(0, len(factors))
