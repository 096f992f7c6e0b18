"""The CUR approximation at given indices, differentiable and made of products alone.

Matrices are ``(b, m, n, 4)`` and of moderate scale. A row space doesn't change under X → T X, so
the T that makes X orthonormal can be a constant of the backward pass. That keeps loops, pivots and
rank decisions out of the graph, and leaves only well-conditioned matrices in it.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .algebra import adjoint, identity
from .indices import take_columns, take_rows
from .operators import is_tracked
from .pivoting import orthonormalize_rows
from .product import chain, matmul


class _InverseOfIdentity(torch.autograd.Function):
    """G⁻¹ for a G whose value is known to be I: free to compute, exact in every derivative."""

    generate_vmap_rule = True

    @staticmethod
    def forward(gram: Tensor) -> Tensor:
        return torch.zeros_like(gram) + identity(gram.shape[-3], gram.shape[-2], gram)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        inverse = adjoint(*ctx.saved_tensors)
        return -chain(inverse, grad, inverse)


class RowSpace:
    """Of a matrix X: rows ``q`` = ``t`` X, orthonormal or zero, and their adjoint ``qh``."""

    def __init__(self, x: Tensor) -> None:
        constant = x.detach()
        self.q, self.t = orthonormalize_rows(constant)
        self._gram_inverse = None
        if is_tracked(x):
            self.q = self.q + matmul(self.t, x - constant)
        self.qh = adjoint(self.q)
        if is_tracked(x):
            self._gram_inverse = _InverseOfIdentity.apply(matmul(self.q, self.qh))

    def weigh(self, x: Tensor) -> Tensor:
        """(q qᴴ)⁻¹ x, which is x but for its derivative. The projector is qᴴ (q qᴴ)⁻¹ q."""
        return x if self._gram_inverse is None else matmul(self._gram_inverse, x)

    def pseudoinverse(self) -> Tensor:
        """X⁺ if X's rows are independent; otherwise an inverse that leaves out the spare rows."""
        return matmul(self.qh, self.weigh(self.t))


class Skeleton(NamedTuple):
    """C U R = ``left`` ``right``, with U = ``to_left`` ``to_right``."""

    left: Tensor
    right: Tensor
    to_left: Tensor
    to_right: Tensor

    def product(self) -> Tensor:
        return matmul(self.left, self.right)

    def core(self) -> Tensor:
        return matmul(self.to_left, self.to_right)


def cross_skeleton(c: Tensor, r: Tensor, rows: Tensor) -> Skeleton:
    """U = B⁺, for B = C[rows] with at least as many rows as columns."""
    space = RowSpace(adjoint(take_rows(c, rows)))
    to_left, to_right = adjoint(space.t), space.weigh(space.q)
    return Skeleton(matmul(c, to_left), matmul(to_right, r), to_left, to_right)


def projection_skeleton(a: Tensor, c: Tensor, r: Tensor) -> Skeleton:
    """U = C⁺ A R⁺."""
    columns, rows = RowSpace(adjoint(c)), RowSpace(r)
    middle = columns.weigh(matmul(columns.q, matmul(a, rows.qh)))
    middle = adjoint(rows.weigh(adjoint(middle)))
    to_left = matmul(adjoint(columns.t), middle)
    return Skeleton(matmul(columns.qh, middle), rows.q, to_left, rows.t)


def skeleton(a: Tensor, rows: Tensor, columns: Tensor, core: str) -> Skeleton:
    c, r = take_columns(a, columns), take_rows(a, rows)
    return cross_skeleton(c, r, rows) if core == "cross" else projection_skeleton(a, c, r)
