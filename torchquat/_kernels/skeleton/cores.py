"""The CUR approximation at given indices, differentiable and made of products alone.

Matrices are ``(b, m, n, 4)`` and of moderate scale. A row space doesn't change under X → T X, so
the T that makes X orthonormal can be a constant of the backward pass. That keeps loops, pivots and
rank decisions out of the graph, and leaves only well-conditioned matrices in it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..algebra.indices import take_columns, take_rows
from ..algebra.matrices import adjoint, identity
from ..algebra.product import chain, matmul, matmul_ABh, matmul_AhB
from ..algebra.scaling import MATRIX
from ..factor.bases import cholesky_basis, damped_basis
from ..factor.pivoting import rounding_level
from ..runtime.derivatives import with_derivatives
from ..runtime.tracing import is_tracked


class _KnownProduct:
    """T X for a constant T, given its value, which is more accurate than the product would be."""

    @staticmethod
    def forward(t: Tensor, x: Tensor, value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def save(inputs: tuple[Tensor, ...], output: Tensor) -> tuple[Any, Any]:
        return (inputs[0],), ()

    @staticmethod
    def backward(needed: Any, saved: Any, grad: Tensor) -> tuple[None, Tensor, None]:
        return None, matmul_AhB(saved[0], grad), None


_known_product = with_derivatives(_KnownProduct)


class _InverseGram:
    """(q qᴴ)⁻¹ for orthonormal rows: the identity, but with all its derivatives."""

    @staticmethod
    def forward(q: Tensor) -> Tensor:
        k = q.shape[-3]
        return torch.zeros_like(q[..., :1, :]) + identity(k, k, q)

    @staticmethod
    def save(inputs: tuple[Tensor], output: Tensor) -> tuple[Any, Any]:
        return (
            *inputs,
            output,
        ), ()

    @staticmethod
    def backward(needed: Any, saved: Any, grad: Tensor) -> Tensor:
        q, inverse = saved
        weights = -(grad + adjoint(grad))
        # Unless this pass is itself differentiated, the identity can be left out.
        return matmul(chain(inverse, weights, inverse) if is_tracked(inverse) else weights, q)


_inverse_gram = with_derivatives(_InverseGram)


class RowSpace:
    """Of a matrix X: rows ``q`` = ``t`` X that are orthonormal or zero, and ``t`` ``companion``.

    ``by_cholesky`` is faster, but only for float32, and its ``t`` is good for derivatives alone.
    """

    def __init__(
        self, x: Tensor, companion: Tensor | None = None, *, by_cholesky: bool = False
    ) -> None:
        if by_cholesky:
            self.q, self.t, self.is_deficient = cholesky_basis(x.detach())
        else:
            sides = x[:, :, :0] if companion is None else companion
            self.q, self.t, self.is_deficient, self.companion = damped_basis(
                x.detach(), sides.detach()
            )
        if companion is not None and is_tracked(companion):
            self.companion = _known_product(self.t, companion, self.companion)
        self._inverse_gram = None
        if is_tracked(x):
            self.q = _known_product(self.t, x, self.q)
            self._inverse_gram = _inverse_gram(self.q)

    def times_inverse_gram(self, x: Tensor, *, left: bool = True) -> Tensor:
        """x times (q qᴴ)⁻¹, which changes only its derivative. The projector is qᴴ (q qᴴ)⁻¹ q."""
        if self._inverse_gram is None:
            return x
        return matmul(self._inverse_gram, x) if left else matmul(x, self._inverse_gram)

    def pseudoinverse(self) -> Tensor:
        """X⁺ if X's rows are independent; otherwise an inverse that leaves out the spare rows."""
        return matmul_AhB(self.q, self.times_inverse_gram(self.t))


def reproduction_level(rank: int, like: Tensor) -> float:
    """The relative error up to which an approximation counts as the matrix itself."""
    return 16 * rounding_level(rank, like)


class Skeleton(NamedTuple):
    """C U R = ``left`` ``right``; ``core()`` computes U.

    ``is_deficient`` says where the columns of C, or of B, are dependent, and ``kept()`` lists
    the thin matrices of the gradient's closed form.
    """

    left: Tensor
    right: Tensor
    is_deficient: Tensor
    core: Callable[[], Tensor]
    kept: Callable[[], list[Tensor]]

    def product(self) -> Tensor:
        return matmul(self.left, self.right)

    def rounded(self, dtype: torch.dtype) -> "Skeleton":
        return self._replace(
            left=self.left.to(dtype), right=self.right.to(dtype), core=lambda: self.core().to(dtype)
        )

    def is_exact_at_lower_rank(self, approximation: Tensor, a: Tensor) -> Tensor:
        """Where A is reproduced from fewer rows and columns than were taken.

        Any change of rank one is then reproduced too, and those span all directions: the derivative
        is the identity, though no fixed choice of indices shows it.
        """
        error, size = (
            torch.linalg.vector_norm(x.detach(), dim=MATRIX) for x in (approximation - a, a)
        )
        return self.is_deficient & (error <= reproduction_level(self.left.shape[2], a) * size)


def cross_skeleton(c: Tensor, r: Tensor, rows: Tensor) -> Skeleton:
    """U = B⁺, for B = C[rows] with at least as many rows as columns."""
    space = RowSpace(adjoint(take_rows(c, rows)), adjoint(c))
    dual = space.times_inverse_gram(space.q)
    left, right = adjoint(space.companion), matmul(dual, r)
    return Skeleton(
        left,
        right,
        space.is_deficient,
        lambda: matmul_AhB(space.t, dual),
        lambda: [
            matmul(left, dual),
            matmul_AhB(right, space.t),
            adjoint(space.q),
            adjoint(space.t),
        ],
    )


def projection_skeleton(
    c: Tensor, r: Tensor, a_times_qh: Callable[[Tensor], Tensor], *, by_cholesky: bool = False
) -> Skeleton:
    """U = C⁺ A R⁺. All that it needs of A is one product, A qᴴ.

    ``by_cholesky`` is faster, but only for float32, and gives no usable ``core()``.
    """
    columns, rows = (
        RowSpace(adjoint(c), by_cholesky=by_cholesky),
        RowSpace(r, by_cholesky=by_cholesky),
    )
    av = a_times_qh(rows.q)
    middle = rows.times_inverse_gram(columns.times_inverse_gram(matmul(columns.q, av)), left=False)
    left = matmul_AhB(columns.q, middle)
    return Skeleton(
        left,
        rows.q,
        columns.is_deficient,
        lambda: matmul(matmul_AhB(columns.t, middle), rows.t),
        lambda: [*map(adjoint, (columns.q, columns.t, rows.q, rows.t)), av - left, middle],
    )


def skeleton(a: Tensor, rows: Tensor, columns: Tensor, core: str) -> Skeleton:
    c, r = take_columns(a, columns), take_rows(a, rows)
    if core == "cross":
        return cross_skeleton(c, r, rows)
    return projection_skeleton(c, r, lambda q: matmul_ABh(a, q))
