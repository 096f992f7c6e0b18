"""The products that ``torch.linalg`` has a name for."""

import functools
import itertools
from collections.abc import Sequence

from torch import Tensor

from .._kernels.algebra.entrywise import conjugate, hamilton
from .._tensor import QuaternionTensor
from .._tensor.core import wrap
from .._tensor.dispatch import implements
from .._tensor.functions.arithmetic import register_operator
from .._tensor.functions.products import broadcast_matmul
from ._inputs import quaternions


@implements("matmul", "linalg.matmul")
def matmul(input: Tensor, other: Tensor) -> QuaternionTensor:
    """Multiply two quaternion matrices, as ``input @ other`` does.

    Shapes ``(..., m, k)`` and ``(..., k, n)`` give ``(..., m, n)``. Broadcasting and 1-D arguments
    follow the rules of ``torch.matmul``.

    >>> (tq.randn(5, 2, 3) @ tq.randn(3)).shape
    torch.Size([5, 2])
    """
    return wrap(broadcast_matmul(*quaternions(input=input, other=other)))


register_operator("matmul", matmul)


@implements("linalg.vecdot")
def vecdot(x: Tensor, y: Tensor, *, dim: int = -1) -> Tensor:
    """Compute the inner product Σ conj(xᵢ) yᵢ along ``dim``.

    The arguments are broadcast. Two tensors ``(..., n)`` give a result ``(...)``.

    >>> x = tq.QuaternionTensor(torch.tensor([[1.0, 2, 0, 0], [0, 0, 2, 4]]))
    >>> torch.linalg.vecdot(x, x)
    quaternion(25+0i+0j+0k)
    """
    p, q = quaternions(x=x, y=y)
    return QuaternionTensor(hamilton(conjugate(p), q)).sum(dim)


@implements("linalg.multi_dot")
def multi_dot(tensors: Sequence[Tensor]) -> Tensor:
    """Multiply two or more matrices, grouping the products so that they cost the least.

    The first and the last tensor may be vectors. The others must be 2-D.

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
