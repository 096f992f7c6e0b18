"""What keeps saved files working: the paths of classes and functions, and the names of operators.

New files name everything by its public path. Earlier releases wrote private paths, and operators
that have since been renamed. ``tests/fixtures`` has files from each release, so a move or a rename
that is missing here fails a test.
"""

import inspect
import sys
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ._compression.restoring import crops_from_factors, images_from_factors, picture_from_factors
from ._kernels.algebra.product import matrix_product
from ._kernels.algebra.scaling import norm, scale_of
from ._kernels.factor.bases import cholesky_basis
from ._kernels.runtime.operators import operator
from ._results import Result
from ._selection.images import select_with_fixed_steps
from ._solvers.sparse import SparseMatrix
from .linalg._eigenvectors import eigenvectors_of_triangle

# For each public module, the private paths that releases wrote for its names. A class that
# ``weights_only=True`` may load is always listed; anything else only once it has moved.
_OLD_PATHS = {
    "torchquat": {
        "_completion.inpainting": ["inpaint"],
        "_completion.low_rank": ["CompletionResult", "complete"],
        "_cur.cross": ["CrossResult"],
        "_cur.result": ["CURResult"],
        "_cur.tensor_cur": ["TensorCURResult"],
        "_least_squares.gmres": ["GMRESResult", "gmres"],
        "_least_squares.preconditioning": ["Preconditioner", "preconditioner"],
        "_least_squares.solver": ["LSQRResult", "lsqr"],
        "_selection.results": [
            "GreedyMaxVolResult",
            "MaxVolResult",
            "RectMaxVolResult",
            "Selection",
        ],
    },
    "torchquat.io": {
        "io._bvh": ["Clip"],
        "io._compressed": ["CompressedImage"],
        "io._image_writing": ["write_image"],
        "io._images": ["read_image", "write_image"],
    },
    "torchquat.linalg": {
        "linalg._eigen": ["Hessenberg", "Schur"],
        "linalg._factorizations": ["PivotedQR"],
        "linalg._iterative": ["NewtonSchulzResult"],
        "linalg._spectral": ["eigvals"],
    },
    "torchquat.motion": {"motion._keyframes": ["Keyframes"], "motion._skeletons": ["major_joints"]},
    "torchquat.nn": {"nn._layers": ["Componentwise", "Conv2d", "Linear"]},
}


def _allow_loading(value: Any, path: str) -> None:
    """Let ``torch.load(weights_only=True)`` build a class that holds nothing but data."""
    if isinstance(value, type) and issubclass(value, (Result, SparseMatrix, Tensor, tuple)):
        torch.serialization.add_safe_globals([(value, path)])


def _set_module(value: Any, module: str) -> None:
    """Methods follow their class, or doctest would skip their examples."""
    value = getattr(value, "__func__", value)
    is_definition = inspect.isclass(value) or inspect.isfunction(value)
    if is_definition and value.__module__.startswith("torchquat."):
        value.__module__ = module
        for member in vars(value).values() if inspect.isclass(value) else ():
            _set_module(member, module)


def _old_module(path: str) -> ModuleType:
    """The module at ``path``. One that no longer exists is made anew, empty."""
    if path not in sys.modules:
        _old_module(path.rpartition(".")[0])
        sys.modules[path] = ModuleType(path)
    return sys.modules[path]


def register_saved_names() -> None:
    """To be called once the public modules are complete."""
    for public in (*_OLD_PATHS, "torchquat.distributed"):
        module = sys.modules[public]
        for name in module.__all__:
            _set_module(getattr(module, name), public)
            _allow_loading(getattr(module, name), f"{public}.{name}")
        for private, names in _OLD_PATHS.get(public, {}).items():
            for name in names:
                setattr(_old_module(f"torchquat.{private}"), name, getattr(module, name))
                _allow_loading(getattr(module, name), f"torchquat.{private}.{name}")


# Operators that only exported programs still call. The new ones take fake tensors too.


def _old_operator(function: Any) -> None:
    operator(function)(function)


@_old_operator
def orthonormalize_rows_softly(a: Tensor) -> tuple[Tensor, Tensor]:
    return cholesky_basis(a)[:2]


@_old_operator
def soft_basis(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return cholesky_basis(a)


@_old_operator
def product(x: Tensor, y: Tensor, form: str, planes: int) -> Tensor:
    return matrix_product(x, y, {"LQ": "AB", "AQh": "ABh", "LhA": "AhB"}[form], planes)


@_old_operator
def select_blindly(
    planes: Tensor, scale: Tensor, rank: int, method: str, swaps: int
) -> tuple[Tensor, Tensor]:
    return select_with_fixed_steps(planes, scale, rank, method, swaps)


@_old_operator
def restore_picture(c: Tensor, u: Tensor, r: Tensor) -> Tensor:
    return picture_from_factors(c, u, r, None)


@_old_operator
def restore_images(c: Tensor, u: Tensor, r: Tensor) -> Tensor:
    return images_from_factors(c, u, r, None)


@_old_operator
def restore_crops(
    c: Tensor,
    u: Tensor,
    r: Tensor,
    boxes: Tensor,
    flips: Tensor,
    height: int,
    width: int,
    rounds: bool,
) -> Tensor:
    return crops_from_factors(c, u, r, None, boxes, flips, height, width, rounds)


@_old_operator
def triangular_eigenvectors(t: Tensor) -> Tensor:
    t = t / scale_of(t)
    return eigenvectors_of_triangle(
        t, torch.finfo(t.dtype).eps * norm(t)[..., 0, 0].expand(t.shape[:-2])
    )
