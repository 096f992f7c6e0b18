"""A core U that can be multiplied out. The exact one may be so large that C U R is rounding."""

import torch
from torch import Tensor

from .._kernels.algebra.matrices import adjoint, real_diagonal_matrix
from .._kernels.algebra.product import matmul, matmul_ABh, matmul_AhB
from .._kernels.algebra.scaling import norm, unscaled_norm
from .._kernels.factor.pivoting import column_norms, row_norms
from .._kernels.skeleton.cores import RowSpace, Skeleton


def _damped_space(x: Tensor) -> tuple[Tensor, Tensor]:
    """Q and T with Xᴴ (X Xᴴ + D²)⁻¹ = Qᴴ T, where D is √eps of the norm of each row."""
    sizes = norm(x, (2, 3))
    sizes = torch.where(sizes > 0, sizes, 1.0)
    damping = real_diagonal_matrix(
        torch.full_like(sizes[..., 0, 0], torch.finfo(x.dtype).eps ** 0.5)
    )
    space = RowSpace(torch.cat((x / sizes, damping), 2))
    return space.q[:, :, : x.shape[2]], space.times_inverse_gram(space.t) / sizes.transpose(1, 2)


def is_too_large(u: Tensor, parts: Skeleton, c: Tensor, r: Tensor) -> Tensor:
    """``(b,)``: where the rounding of C U R would cost more than half of the digits."""
    sizes = column_norms(c.detach())[..., None, None] * row_norms(r.detach())[:, None, :, None]
    whole = parts.left.detach() * row_norms(parts.right.detach())[:, None, :, None]
    return unscaled_norm(u.detach() * sizes) * torch.finfo(u.dtype).eps ** 0.5 > unscaled_norm(
        whole
    )


def damped_core(u: Tensor, parts: Skeleton, c: Tensor, r: Tensor) -> Tensor:
    """Where U ``is_too_large``, one without its weakest directions."""
    is_large = is_too_large(u, parts, c, r)
    if not is_large.any():
        return u
    (qc, tc), (qr, tr) = _damped_space(adjoint(c)), _damped_space(r)
    middle = matmul(matmul(qc, parts.left), matmul_ABh(parts.right, qr))
    damped = matmul(matmul_AhB(tc, middle), tr)
    return torch.where(is_large[:, None, None, None], damped, u)
