"""A x = b as the iterative kernels take it, for a dense A, a sparse one, or functions."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._arguments import require_single_or_double
from .._kernels.algebra.embedding import to_real
from .._kernels.algebra.gemm import multiply
from .._kernels.algebra.matrices import adjoint
from .._kernels.algebra.scaling import largest_component, scale_of, unscaled_norm
from .._kernels.algebra.sketch import uniform
from .._kernels.factor.pivoting import column_norms
from .._kernels.runtime.operators import flatten_batch
from .._kernels.runtime.tracing import is_tracked
from .._selection.inputs import Matrices, matrix_components, require_finite
from .._tensor import QuaternionTensor
from .._tensor.foreign import sparse_conversions
from .._tensor.operands import components_of, promote
from .sparse import SparseMatrix

Map = Callable[[Tensor], Tensor]
Product = Callable[[QuaternionTensor], Tensor]
Matrix = Tensor | SparseMatrix


class Operator(NamedTuple):
    """v → A v, u → Aᴴ u, and the norms of A's columns, roughly: ``(b, n, 1 or p, 1)``."""

    forward: Map
    backward: Map
    column_sizes: Tensor


class Solution(NamedTuple):
    x: Tensor
    iterations: Tensor
    residual: Tensor
    converged: Tensor


class Scaled(NamedTuple):
    """v → A v / scale, where the scale is a power of two that keeps squares in range."""

    apply: Map
    scale: Tensor


def random_columns(rows: int, like: Tensor, stream: int = 0) -> Tensor:
    """As many fixed random columns as ``like`` has. Entries have a mean square modulus of one."""
    batch, _, p, _ = like.shape
    numbers = uniform(rows, 4, like, stream).sub_(0.5).mul_(3**0.5)
    return numbers[:, None].expand(batch, rows, p, 4)


def with_rounding(apply: Map, x: Tensor) -> tuple[Tensor, Tensor]:
    """A x, and the size of its rounding errors, which another multiple of x shows."""
    image = apply(x)
    difference = apply(x * 0.7) / 0.7 - image
    return image, difference.abs_() + torch.finfo(x.dtype).eps * image.abs()


def _times_few_columns(a: Tensor, v: Tensor) -> Tensor:
    """A V as a real product, which BLAS does faster than the complex one where V is thin."""
    return (a.flatten(2) @ to_real(v)).unflatten(2, (-1, 4))


def _is_pair(value: object) -> bool:
    return isinstance(value, (tuple, list)) and len(value) == 2 and all(map(callable, value))


def check_kind(A: object, name: str, *, with_adjoint: bool) -> None:
    if isinstance(A, Tensor) and A.layout == torch.strided:
        matrix_components(A, name)
    elif isinstance(A, SparseMatrix):
        if 0 in A.shape:
            raise ValueError(f"{name} must have a row and a column, not shape {tuple(A.shape)}")
        require_finite(A.values().components.detach(), name)
    elif not (_is_pair(A) if with_adjoint else callable(A)):
        functions = (
            "a pair of functions (product, adjoint product)" if with_adjoint else "a function"
        )
        found = "a sparse tensor" if isinstance(A, Tensor) else type(A).__name__
        if conversions := sparse_conversions(A):
            found += f" S; use {conversions[1]}"
        raise TypeError(
            f"{name} must be a QuaternionTensor, a torchquat.SparseMatrix or {functions}, "
            f"not {found}"
        )


