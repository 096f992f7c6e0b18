"""Dividing by a square core from the right, without derivatives."""

import functools
import math

import torch
from torch import Tensor

from ..algebra.embedding import to_complex_constant, to_real
from ..algebra.gemm import multiply, multiply_ABh, multiply_AhB
from ..algebra.matrices import adjoint, identity, real_diagonal_matrix
from ..algebra.scaling import column_scales, largest_component, scale_of
from ..algebra.sketch import uniform
from .householder import householder_qr
from .newton_schulz import newton_schulz
from .pivoting import row_norms
from .solve import solve_real_diagonal

_REFINEMENTS = 40


def padded_core(core: Tensor, filled: Tensor) -> Tensor:
    """``core`` with the identity in the rows and columns of the empty slots."""
    both = (filled[:, :, None] & filled[:, None, :])[..., None]
    return core * both + real_diagonal_matrix((~filled).to(core.dtype))


def _row_scales(core: Tensor) -> Tensor:
    """The size of each row, once the columns are alike."""
    return scale_of(core / column_scales(core), (-2, -1))


class Divisor:
    """A core B ``(b, k, k, 4)``, of which only the ``filled`` slots ``(b, k)`` count."""

    def __init__(self, core: Tensor, filled: Tensor) -> None:
        self._mask = filled[:, None, :, None]
        self._core = padded_core(core, filled)

    def _solve(self, y: Tensor, by_adjoint: bool) -> Tensor:
        raise NotImplementedError

    def divide(self, y: Tensor, *, by_adjoint: bool = False) -> Tensor:
        """Y B⁻¹, or Y B⁻ᴴ, for a contiguous ``(b, m, k, 4)``."""
        return self._solve(y, by_adjoint) * self._mask

    def rounding_error(self) -> Tensor:
        """``(b, 1)``: the relative error of a quotient, about eps·κ(B)."""
        probe = (uniform(self._core.shape[1], 4, self._core) - 0.5) * self._mask
        longest = row_norms(self._core * self._mask).amax(1, keepdim=True)
        rounding_error = 4 * torch.finfo(probe.dtype).eps * longest * row_norms(self.divide(probe))
        return rounding_error.nan_to_num_(torch.inf, torch.inf)


def _mixer(size: int, like: Tensor) -> Tensor:
    """A dense orthogonal matrix: Hartley's, with pseudo-random signs on its columns."""
    steps = torch.arange(size, device=like.device)
    angles = (steps[:, None] * steps % size).to(like.dtype) * (2 * math.pi / size)
    return (
        (angles.cos() + angles.sin()) * (uniform(1, size, like, stream=7) - 0.5).sign() / size**0.5
    )


class LUDivisor(Divisor):
    """By the LU factors of Φ(M B), so that X B − Y is at rounding for any κ(B).

    M balances the rows and mixes them. Without it, partial pivoting may double the entries at each
    step, even for a well-conditioned core.
    """

    def __init__(self, core: Tensor, filled: Tensor) -> None:
        super().__init__(core, filled)
        sizes = _row_scales(self._core)
        phi = to_complex_constant(self._core)
        mix = _mixer(phi.shape[1], core) / sizes.expand(-1, -1, 2, -1).reshape(len(phi), 1, -1)
        mix = mix.to(phi.dtype)
        self._factors, pivots, _ = torch.linalg.lu_factor_ex(mix @ phi)
        permutation = torch.lu_unpack(self._factors, pivots, unpack_data=False)[0]
        self._mix = permutation.mT @ mix  # Φ(B)⁻¹ = U⁻¹ L⁻¹ times this

    def _solve(self, y: Tensor, by_adjoint: bool) -> Tensor:
        solve = functools.partial(torch.linalg.solve_triangular, left=False)
        x = torch.view_as_complex(y.view(*y.shape[:2], 2 * y.shape[2], 2))
        if by_adjoint:
            x = solve(self._factors.mH, x @ self._mix.mT, upper=True, unitriangular=True)
            x = solve(self._factors.mH, x, upper=False)
        else:
            x = solve(self._factors, x, upper=True)
            x = solve(self._factors, x, upper=False, unitriangular=True) @ self._mix
        return torch.view_as_real(x.resolve_conj()).reshape(y.shape)


