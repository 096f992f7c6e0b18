"""Both passes of the CUR layer."""

from torch import Tensor

from ..._kernels.runtime.operators import flatten_batch
from ..._kernels.skeleton.images import kept_heights
from .library import call, kernel
from .memory import empty, flags


def _as_matrices(planes: Tensor) -> Tensor:
    """``(b, H, W, c)``, a view."""
    return flatten_batch(planes).permute(0, 2, 3, 1)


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
