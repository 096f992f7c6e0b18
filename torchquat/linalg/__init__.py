"""Quaternion linear algebra on ``(..., m, n)`` matrices, in float32 and float64.

``torchquat.linalg.f(A)`` is what ``torch.linalg.f(A)`` calls for a ``QuaternionTensor``, with
torch's arguments and result fields. Functions that torch has no name for are only here.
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
