"""Whether some rows of a matrix can rebuild all the others."""

import torch
from torch import Tensor

from ..algebra.matrices import adjoint
from ..algebra.scaling import divide_or_zero, scale_of
from ..factor.spectral import band_svd
from .passes import ScaledMatrix, scaled_row_norms


def rebuilding_error(matrix: ScaledMatrix, rows: Tensor, rank: int) -> float:
    """The largest error of a row that is rebuilt from ``rows``, beside the longest row.

    The error has two parts: what lies outside the ``rank`` leading directions of the selected rows,
    and the rounding that its coefficients magnify. The lengths of the selected rows don't matter.
    """
    selected = matrix.part(rows).entries().double()
    longest = scaled_row_norms(*matrix).max()
    if rank == 0:
        return float(longest > 0)
    k, eps = selected.shape[2], torch.finfo(matrix.a.dtype).eps
    _, values, vh = band_svd(selected / scale_of(selected, (2, 3)), len(rows) < k)
    lost = values.new_ones(k)
    lost[:rank] = (eps * values[0, 0] / values[0, :rank]).clamp_max(1)
    errors = matrix.times(adjoint(vh) * lost[:, None])[0]
    return float(divide_or_zero(errors.max(), longest).sqrt())
