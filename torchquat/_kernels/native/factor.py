"""QR, the reductions behind SVD and eigh, and orthonormal bases."""

from torch import Tensor

from ..runtime.operators import flatten_batch
from .library import call, kernel
from .memory import empty, flags


@kernel
def householder_qr(a: Tensor, q_columns: int) -> tuple[Tensor, Tensor]:
    *batch, m, n, _ = a.shape
    q, r = empty(a, *batch, m, q_columns, 4), empty(a, *batch, min(m, n), n, 4)
    call("householder_qr", flatten_batch(a), flatten_batch(q), flatten_batch(r))
    return q, r


@kernel
def bidiagonal_form(a: Tensor, full: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    batch, m, n, _ = a.shape
    short, long = sorted((m, n))
    left, right = (
        empty(a, batch, long if full else short, long, 4),
        empty(a, batch, short, short, 4),
    )
    band, scale = empty(a, batch, short, short), a.new_empty(batch, 1)
    call("bidiagonal_form", a, m < n, left, band, scale, right)
    return left, band, scale, right


@kernel
def tridiagonal_form(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    band, scale, rows = empty(a, *a.shape[:3]), a.new_empty(a.shape[0], 1), empty(a, *a.shape)
    call("tridiagonal_form", a, band, scale, rows)
    return band, scale, rows


def _basis(a: Tensor, companion: Tensor, damped: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    q, t = empty(a, *a.shape), empty(a, *a.shape[:-2], a.shape[-3], 4)
    solved, is_deficient = empty(a, *companion.shape), flags(flatten_batch(a))
    call("row_basis", *map(flatten_batch, (a, companion, q, t, solved)), damped, is_deficient)
    return q, t, is_deficient.view(a.shape[:-3]), solved


@kernel
def orthonormalize_rows(a: Tensor) -> tuple[Tensor, Tensor]:
    return _basis(a, a[..., :0, :], False)[:2]


@kernel
def damped_basis(a: Tensor, companion: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    return _basis(a, companion, True)
