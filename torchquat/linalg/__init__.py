"""Linear algebra for quaternion matrices: factorizations, solvers, norms and eigenvalues.

A matrix is a ``QuaternionTensor`` of shape ``(..., m, n)``, in float32 or float64, where ``...``
stands for any batch dimensions. Aᴴ is the conjugate transpose of A. A matrix is *Hermitian* if
Aᴴ = A, and *unitary* if Aᴴ is its inverse. The *modulus* of a quaternion is its length, and a
*plain* tensor is an ordinary real or complex one.

A function that torch also has keeps torch's arguments and result fields, and you can call it
either way: ``torch.linalg.svd(A)`` calls ``torchquat.linalg.svd(A)``. The other functions exist
only here.
"""

from torch.linalg import LinAlgError

from . import _reflectors  # noqa: F401  (fills the table)
from ._eigen import Hessenberg, Schur, eig, eigvals, hessenberg, schur
from ._factorizations import PivotedQR, cholesky, cholesky_ex, lu, lu_factor, qr, qr_pivoted
from ._iterative import NewtonSchulzResult, newton_schulz_pinv, svd_lowrank
from ._matrix_functions import matrix_exp, matrix_power
from ._norms import cond, matrix_norm, norm, vector_norm
from ._products import matmul, multi_dot, vecdot
from ._pseudoinverse import lstsq, matrix_rank, null_space, pinv
from ._solve import (
    cholesky_inverse,
    cholesky_solve,
    inv,
    inv_ex,
    lu_solve,
    solve,
    solve_ex,
    solve_triangular,
)
from ._spectral import eigh, eigvalsh, svd, svdvals
from ._updates import (
    inv_replace_column,
    inv_replace_row,
    pinv_append_row,
    sherman_morrison,
    woodbury,
)
from ._volume import det, log_volume, slogdet, study_det, volume

__all__ = [
    "Hessenberg",
    "LinAlgError",
    "NewtonSchulzResult",
    "PivotedQR",
    "Schur",
    "cholesky",
    "cholesky_ex",
    "cholesky_inverse",
    "cholesky_solve",
    "cond",
    "det",
    "eig",
    "eigh",
    "eigvals",
    "eigvalsh",
    "hessenberg",
    "inv",
    "inv_ex",
    "inv_replace_column",
    "inv_replace_row",
    "log_volume",
    "lstsq",
    "lu",
    "lu_factor",
    "lu_solve",
    "matmul",
    "matrix_exp",
    "matrix_norm",
    "matrix_power",
    "matrix_rank",
    "multi_dot",
    "newton_schulz_pinv",
    "norm",
    "null_space",
    "pinv",
    "pinv_append_row",
    "qr",
    "qr_pivoted",
    "schur",
    "sherman_morrison",
    "slogdet",
    "solve",
    "solve_ex",
    "solve_triangular",
    "study_det",
    "svd",
    "svd_lowrank",
    "svdvals",
    "vecdot",
    "vector_norm",
    "volume",
    "woodbury",
]