class System:
    """The right-hand sides ``rhs`` ``(b, m, p, 4)``, each of size one, and maps that suit them."""

    def __init__(self, A: Any, b: Tensor) -> None:
        if isinstance(A, (Tensor, SparseMatrix)):
            if not isinstance(b, Tensor):
                raise TypeError(f"b must be a QuaternionTensor or a tensor, not {type(b).__name__}")
            entries = A.values() if isinstance(A, SparseMatrix) else A
            rhs, rows = promote(entries[..., :0], b)[1], A.shape[:-1]
        else:
            rhs = components_of(b, "b")
            require_single_or_double(b.dtype, "b")
            if b.ndim == 0 or 0 in b.shape[-2:][:1]:
                raise ValueError(f"b must have shape (m,) or (..., m, p), not {tuple(b.shape)}")
            rows = b.shape[-2:][:1]
        self.is_vector = b.ndim == 1 or b.shape == rows
        rhs = rhs.unsqueeze(-2) if self.is_vector else rhs
        self.m = m = rows[-1]
        if rhs.ndim < 3 or rhs.shape[-3] != m:
            raise ValueError(
                f"b must have shape (..., {m}) or (..., {m}, p) to suit A, not {tuple(b.shape)}"
            )
        self.batch_shape = torch.broadcast_shapes(rows[:-1], rhs.shape[:-3])
        rhs = flatten_batch(rhs.expand(*self.batch_shape, *rhs.shape[-3:]))
        require_finite(largest_component(rhs), "b")
        self._rhs_scale = scale_of(rhs, (1, 3))
        self.tracked_rhs = rhs / self._rhs_scale
        self.rhs = self.tracked_rhs.detach()

    def require_square(self, matrix: Matrix, name: str, n: int) -> None:
        """A preconditioner is n×n, for the whole batch or for each item."""
        batch = matrix.shape[:-2]
        pairs = zip(reversed(batch), reversed(self.batch_shape), strict=False)
        if (
            matrix.shape[-2:] != (n, n)
            or len(batch) > len(self.batch_shape)
            or any(have not in (1, want) for have, want in pairs)
        ):
            raise ValueError(
                f"{name} must have shape {(*self.batch_shape, n, n)} to suit A, "
                f"not {tuple(matrix.shape)}"
            )

    def dense(self, A: Tensor, name: str) -> tuple[Tensor, Tensor]:
        """A / scale and the scale, for each item, or once if all items share them."""
        a = matrix_components(A, name).detach().to(self.rhs.dtype)
        shared = a.shape[:-3].numel() == 1
        a = a if shared else a.expand(*self.batch_shape, *a.shape[-3:])
        matrices, count = Matrices(QuaternionTensor(a), name), a.shape[:-3].numel()
        return matrices.values[:count], matrices.scale[:count]

    def _as_given(self, columns: Tensor) -> Tensor:
        """``(b, ..., p, 4)`` or ``(b, p)`` in the shape that the caller's b has."""
        shaped = columns.reshape(*self.batch_shape, *columns.shape[1:])
        return shaped.squeeze(-2 if columns.ndim == 4 else -1) if self.is_vector else shaped

    def _map(self, function: Product, name: str, rows: int | None) -> Map:
        """The caller's function on columns. It returns ``rows`` rows, if their number is known."""

        def apply(columns: Tensor) -> Tensor:
            given = QuaternionTensor(self._as_given(columns).clone())  # it may be written into
            found = function(given)
            result = components_of(found, f"the result of {name}").detach()
            axis, expected = len(self.batch_shape), list(given.shape)
            expected[axis] = rows or (found.shape[axis] if found.ndim > axis else 0) or 1
            if list(found.shape) != expected:
                raise ValueError(
                    f"{name} must return shape {tuple(expected)} for {tuple(given.shape)}, "
                    f"not {tuple(found.shape)}"
                )
            is_finite = largest_component(result, (-2, -1)).isfinite().all()
            if not is_finite and columns.isfinite().all():
                raise ValueError(f"{name} gave NaN or Inf for a finite vector")
            return result.reshape(len(columns), expected[axis], *columns.shape[2:]).to(columns)

        return apply

    def tracked(self, A: Any, columns: Tensor, *, adjoint: bool = False) -> Tensor:
        """A or Aᴴ times ``columns``, with the derivative of A in any of its forms."""
        if isinstance(A, Matrix):
            A = A.to(columns.dtype)
            shaped = columns.reshape(*self.batch_shape, *columns.shape[1:])
            product = ((A.mH if adjoint else A) @ QuaternionTensor(shaped)).components
            return product.reshape(len(columns), *product.shape[-3:])
        function = A if callable(A) else A[adjoint]
        product = function(QuaternionTensor(self._as_given(columns).clone())).components
        rows = product.shape[len(self.batch_shape)]
        return product.reshape(len(columns), rows, *columns.shape[2:]).to(columns)

    def is_tracked(self, *matrices: Any) -> bool:
        """Whether a derivative may be asked of b or of these. Any function might have one."""
        given = [A.values() if isinstance(A, SparseMatrix) else A for A in matrices]
        tensors = [A for A in given if isinstance(A, Tensor)]
        has_function = any(callable(A) or _is_pair(A) for A in given)
        return is_tracked(self.tracked_rhs, *tensors) or (has_function and torch.is_grad_enabled())

    def dependence(self, preconditioner: Any, n: int) -> Tensor:
        """A number that depends on all that the preconditioner does."""
        if not (
            isinstance(preconditioner, Matrix)
            or callable(preconditioner)
            or _is_pair(preconditioner)
        ):
            return self.rhs.new_zeros(())
        return self.tracked(preconditioner, random_columns(n, self.rhs)).sum()

    def _products(self, A: SparseMatrix) -> tuple[Product, Product]:
        A = A.detach().to(self.rhs.dtype)
        return A.__matmul__, A.mH.__matmul__

    def square(self, A: Matrix | Product, name: str) -> Scaled:
        """An m×m matrix, or the function that multiplies by it."""
        if isinstance(A, Tensor):
            a, scale = self.dense(A, name)
            return Scaled(functools.partial(_times_few_columns, a), scale)
        product = A.detach().to(self.rhs.dtype).__matmul__ if isinstance(A, SparseMatrix) else A
        apply = self._map(product, name, self.m)
        scale = _apply_to_probe(apply, random_columns(self.m, self.rhs), name)[1]
        return Scaled(lambda v: apply(v) / scale, scale)

    def operator(self, A: Any, name: str, m: int, n: int | None = None) -> tuple[Operator, Tensor]:
        """A / scale with its adjoint, and the scale. A has m rows, and n columns if given."""
        if isinstance(A, Tensor):
            a, scale = self.dense(A, name)
            a_adjoint, sizes = adjoint(a), column_norms(a)[..., None, None]
            dense = Operator(lambda v: multiply(a, v), lambda u: multiply(a_adjoint, u), sizes)
            return dense, scale
        product, adjoint_product = self._products(A) if isinstance(A, SparseMatrix) else A
        u, adjoint_name = random_columns(m, self.rhs), f"the adjoint of {name}"
        v, scale = _apply_to_probe(self._map(adjoint_product, adjoint_name, n), u, adjoint_name)
        forward = self._map(product, name, m)
        backward = self._map(adjoint_product, adjoint_name, v.shape[1])
        # The entries of Aᴴ u are about as large as A's columns.
        sizes = torch.linalg.vector_norm(v, dim=3, keepdim=True)
        scaled = Operator(lambda v: forward(v) / scale, lambda u: backward(u) / scale, sizes)
        if not isinstance(A, SparseMatrix):
            require_adjoint(scaled, random_columns(v.shape[1], self.rhs, stream=1), u, name)
        return scaled, scale

    def fields(self, found: Solution, scale: Tensor) -> tuple[Any, ...]:
        """The fields of a result, from the solution for A / scale."""
        factor = self._rhs_scale / scale
        x = found.x * factor
        # The kernel's figures say nothing of an x that then overflows or vanishes.
        lost, size = (
            largest_component(v, (1, 3))[:, 0, :, 0] for v in (x / factor - found.x, found.x)
        )
        kept = lost <= torch.finfo(x.dtype).eps * size
        figures = found.iterations, found.residual.where(kept, torch.nan), found.converged & kept
        return QuaternionTensor(self._as_given(x)), *map(self._as_given, figures)


