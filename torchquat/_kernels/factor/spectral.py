"""SVD and Hermitian eigenvectors, by reduction to a real band matrix.

Quaternion reflectors and unit phases make the matrix real, and LAPACK decomposes that. The factors
are quaternion by construction, however the values repeat or cluster.
"""

import torch
from torch import Tensor

from ..algebra.embedding import to_complex
from ..algebra.entrywise import conjugate, from_real, hamilton, modulus, phase
from ..algebra.matrices import adjoint, diagonal, hermitian_from_lower, with_real_diagonal
from ..algebra.ordered import running_products
from ..algebra.scaling import SHORT_SUM, scale_of
from ..runtime.backends import replaceable
from ..runtime.operators import flatten_batch, operator, restore_batch
from .householder import householder_qr, reflect_columns_, reflect_rows_, reflector, unitary_rows


def svd_driver(like: Tensor) -> str | None:
    """On CUDA, the QR iteration that LAPACK's bounds hold for.

    torch's default there is Jacobi's method, which stops at a tolerance of its own. Ranks are
    decided on values near rounding, and the vectors of zero values have to be orthonormal too.
    """
    if not like.is_cuda or torch.version.hip:
        return None
    return None if "Magma" in str(torch.backends.cuda.preferred_linalg_library()) else "gesvd"


def _accumulated_phases(units: Tensor) -> Tensor:
    """1, u₁, u₁u₂, … for ``(b, n, 4)``."""
    factors = torch.cat((from_real(units.new_ones(1, len(units))), units.transpose(0, 1)))
    return phase(running_products(factors).transpose(0, 1))


def _combine_rows(weights: Tensor, rows: Tensor) -> Tensor:
    """A real matrix times a quaternion one."""
    return (weights @ rows.flatten(2)).unflatten(2, rows.shape[2:])


def _bidiagonalize_(work: Tensor) -> tuple[Tensor, Tensor]:
    """Make a tall matrix upper bidiagonal; return the left and the right reflectors."""
    batch, m, n, _ = work.shape
    left, right = work.new_zeros(batch, n, m, 4), work.new_zeros(batch, n - 1, n, 4)
    for j in range(n):
        v = reflector(conjugate(work[:, j:, j]), left[:, j, j:])
        reflect_columns_(work[:, j:, j:], v)
        if j + 1 < n:
            v = reflector(work[:, j, j + 1 :], right[:, j, j + 1 :])
            reflect_rows_(work[:, j:, j + 1 :], v)
    return left, right


def _tall_svd(a: Tensor, full: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Uᴴ, S and Vᴴ."""
    _, m, n, _ = a.shape
    scale = scale_of(a)
    work = (a / scale).contiguous()
    left, right = _bidiagonalize_(work)
    main, upper = diagonal(work), diagonal(work, 1)[:, : n - 1]
    # With these phases, left_phases[i] · B[i, j] · right_phases[j]* is real and nonnegative.
    main_back = conjugate(phase(main))
    right_phases = _accumulated_phases(hamilton(main_back[:, :-1], phase(upper)))
    left_phases = hamilton(right_phases, main_back)
    band = torch.diag_embed(modulus(main)) + torch.diag_embed(modulus(upper), 1)
    u, values, vh = torch.linalg.svd(band, driver=svd_driver(band))
    left_rows = unitary_rows(left, left_phases, m if full else n)
    left_rows[:, :n] = _combine_rows(u.mT, left_rows[:, :n])
    right_rows = _combine_rows(vh, unitary_rows(right, right_phases, n, shift=1))
    return left_rows, values * scale.view(-1, 1), right_rows


def _empty_svd(a: Tensor, full: bool) -> tuple[Tensor, Tensor, Tensor]:
    *batch, m, n, _ = a.shape
    k = min(m, n)
    u, vh = a.new_empty(*batch, m, m if full else k, 4), a.new_empty(*batch, n if full else k, n, 4)
    return u, a.new_empty(*batch, k), vh


@operator(_empty_svd, reads_device=True)
def band_svd(a: Tensor, full: bool) -> tuple[Tensor, Tensor, Tensor]:
    """U, S and Vᴴ, without a derivative."""
    if a.numel() == 0:
        u, values, vh = _empty_svd(a, full)
        for factor in (u, vh):
            diagonal(factor.zero_())[..., 0] = 1
        return u, values, vh
    if a.shape[-3] >= a.shape[-2]:
        uh, values, vh = _tall_svd(flatten_batch(a), full)
    else:
        vh, values, uh = _tall_svd(adjoint(flatten_batch(a)), full)
    return restore_batch(a, adjoint(uh), values, vh)


def _empty_eigh(a: Tensor) -> tuple[Tensor, Tensor]:
    return a.new_empty(a.shape[:-2]), a.new_empty(a.shape)


@operator(_empty_eigh, reads_device=True)
def band_eigh(a: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors from the lower triangle, without a derivative."""
    if a.numel() == 0:
        return _empty_eigh(a)
    work = hermitian_from_lower(flatten_batch(a)).contiguous()
    scale = scale_of(work)
    work /= scale
    batch, n = work.shape[:2]
    reflectors = work.new_zeros(batch, n - 1, n, 4)
    for j in range(n - 1):
        v = reflector(work[:, j, j + 1 :], reflectors[:, j, j + 1 :])
        reflect_rows_(work[:, j:, j + 1 :], v)
        reflect_columns_(work[:, j + 1 :, j + 1 :], v)
    upper = diagonal(work, 1)
    band = torch.diag_embed(diagonal(work)[..., 0]) + torch.diag_embed(modulus(upper), -1)
    values, vectors = torch.linalg.eigh(band)
    rows = unitary_rows(reflectors, _accumulated_phases(phase(upper)), n, shift=1)
    return restore_batch(a, values * scale.view(-1, 1), adjoint(_combine_rows(vectors.mT, rows)))


def _once_each(doubled: Tensor) -> Tensor:
    """Φ has each value twice."""
    return doubled[..., 0::2] / 2 + doubled[..., 1::2] / 2


@replaceable
def singular_values(a: Tensor) -> Tensor:
    if max(a.shape[-3:-1]) > SHORT_SUM:  # LAPACK's sums would lose digits
        a = householder_qr(a if a.shape[-3] > a.shape[-2] else adjoint(a), 0)[1]
    return _once_each(torch.linalg.svdvals(to_complex(a), driver=svd_driver(a)))


@replaceable
def hermitian_eigenvalues(a: Tensor) -> Tensor:
    """Of the matrix that the lower triangle stands for."""
    return _once_each(torch.linalg.eigvalsh(to_complex(with_real_diagonal(a))))
