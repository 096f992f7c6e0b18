"""Adaptive block DEIM on the truncated QSVD."""

from torch import Tensor

from ..._arguments import integer, nonnegative
from ..._kernels.algebra.matrices import adjoint
from ..._kernels.factor.spectral import band_svd
from ..._kernels.select.deim import adaptive_block_deim
from ..._kernels.select.tall_maxvol import DEFAULT_EPS
from ..registry import method


@method("block_deim")
def choose(
    a: Tensor, rank: int, *, block_size: int = 5, rho: float = 0.95, eps: float = DEFAULT_EPS
) -> tuple[Tensor, Tensor]:
    if nonnegative(rho, "rho") > 1:
        raise ValueError(f"rho must be from 0 to 1, not {rho}")
    options = integer(block_size, "block_size", 1), rho, nonnegative(eps, "eps")
    u, _, vh = band_svd(a, False)
    rows = adaptive_block_deim(u[:, :, :rank], *options)
    return rows, adaptive_block_deim(adjoint(vh[:, :rank]), *options)