def _apply_to_probe(apply: Map, probe: Tensor, name: str) -> tuple[Tensor, Tensor]:
    """The probe's image at size one, and its scale, from a map that keeps the columns apart.

    Each column is solved and scaled on its own, so a map that mixed them would get a wrong x.
    """
    image = apply(probe)
    scale = scale_of(image, (1, 3))
    image = image / scale
    batch, _, p, _ = probe.shape
    odd = torch.arange(batch * p, device=probe.device).view(batch, p) % 2
    factors = (1 + odd + 2 * (4 * uniform(batch, p, probe)).floor()).exp2()[:, None, :, None]
    change = apply(probe * factors) / scale / factors - image
    if (largest_component(change) > torch.finfo(probe.dtype).eps ** 0.5).any():
        raise ValueError(
            f"{name} must be linear, and act on each column and each item of a batch alone; "
            "for a map of whole images, flatten b and reshape inside the function"
        )
    return image, scale


def require_adjoint(a: Operator, x: Tensor, y: Tensor, name: str) -> None:
    """⟨A x, y⟩ must be ⟨x, Aᴴ y⟩. A wrong adjoint would make LSQR stop at a wrong x."""
    mismatch = tolerance = x.new_zeros(())
    for sign, apply, given, other in ((1, a.forward, x, y), (-1, a.backward, y, x)):
        image, rounding = with_rounding(apply, given)
        mismatch = mismatch + sign * (image * other).sum((1, 3))
        tolerance = tolerance + unscaled_norm(rounding * other, (1, 3))
    if (mismatch.abs() > 32 * tolerance).any():
        raise ValueError(
            f"the second function of {name} isn't the adjoint of the first: it must multiply by "
            "the conjugate transpose, with the same normalization"
        )
