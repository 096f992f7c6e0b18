"""Whether the known entries of a matrix of low rank determine the others."""

import torch
from torch import Tensor

from .._kernels.algebra.gemm import multiply, multiply_ABh, multiply_AhB
from .._kernels.algebra.matrices import adjoint
from .._kernels.algebra.scaling import divide_or_zero, unscaled_norm
from .._kernels.algebra.sketch import uniform
from .._kernels.factor.householder import householder_qr

_MOST_STEPS = 1000


def require_linked(known: Tensor) -> None:
    """Known entries ``(b, m, n)`` must lead from the first row to every other row and column."""
    links = known.to(torch.float32)
    rows, count = torch.zeros_like(known[:, :, :1]), 0
    rows[:, 0] = True
    while count < (count := int(rows.sum())):
        columns = links.mT @ rows.to(links) > 0
        rows = rows | (links @ columns.to(links) > 0)
    for name, has_any in (("row", known.any(2)), ("column", known.any(1))):
        if not has_any.all():
            raise ValueError(
                f"{name} {int((~has_any).nonzero()[0, 1])} has no known entry, so nothing "
                "determines it; drop such rows and columns"
            )
    if not rows.all():
        raise ValueError(
            f"no chain of known entries links row 0 to row {int((~rows).nonzero()[0, 1])}, so "
            "nothing determines the entries between their blocks; complete each block by itself"
        )


def _even_basis(vectors: Tensor, is_kept: Tensor) -> Tensor:
    """Of the kept columns, with rows of one size, which changes nothing but the rounding."""
    vectors = vectors * is_kept
    sizes = unscaled_norm(vectors, (2, 3), keepdim=True)
    is_rounding = sizes <= torch.finfo(sizes.dtype).eps ** 0.75 * sizes.amax(1, keepdim=True)
    return (
        householder_qr(vectors / sizes.masked_fill(is_rounding, torch.inf), vectors.shape[2])[0]
        * is_kept
    )


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((1, 2, 3), keepdim=True)


def is_determined(mask: Tensor, factors: tuple[Tensor, Tensor, Tensor], rtol: float) -> Tensor:
    """``(b, 1, 1, 1)``: whether each change X Vᴴ + U Yᴴ of the fit U S Vᴴ moves a known entry.

    Conjugate gradients take from a random change all that the known entries can see of it. What is
    left over is a direction in which the fit is free. Counting the entries would miss weak links.
    """
    (u, s, vh), (batch, m, n, _) = factors, mask.shape
    eps = torch.finfo(s.dtype).eps
    is_kept = (s > 10 * max(rtol, eps) * s[:, :1])[:, None, :, None]
    u, v = _even_basis(u, is_kept), _even_basis(adjoint(vh), is_kept)

    def change(z: Tensor) -> Tensor:
        return multiply_ABh(z[:, :m], v) + multiply_ABh(u, z[:, m:])

    def gradient(seen: Tensor) -> Tensor:
        return torch.cat((multiply(seen, v), multiply_AhB(seen, u)), 1)

    shares = torch.cat((mask.mean(2), mask.mean(1)), 1)[..., None]
    z = (uniform(m + n, 4 * s.shape[1], s) - 0.5).view(m + n, -1, 4).expand(batch, -1, -1, -1)
    whole = change(z)
    residual = -gradient(whole * mask)
    direction, size = residual / shares, _dot(residual, residual / shares)
    is_fixed = is_free = torch.zeros_like(size, dtype=torch.bool)
    for _ in range(_MOST_STEPS):
        # A free direction keeps its share of z, whose components have a size of about 0.3.
        left, seen = _dot(whole, whole), _dot(whole * mask, whole)
        is_fixed = is_fixed | (~is_free & (left <= 1e-3))
        is_free = is_free | (~is_fixed & (seen <= 100 * eps * left * shares.mean(1, keepdim=True)))
        if (is_fixed | is_free).all():
            break
        moved = change(direction)
        step = divide_or_zero(size, _dot(moved * mask, moved))
        whole, residual = whole + step * moved, residual - step * gradient(moved * mask)
        previous, size = size, _dot(residual, residual / shares)
        direction = residual / shares + divide_or_zero(size, previous) * direction
    return is_fixed
