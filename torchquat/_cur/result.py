"""A CUR approximation as the user holds it."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._kernels.algebra.matrices import adjoint, real_diagonal_matrix
from .._kernels.algebra.product import matmul, matmul_ABh, matmul_AhB
from .._kernels.algebra.scaling import norm, unscaled_norm
from .._kernels.factor.pivoting import column_norms, row_norms
from .._kernels.skeleton.cores import RowSpace, Skeleton
from .._results import Result
from .._selection.inputs import Matrices
from .._tensor import QuaternionTensor

CORES = ("projection", "cross")


@dataclass(frozen=True)
class CURResult(Result):
    """The result of ``cur``: an approximation A ≈ C U R from k columns and r rows of A.

    Attributes:
        C: The selected columns ``A[:, cols]``, of shape ``(..., m, k)``.
        U: The core, which joins the columns and the rows, ``(..., k, r)``. Where C or R is very
            ill-conditioned it is damped, so that ``C @ U @ R`` keeps about half of the digits.
        R: The selected rows ``A[rows]``, of shape ``(..., r, n)``.
        rows: The indices of the selected rows, int64 ``(..., r)``.
        cols: The indices of the selected columns, int64 ``(..., k)``.

    >>> result = tq.cur(tq.randn(30, 20), 5)
    >>> result.C.shape, result.reconstruct(rows=slice(3)).shape
    (torch.Size([30, 5]), torch.Size([3, 20]))
    """

    C: QuaternionTensor
    U: QuaternionTensor
    R: QuaternionTensor
    rows: Tensor
    cols: Tensor
    _left: QuaternionTensor = field(repr=False)
    _right: QuaternionTensor = field(repr=False)
    # Zero, but with A's derivative in the items whose rank is below k. None if there are none.
    _identity: QuaternionTensor | None = field(default=None, repr=False, kw_only=True)

    def reconstruct(self, *, rows: Any = slice(None), cols: Any = slice(None)) -> QuaternionTensor:
        """Compute the approximation C U R, of shape ``(..., m, n)``, or a block of it.

        This is more accurate than ``C @ U @ R``, because U is often ill-conditioned.

        Args:
            rows: The rows to compute, as a slice or 1-D indices. The default is all of them.
            cols: The columns to compute, in the same form.
        """
        block: Any = self._left[..., rows, :] @ self._right[..., cols]
        return block if self._identity is None else block + self._identity[..., rows, :][..., cols]


def _damped_space(x: Tensor) -> tuple[Tensor, Tensor]:
    """Q and T with Xᴴ (X Xᴴ + D²)⁻¹ = Qᴴ T, where D is √eps of the norm of each row."""
    sizes = norm(x, (2, 3))
    sizes = torch.where(sizes > 0, sizes, 1.0)
    damping = real_diagonal_matrix(
        torch.full_like(sizes[..., 0, 0], torch.finfo(x.dtype).eps ** 0.5)
    )
    space = RowSpace(torch.cat((x / sizes, damping), 2))
    return space.q[:, :, : x.shape[2]], space.times_inverse_gram(space.t) / sizes.transpose(1, 2)


def _usable_core(parts: Skeleton, c: Tensor, r: Tensor) -> Tensor:
    """A U for which the product C U R keeps half of the digits.

    The exact one may be so large that its rounding outweighs what its weakest directions add.
    """
    u = parts.core()
    columns, rows = column_norms(c.detach()), row_norms(r.detach())
    terms = unscaled_norm(u.detach() * columns[..., None, None] * rows[:, None, :, None])
    size = unscaled_norm(parts.left.detach() * row_norms(parts.right.detach())[:, None, :, None])
    is_too_large = terms * torch.finfo(u.dtype).eps ** 0.5 > size
    if not is_too_large.any():
        return u
    (qc, tc), (qr, tr) = _damped_space(adjoint(c)), _damped_space(r)
    middle = matmul(matmul(qc, parts.left), matmul_ABh(parts.right, qr))
    return torch.where(is_too_large[:, None, None, None], matmul(matmul_AhB(tc, middle), tr), u)


def result_fields(
    matrices: Matrices, parts: Skeleton, c: Tensor, r: Tensor, rows: Tensor, cols: Tensor
) -> dict[str, Any]:
    """The fields of a result, from the skeleton of the scaled matrices and the unscaled C and R."""
    u = _usable_core(parts, c / matrices.scale, r / matrices.scale)
    return {
        "C": matrices.quaternions(c),
        "U": matrices.quaternions(u / matrices.scale),
        "R": matrices.quaternions(r),
        "rows": matrices.restore(rows),
        "cols": matrices.restore(cols),
        "_left": matrices.quaternions(parts.left),
        "_right": matrices.quaternions(parts.right * matrices.scale),
    }
