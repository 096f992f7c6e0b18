"""The CUR layer, and the selection of the least residual."""

from typing import Any

from torch import Tensor

from ..._kernels.runtime.operators import flatten_batch
from ..._kernels.select.greedy_maxvol import DEFAULT_SWEEPS
from ..._kernels.select.residual import DEFAULT_ROUNDS
from ..._kernels.select.tall_maxvol import DEFAULT_EPS
from ..._kernels.skeleton.images import kept_heights
from .library import call, kernel
from .memory import empty, flags
from .selection import index_pair


def _as_matrices(planes: Tensor) -> Tensor:
    """``(b, H, W, c)``, a view."""
    return flatten_batch(planes).permute(0, 2, 3, 1)


@kernel
def least_residual(a: Tensor, rank: int, rounds: int) -> tuple[Tensor, Tensor]:
    found = index_pair(a, rank)
    call("residual_indices", a, rounds, *found)
    return found


@kernel
def select_in_images(
    planes: Tensor, scale: Tensor, rank: int, method: str, swaps: int | None
) -> Any:
    rows, cols = index_pair(planes, rank)
    common = _as_matrices(planes), flatten_batch(scale), rows.view(-1, rank), cols.view(-1, rank)
    if method == "maxvol":
        steps = -1 if swaps is None else swaps
        call("maxvol_in_images", *common, DEFAULT_EPS, 2 * DEFAULT_SWEEPS, steps)
    elif method == "residual":
        call("residual_in_images", *common, DEFAULT_ROUNDS)
    else:
        return NotImplemented
    return rows, cols


@kernel
def approximate(
    planes: Tensor, scale: Tensor, rows: Tensor, cols: Tensor, core: str, keep: bool
) -> tuple[Tensor, Tensor, Tensor]:
    batch, k = rows.shape
    output, unchanged = empty(planes, *planes.shape), flags(planes)
    kept = empty(planes, batch, sum(kept_heights(planes, k, core)) if keep else 0, k, 4)
    given = _as_matrices(planes), scale, rows, cols, core == "cross"
    call("approximate", *given, kept, unchanged, _as_matrices(output))
    return output, kept, unchanged


@kernel
def approximation_gradient(
    grad: Tensor,
    planes: Tensor,
    scale: Tensor,
    rows: Tensor,
    cols: Tensor,
    core: str,
    kept: Tensor,
    unchanged: Tensor,
) -> Tensor:
    result = empty(planes, *planes.shape)
    grad = grad if grad.stride(3) == 1 else empty(grad, *grad.shape).copy_(grad)
    given = _as_matrices(planes), scale, rows, cols, core == "cross"
    call(
        "approximation_gradient", _as_matrices(grad), *given, kept, unchanged, _as_matrices(result)
    )
    return result
