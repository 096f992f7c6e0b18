"""Quaternion linear algebra, MaxVol selection and differentiable CUR for PyTorch."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import _backends, distributed, fft, io, linalg, metrics, motion, nn  # noqa: F401
from ._compatibility import register_saved_names as _register_saved_names
from ._compression import compress, decompress
from ._cur.cross import CrossResult, cross
from ._cur.decomposition import cur
from ._cur.result import CURResult
from ._cur.tensor_cur import TensorCURResult, tensor_cur
from ._inpainting.inpaint import inpaint
from ._kernels.runtime.backends import backend
from ._selection.results import GreedyMaxVolResult, MaxVolResult, RectMaxVolResult, Selection
from ._selection.select import block_deim, select
from ._selection.square import gmva, greedy_maxvol
from ._selection.tall import maxvol, rect_maxvol
from ._solvers.completion import CompletionResult, complete
from ._solvers.gmres import GMRESResult, gmres
from ._solvers.lsqr import LSQRResult, lsqr
from ._solvers.preconditioning import Preconditioner, preconditioner
from ._solvers.sparse import SparseMatrix
from ._tensor import QuaternionTensor
from ._tensor.conversions import (
    as_quaternion,
    from_complex,
    from_numpy,
    from_rgb,
    from_vectors,
    to_complex,
    to_rgb,
)
from ._tensor.factories import eye, randn, zeros
from ._version import __version__

if TYPE_CHECKING:
    from . import transforms as transforms

__all__ = [
    "CURResult",
    "CompletionResult",
    "CrossResult",
    "GMRESResult",
    "GreedyMaxVolResult",
    "LSQRResult",
    "MaxVolResult",
    "Preconditioner",
    "QuaternionTensor",
    "RectMaxVolResult",
    "Selection",
    "SparseMatrix",
    "TensorCURResult",
    "__version__",
    "as_quaternion",
    "backend",
    "block_deim",
    "complete",
    "compress",
    "cross",
    "cur",
    "decompress",
    "distributed",
    "eye",
    "fft",
    "from_complex",
    "from_numpy",
    "from_rgb",
    "from_vectors",
    "gmres",
    "gmva",
    "greedy_maxvol",
    "inpaint",
    "io",
    "linalg",
    "lsqr",
    "maxvol",
    "metrics",
    "motion",
    "nn",
    "preconditioner",
    "randn",
    "rect_maxvol",
    "select",
    "tensor_cur",
    "to_complex",
    "to_rgb",
    "zeros",
]

_register_saved_names()


def __getattr__(name: str) -> ModuleType:
    if name == "transforms":  # on first use, since it imports torchvision
        return importlib.import_module(f"{__name__}.transforms")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
