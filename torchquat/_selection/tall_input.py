"""A checked tall matrix with its weights and candidates, in the form that the searches take."""

from typing import Any

import torch
from torch import Tensor

from .._kernels.algebra.scaling import power_of_two
from .._kernels.select.passes import ScaledMatrix, equilibrating_scales, weighted
from .._kernels.select.shortlist import shortlist_length
from .._tensor import QuaternionTensor
from .._tensor.foreign import as_numpy, as_tensor
from .inputs import Batch, require_finite

# From so many shortlists on, and so many entries, passes over a matrix beat working on all of it.
_LONG_IN_SHORTLISTS, _LONG_IN_ENTRIES = 48, 2**19
_LARGE_COPY = 2**22  # bytes


class TallMatrices(Batch):
    """The searches work on X, which is A with weighted rows, and with columns of size one.

    Scaling a column changes no coefficient, and so the units of the columns decide nothing.
    """

    def __init__(self, A: Tensor, candidates: Any = None, weights: Any = None) -> None:
        super().__init__(A)
        self.allowed = None if candidates is None else self._checked_candidates(candidates)
        self.weights: Tensor | None = None
        self.weight_scale: Tensor | float = 1.0
        if weights is not None:
            self.weights, self.weight_scale = self._checked_weights(weights)
        factors = None if self.weights is None else self.weights.detach()
        if self.allowed is not None:  # a forbidden row may dwarf the others
            factors = self.allowed.to(self.given.dtype) * (1 if factors is None else factors)
        self.scales = equilibrating_scales(self.given.detach(), factors)
        require_finite(self.scales, "A")

    def _for_each_row(self, value: Any, name: str) -> Tensor:
        if not isinstance(value, Tensor):  # through NumPy, which keeps Python's floats whole
            value = as_tensor(as_numpy(value, name), name)
        if isinstance(value, QuaternionTensor) or value.is_complex():
            raise TypeError(f"{name} must be real, not complex numbers or quaternions")
        shape = (*self.batch_shape, self.m)
        pairs = zip(reversed(value.shape), reversed(shape), strict=False)
        fits = value.ndim <= len(shape) and all(have in (1, want) for have, want in pairs)
        if not fits or value.shape[-1:] != (self.m,):
            raise ValueError(
                f"{name} must have an entry for each row of A, in shape {shape}, "
                f"not {tuple(value.shape)}"
            )
        value = value.to(self.given.device).expand(shape).reshape(-1, self.m)
        return value if len(value) else value.new_ones(1, self.m)

    def _checked_candidates(self, candidates: Any) -> Tensor:
        allowed = self._for_each_row(candidates, "candidates")
        if allowed.dtype != torch.bool:
            raise TypeError(
                f"candidates must be a boolean mask of the rows, not {allowed.dtype}; "
                "for a list of rows, set those entries of a mask to True"
            )
        return allowed

    def _checked_weights(self, weights: Any) -> tuple[Tensor, Tensor]:
        """Weights of at most 1, and what they were divided by."""
        weights = self._for_each_row(weights, "weights")
        if weights.dtype == torch.bool:
            raise TypeError("weights must be numbers; pass a boolean mask as candidates")
        weights = weights.to(torch.promote_types(weights.dtype, self.given.dtype))
        if len(wrong := weights[~((weights > 0) & weights.isfinite())]):
            raise ValueError(
                f"weights must be positive and finite, but hold {wrong[0].item()}; "
                "to forbid a row, use candidates"
            )
        scale = power_of_two(weights.detach().amax(1, keepdim=True))
        weights = (weights / scale / 2).to(self.given.dtype)
        if weights.min() < (least := torch.finfo(weights.dtype).tiny ** 0.5):
            raise ValueError(
                f"in {weights.dtype} no weight may be below {least:.0e} times the largest; "
                "to forbid a row, use candidates"
            )
        return weights, 2 * scale.double()

    def needs_shortlist(self, keeps_coefficients: bool) -> bool:
        if self.allowed is not None:
            return True
        lists = self.m / shortlist_length(self.n)
        if not keeps_coefficients and lists > 4 and self.given[0].nbytes >= _LARGE_COPY:
            return True
        # Other devices have kernels of their own for a long matrix.
        is_long = lists >= _LONG_IN_SHORTLISTS and self.m * self.n >= _LONG_IN_ENTRIES
        return is_long and self.given.is_cpu

    def item(self, at: int) -> tuple[ScaledMatrix, Tensor | None]:
        """One X, and its allowed rows."""
        one = slice(at, at + 1)
        weights = None if self.weights is None else self.weights[one].detach()
        matrix = ScaledMatrix(self.given[one].detach(), weights, self.scales[one])
        return matrix, None if self.allowed is None else self.allowed[at]

    def unconstrained(self, at: int) -> ScaledMatrix:
        a = self.given[at : at + 1].detach()
        return ScaledMatrix(a, None, equilibrating_scales(a, None))

    def weighted(self) -> Tensor:
        """X before its columns are scaled, with its gradient."""
        return self.given if self.weights is None else weighted(self.given, self.weights)
