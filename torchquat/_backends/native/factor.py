"""QR, LU, SVD, eigh, Schur forms and orthonormal bases."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._kernels.runtime.operators import flatten_batch
from .library import as_batch, as_rows, call, is_bundled, kernel
from .memory import empty, flags, integers


@kernel
def householder_qr(a: Tensor, q_columns: int) -> tuple[Tensor, Tensor]:
    *batch, m, n, _ = a.shape
    q, r = empty(a, *batch, m, q_columns, 4), empty(a, *batch, min(m, n), n, 4)
    call("householder_qr", as_batch(a), as_batch(q), as_batch(r))
    return q, r


@kernel
def pivoted_lu(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    *batch, m, n, _ = a.shape
    k, order = min(m, n), integers(a, math.prod(batch), m)
    lower, upper = empty(a, *batch, m, k, 4), empty(a, *batch, k, n, 4)
    call("pivoted_lu", as_batch(a), order, as_batch(lower), as_batch(upper))
    return order.view(*batch, m), lower, upper


@kernel
def cholesky_factor(a: Tensor) -> tuple[Tensor, Tensor]:
    lower, info = empty(a, *a.shape), a.new_empty(a.shape[:-3], dtype=torch.int32)
    name, a = ("cholesky_bundled", a.contiguous()) if is_bundled(a) else ("cholesky_factor", a)
    call(name, as_batch(a), as_batch(lower), as_rows(info, 1))
    return lower, info


@kernel
def band_svd(a: Tensor, full: bool) -> Any:
    if a.numel() == 0:
        return NotImplemented
    *batch, m, n, _ = a.shape
    k = min(m, n)
    u, vh = empty(a, *batch, m, m if full else k, 4), empty(a, *batch, n if full else k, n, 4)
    band, scale = empty(a, math.prod(batch), k, k), empty(a, *batch, 1)
    call("bidiagonal_form", as_batch(a), as_batch(u), band, as_rows(scale, 1), as_batch(vh))
    band_u, values, band_vh = torch.linalg.svd(band)
    call("combine_vectors", as_batch(u), False, band_u)
    call("combine_vectors", as_batch(vh), True, band_vh)
    return u, values.view(*batch, k).mul_(scale), vh


@kernel
def band_eigh(a: Tensor) -> Any:
    if a.numel() == 0:
        return NotImplemented
    *batch, n, _, _ = a.shape
    vectors, band, scale = empty(a, *a.shape), empty(a, math.prod(batch), n, n), empty(a, *batch, 1)
    call("tridiagonal_form", as_batch(a), band, as_rows(scale, 1), as_batch(vectors))
    values, band_vectors = torch.linalg.eigh(band)
    call("combine_vectors", as_batch(vectors), False, band_vectors)
    return values.view(*batch, n).mul_(scale), vectors


def _band_values(a: Tensor, band: Tensor, is_bidiagonal: bool) -> Tensor:
    """LAPACK's cost for each call outweighs the work on a tiny band."""
    if is_bundled(a, largest=32 // a.itemsize) and band.sum().isfinite():
        values = empty(band, *band.shape[:2])
        call("band_values", band, is_bidiagonal, values)
        return values
    return torch.linalg.svdvals(band) if is_bidiagonal else torch.linalg.eigvalsh(band)


@kernel
def singular_values(a: Tensor) -> Any:
    if a.numel() == 0:
        return NotImplemented
    matrices, k = flatten_batch(a), min(a.shape[-3:-1])
    band, scale = empty(a, len(matrices), k, k), empty(a, len(matrices), 1)
    call("bidiagonal_form", matrices, matrices[:, :, :0], band, scale, matrices[:, :0])
    return _band_values(a, band, True).mul_(scale).view(*a.shape[:-3], k)


@kernel
def hermitian_eigenvalues(a: Tensor) -> Any:
    if a.numel() == 0:
        return NotImplemented
    matrices, n = flatten_batch(a), a.shape[-2]
    band, scale = empty(a, len(matrices), n, n), empty(a, len(matrices), 1)
    call("tridiagonal_form", matrices, band, scale, matrices[:, :, :0])
    return _band_values(a, band, False).mul_(scale).view(a.shape[:-2])


@kernel
def hessenberg_form(a: Tensor) -> Any:
    if a.numel() == 0:
        return NotImplemented
    h, q = empty(a, *a.shape), empty(a, *a.shape)
    call("hessenberg_form", *map(as_batch, (a, h, q)))
    return h, q


@kernel
def schur_form(a: Tensor) -> Any:
    if a.numel() == 0:
        return NotImplemented
    *batch, n, _, _ = a.shape
    # Rows of an odd length keep a column's entries in different cache sets.
    t, z = empty(a, *batch, n, n | 1, 4)[..., :n, :], empty(a, *a.shape)
    scale, converged = empty(a, *batch, 1, 1, 1), flags(flatten_batch(a))
    call("schur_form", *map(as_batch, (a, t, z)), as_rows(scale, 1), converged)
    return (t * scale, z, ~converged.view(batch)) if converged.all() else NotImplemented


def _basis(a: Tensor, companion: Tensor, damped: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    q, t = empty(a, *a.shape), empty(a, *a.shape[:-2], a.shape[-3], 4)
    solved, is_deficient = empty(a, *companion.shape), flags(flatten_batch(a))
    call("row_basis", *map(as_batch, (a, companion, q, t, solved)), damped, is_deficient)
    return q, t, is_deficient.view(a.shape[:-3]), solved


@kernel
def orthonormalize_rows(a: Tensor) -> tuple[Tensor, Tensor]:
    return _basis(a, a[..., :0, :], False)[:2]


@kernel
def damped_basis(a: Tensor, companion: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    return _basis(a, companion, True)