class QRDivisor(Divisor):
    """By the core's QR factors, for fixed work: torch's LU may wait for the device."""

    def __init__(self, core: Tensor, filled: Tensor) -> None:
        super().__init__(core, filled)
        self._sizes = _row_scales(self._core)
        self._q, self._r = householder_qr(self._core / self._sizes, core.shape[1])

    def _solve(self, y: Tensor, by_adjoint: bool) -> Tensor:
        if by_adjoint:
            projected = multiply_AhB(self._q, adjoint(y) / self._sizes)
            return adjoint(solve_real_diagonal(self._r, projected, upper=True))
        halfway = solve_real_diagonal(adjoint(self._r), adjoint(y), upper=False)
        return adjoint(multiply(self._q, halfway) / self._sizes)


class NewtonSchulzDivisor(Divisor):
    """By a product with the iterated inverse, in quaternion arithmetic alone."""

    def __init__(self, core: Tensor, filled: Tensor) -> None:
        super().__init__(core, filled)
        self._inverse = newton_schulz(self._core, 0.0).pseudoinverse

    def _solve(self, y: Tensor, by_adjoint: bool) -> Tensor:
        return (multiply_ABh if by_adjoint else multiply)(y, self._inverse)


def _leading_bits(x: Tensor, dim: int, bits: int) -> Tensor:
    """``x`` rounded to a grid that lies ``bits`` below its largest number along ``dim``."""
    grid = scale_of(x, (dim,)) * 2.0 ** (1 - bits)
    return (x / grid).round_().mul_(grid)


def _exact_residual(y: Tensor, x: Tensor, b: Tensor) -> Tensor:
    """Y − X B, some twenty bits beyond float64: the leading bits multiply without rounding."""
    sizes = _row_scales(b)
    left, right = (x * sizes.transpose(1, 2)).flatten(2), to_real(b / sizes)
    bits = (53 - math.ceil(math.log2(left.shape[2]))) // 2
    left_head, right_head = _leading_bits(left, 2, bits), _leading_bits(right, 1, bits)
    rest = left_head @ (right - right_head) + (left - left_head) @ right
    return (y.flatten(2) - left_head @ right_head - rest).view_as(y)


class RefinedDivisor(LUDivisor):
    """For a float64 core so ill-conditioned that plain quotients have few digits.

    Refinement with exact residuals restores them, and its last correction estimates the error.
    """

    def __init__(self, core: Tensor, filled: Tensor) -> None:
        super().__init__(core, filled)
        self._rounding_error = core.new_zeros(len(core), 1)

    def divide(self, y: Tensor, *, by_adjoint: bool = False) -> Tensor:
        b = adjoint(self._core) if by_adjoint else self._core
        x = super().divide(y, by_adjoint=by_adjoint)
        for _ in range(_REFINEMENTS):
            step = super().divide(_exact_residual(y, x, b), by_adjoint=by_adjoint)
            x += step
            change = largest_component(step) / largest_component(x).clamp_min(1)
            if (change < 1e-10).all():
                break
        self._rounding_error = self._rounding_error.maximum(
            64 * change[:, 0, 0].nan_to_num(torch.inf, torch.inf)
        )
        return x

    def rounding_error(self) -> Tensor:
        """Of the quotients so far."""
        return self._rounding_error


def inverse_of(core: Tensor, filled: Tensor, kind: type[Divisor] = LUDivisor) -> Tensor:
    """X = B⁻¹, refined once: the rounding of the factors would otherwise dominate X B − I."""
    divisor = kind(core, filled)
    eye = identity(core.shape[1], core.shape[1], core) * filled[:, None, :, None]
    inverse = divisor.divide(eye)
    return inverse + divisor.divide(eye - multiply(inverse, padded_core(core, filled)))
