"""``SparseMatrix``: a quaternion matrix that stores its entries alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arguments import integer, require_single_or_double
from .._kernels.algebra.matrices import adjoint
from .._tensor import QuaternionTensor
from .._tensor.dispatch import name_of
from .._tensor.foreign import as_tensor, require_dense
from .._tensor.operands import promote
from .sparse_product import Pattern, sparse_adjoint, sparse_product


def _components(values: Any, name: str) -> Tensor:
    """Plain numbers are real or complex quaternions, and integers take the default dtype."""
    require_dense(values, name)
    if not isinstance(values, Tensor):
        raise TypeError(
            f"{name} must be a QuaternionTensor or a tensor, not {type(values).__name__}; "
            "convert it with torchquat.as_quaternion"
        )
    if not (values.is_floating_point() or values.is_complex()):
        values = values.to(torch.get_default_dtype())
    (components,) = promote(values)
    require_single_or_double(components.dtype, name)
    return components


def _checked_indices(indices: Any, shape: tuple[int, int], values: Tensor) -> Tensor:
    if isinstance(indices, (tuple, list)) and indices:
        parts = [as_tensor(part, "indices", values.device) for part in indices]
        if len({part.shape for part in parts}) > 1:
            raise ValueError("indices must hold as many rows as columns")
        indices = torch.stack(parts)
    indices = as_tensor(indices, "indices", values.device)
    if values.ndim != 2 or indices.shape != (2, len(values)):
        raise ValueError(
            "indices and values must have shapes (2, count) and (count,), not "
            f"{tuple(indices.shape)} and {tuple(values.shape[:-1])}; "
            "wrap components (count, 4) in torchquat.QuaternionTensor"
        )
    inexact = indices.is_floating_point() or indices.is_complex()
    if indices.numel() and (inexact or indices.dtype == torch.bool):
        raise TypeError(f"indices must hold integers, not {indices.dtype}")
    indices = indices.long()
    for name, places, size in zip(("row", "column"), indices, shape, strict=True):
        outside = places[(places < 0) | (places >= size)]
        if len(outside):
            raise ValueError(f"indices holds {name} {int(outside[0])}, but the shape is {shape}")
    return indices


class SparseMatrix:
    """A sparse quaternion matrix, for products and for the solvers ``gmres`` and ``lsqr``.

    The operator ``@`` multiplies it by a dense vector, matrix or batch on either side, and returns
    a ``QuaternionTensor``.

    Args:
        indices: The row and the column of each entry, ``(2, count)``.
        values: The entries ``(count,)``. Values at the same position are added. They are copied,
            and gradients flow back to them.
        shape: The size ``(m, n)`` of the matrix.

    >>> i, j = tq.QuaternionTensor(torch.tensor([[0.0, 1, 0, 0], [0, 0, 1, 0]]))
    >>> A = tq.SparseMatrix([[0, 1], [1, 0]], torch.stack((i, j)), (2, 2))
    >>> A @ torch.stack((i, j))
    quaternion([0+0i+0j+1k, 0+0i+0j-1k])
    """

    __array_ufunc__ = None  # or NumPy would take it for one element of an array
    _pattern: Pattern
    _values: Tensor

    def __init__(self, indices: Any, values: Tensor, shape: Sequence[int]) -> None:
        if not isinstance(shape, Sequence) or len(shape) != 2:
            raise ValueError(f"shape must be (m, n), not {shape!r}")
        m, n = (integer(side, "each side of shape", 0) for side in shape)
        components = _components(values, "values")
        rows, columns = _checked_indices(indices, (m, n), components)
        if m * n >= 2**63:
            raise ValueError(f"shape {(m, n)} has more places than int64 can count")
        places, slots = torch.unique(rows * n + columns, return_inverse=True)
        self._pattern = Pattern(torch.stack((places // n, places % n)), (m, n))
        self._values = components.new_zeros(len(places), 4).index_add(0, slots, components)

    @classmethod
    def _of(cls, pattern: Pattern, values: Tensor) -> "SparseMatrix":
        matrix = object.__new__(cls)
        matrix._pattern, matrix._values = pattern, values
        return matrix

    @classmethod
    def from_dense(cls, A: Tensor) -> "SparseMatrix":
        """Build a sparse matrix from the nonzero entries of a dense matrix ``(m, n)``.

        >>> tq.SparseMatrix.from_dense(tq.eye(3))
        SparseMatrix(shape=(3, 3), entries=3, dtype=torch.float32, device='cpu')
        """
        components = _components(A, "A")
        if A.ndim != 2:
            raise ValueError(f"A must have shape (m, n), not {tuple(A.shape)}")
        rows, columns = indices = (components != 0).any(-1).nonzero().T
        return cls(indices, QuaternionTensor(components[rows, columns]), A.shape)

    @classmethod
    def from_scipy(
        cls, w: Any = None, x: Any = None, y: Any = None, z: Any = None
    ) -> "SparseMatrix":
        """Build the matrix w + x i + y j + z k from SciPy sparse matrices of any format.

        A part that is None counts as zero. The parts must be real, except that ``w`` may be complex
        if it is the only one. The dtype is float32 if all parts are single precision, and float64
        otherwise. The matrix is on torch's default device.

        >>> import scipy.sparse
        >>> tq.SparseMatrix.from_scipy(y=2 * scipy.sparse.eye(1)).to_dense()
        quaternion([[0+0i+2j+0k]], dtype=torch.float64)
        """
        given = {unit: part for unit, part in enumerate((w, x, y, z)) if part is not None}
        if not given or not all(hasattr(part, "tocoo") for part in given.values()):
            found = ", ".join(type(part).__name__ for part in given.values()) or "nothing"
            raise TypeError(f"from_scipy takes one to four of SciPy's sparse matrices, not {found}")
        shapes = sorted({part.shape for part in given.values()})
        if len(shapes) > 1 or len(shapes[0]) != 2:
            raise ValueError(f"the parts must be matrices of one shape, not {shapes}")
        if set(given) != {0} and any(part.dtype.kind == "c" for part in given.values()):
            raise TypeError("the parts must be real, unless w is the only one")
        single = all(part.dtype.name in ("float32", "complex64") for part in given.values())
        indices, values = [], []
        for unit, part in given.items():
            entries = part.tocoo()
            indices.append(torch.from_numpy(np.stack((entries.row, entries.col))))
            double = complex if part.dtype.kind == "c" else float
            data = entries.data.astype(part.dtype if single else double)
            values.append(_components(torch.from_numpy(data), "the parts").roll(unit, -1))
        matrix = cls(torch.cat(indices, 1), QuaternionTensor(torch.cat(values)), shapes[0])
        return matrix.to(torch.get_default_device())

    @property
    def shape(self) -> torch.Size:
        """The size ``(m, n)`` of the matrix."""
        return torch.Size(self._pattern.shape)

    @property
    def dtype(self) -> torch.dtype:
        """The real dtype of the components, float32 or float64."""
        return self._values.dtype

    @property
    def device(self) -> torch.device:
        """The device that holds the matrix."""
        return self._values.device

    @property
    def mH(self) -> "SparseMatrix":
        """The conjugate transpose. Each access copies the values, so keep it if you reuse it."""
        return self._of(*sparse_adjoint(self._pattern, self._values))

    def indices(self) -> Tensor:
        """Return a copy of the entries' positions ``(2, count)``, distinct and sorted by row."""
        return self._pattern.indices.clone()

    def values(self) -> QuaternionTensor:
        """Return a view of the entries ``(count,)``, in the order of ``indices()``."""
        return QuaternionTensor(self._values)

    def to_dense(self) -> QuaternionTensor:
        """Return the matrix as a dense ``QuaternionTensor`` ``(m, n)``."""
        zeros = self._values.new_zeros(*self.shape, 4)
        return QuaternionTensor(zeros.index_put(tuple(self._pattern.indices), self._values))

    def to(self, *args: Any, **kwargs: Any) -> "SparseMatrix":
        """Return the matrix on another device or in another dtype, as ``Tensor.to`` does."""
        values = _components(self.values().to(*args, **kwargs), "a SparseMatrix")
        if values.device == self.device:
            return self._of(self._pattern, values)
        return self._of(
            Pattern(self._pattern.indices.to(values.device), self._pattern.shape), values
        )

    def detach(self) -> "SparseMatrix":
        """Return a matrix that shares this one's memory, and is detached from autograd."""
        return self._of(self._pattern, self._values.detach())

    def _operands(self, other: Tensor, *, on_left: bool) -> list[Tensor]:
        inner = other.shape[-1:] if on_left or other.ndim < 2 else other.shape[-2:-1]
        if inner != (self.shape[0 if on_left else 1],):
            shapes = tuple(self.shape), tuple(other.shape)
            left, right = shapes[::-1] if on_left else shapes
            raise ValueError(f"shapes {left} and {right} can't be multiplied")
        if other.layout != torch.strided:
            raise TypeError("a SparseMatrix multiplies dense tensors only; use .to_dense()")
        return promote(self.values(), other)

    def __matmul__(self, other: Tensor) -> QuaternionTensor:
        if not isinstance(other, Tensor):
            return NotImplemented
        values, x = self._operands(other, on_left=False)
        if other.ndim == 1:
            return QuaternionTensor(sparse_product(self._pattern, values, x[:, None])[:, 0])
        return QuaternionTensor(sparse_product(self._pattern, values, x))

    def __rmatmul__(self, other: Tensor) -> QuaternionTensor:
        if not isinstance(other, Tensor):
            return NotImplemented
        values, x = self._operands(other, on_left=True)
        # X A = (Aᴴ Xᴴ)ᴴ; with a plain transpose the factors' order would be wrong.
        columns = adjoint(x[None] if other.ndim == 1 else x)
        product = adjoint(sparse_product(*sparse_adjoint(self._pattern, values), columns))
        return QuaternionTensor(product[0] if other.ndim == 1 else product)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Refuse torch's functions with advice. After ``X @ A`` is refused, Python asks A."""
        require_dense(object.__new__(cls), f"an argument of {name_of(func)}")

    def __repr__(self) -> str:
        return (
            f"SparseMatrix(shape={self._pattern.shape}, entries={len(self._values)}, "
            f"dtype={self.dtype}, device='{self.device}')"
        )

    def __reduce__(self) -> Any:
        return SparseMatrix, (self._pattern.indices, self.values(), self._pattern.shape)
