"""The core U that is stored. It is fitted to pixels of size one, and then given their units."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._kernels.algebra.gemm import multiply_ABh
from .._kernels.algebra.matrices import identity, row_strips
from .._kernels.algebra.scaling import unscaled_norm
from .._kernels.skeleton.cores import cross_skeleton, projection_skeleton
from .pixels import quaternions

# The norm up to which products in float32 stay well within one level of 8-bit pixels.
_LARGEST_FLOAT32_CORE = 2**11
_FLOAT32_OCTAVES = 60  # of the units, within which such a core neither overflows nor vanishes
# Rounding U moves C U R by eps times the condition number of C, and damping moves it by the
# damping. So about √eps is best. The rounding of any narrower pixels does the same by itself.
_DAMPING = 2**-28


def fitted_core(pixels: Tensor, c: Tensor, r: Tensor, rows: Tensor, core: str) -> Tensor:
    """U in float64, for pixels ``(b, H, W, C)`` whose columns and rows are these."""
    (count, height, width, _), k, kept = pixels.shape, c.shape[2], r.shape[1]
    c, r = quaternions(c), quaternions(r)
    if pixels.dtype == torch.float64:  # Tikhonov's damping, as more rows of C and columns of R
        damping = _DAMPING * unscaled_norm(c, keepdim=True) / k**0.5
        c = torch.cat((c, damping * identity(k, k, c)), 1)
        if core == "cross":
            added = torch.arange(height, height + k, device=rows.device).expand(count, k)
            rows, r = torch.cat((rows, added), 1), F.pad(r, (0, 0, 0, 0, 0, k))
        else:
            r = torch.cat((r, damping * identity(kept, kept, r)), 2)
    if core == "cross":
        return cross_skeleton(c, r, rows).core()[:, :, :kept]

    def a_times_qh(q: Tensor) -> Tensor:
        strips = (quaternions(pixels[:, strip]) for strip in row_strips(height, width))
        product = torch.cat([multiply_ABh(strip, q[:, :, :width]) for strip in strips], 1)
        return F.pad(product, (0, 0, 0, 0, 0, c.shape[1] - height))

    return projection_skeleton(c, r, a_times_qh).core()


def suits_float32(size: Tensor, units: Tensor) -> Tensor:
    """Where a core of this norm, for pixels in these units, can be multiplied in float32."""
    is_moderate = units.flatten().log2().abs() <= _FLOAT32_OCTAVES
    return (size <= _LARGEST_FLOAT32_CORE) & is_moderate & (units.dtype != torch.float64)


def in_units(u: Tensor, units: Tensor) -> Tensor:
    if not (u := u / units).isfinite().all():
        raise ValueError("the image's values are so small that its core overflows; scale it up")
    return u
