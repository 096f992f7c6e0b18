"""A CUR approximation as the user holds it."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .._kernels.skeleton.cores import Skeleton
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


def result_fields(
    matrices: Matrices, parts: Skeleton, c: Tensor, u: Tensor, r: Tensor, rows: Tensor, cols: Tensor
) -> dict[str, Any]:
    """``parts`` and U are those of the scaled matrices, and C and R are the user's own."""
    return {
        "C": matrices.quaternions(c),
        "U": matrices.quaternions(u / matrices.scale),
        "R": matrices.quaternions(r),
        "rows": matrices.restore(rows),
        "cols": matrices.restore(cols),
        "_left": matrices.quaternions(parts.left),
        "_right": matrices.quaternions(parts.right * matrices.scale),
    }
