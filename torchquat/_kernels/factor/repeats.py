"""Dividing by the gaps between singular values or eigenvalues, where some of them vanish.

For a loss of U f(S) Vᴴ, the backward pass needs (f(sᵢ) − f(sⱼ)) / (sᵢ − sⱼ), which is 0 / 0 at a
repeat. It doesn't know f. But the vectors' gradient gives a matrix L that holds f(s) Uᴴ G V, and
the values' gradient g is the diagonal of f′(s) Uᴴ G V. So the limit is α L, if g = α diag(L)
throughout the cluster of equal values. Where no such α stands out, the gradient is refused.

Nothing here has a derivative. Pairs of values are ``(..., k, k)``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra.scaling import divide_or_zero

# The share of the gradient's size by which an entry may be off before it is refused.
_USELESS = 0.02
# The share by which α may differ within a cluster whose values are close, but not equal.
_MOST_DRIFT = 0.1


def gaps(values: Tensor) -> Tensor:
    """Value j less value i, and infinite on the diagonal."""
    eye = torch.eye(values.shape[-1], dtype=torch.bool, device=values.device)
    return (values[..., None, :] - values[..., None]).masked_fill(eye, torch.inf)


def sums(values: Tensor) -> Tensor:
    """Each singular value is also an eigenvalue −σ of [[0, A], [Aᴴ, 0]], so these are gaps too."""
    return values[..., None] + values[..., None, :]


def vanishes(distances: Tensor, values: Tensor) -> Tensor:
    """Where gaps or sums are no more than the rounding of the values."""
    size = values.detach().abs().amax(-1, keepdim=True)[..., None]
    return distances.abs() <= 16 * values.shape[-1] ** 0.5 * torch.finfo(values.dtype).eps * size


def is_small(distances: Tensor, values: Tensor) -> Tensor:
    """Elsewhere a quotient is accurate, whatever its numerator is."""
    size = values.abs().amax(-1, keepdim=True)[..., None]
    return distances.abs() <= 4 * torch.finfo(values.dtype).eps ** 0.6 * size


def _both(holds: Tensor) -> Tensor:
    return holds[..., None] & holds[..., None, :]


class Quotients(NamedTuple):
    """Which to replace by their limit, and where neither the quotient nor a limit will do."""

    at_limit: Tensor
    undetermined: Tensor


class Repeats:
    """``weights`` ``(..., k)`` are the norms of each vector's gradient. ``g`` is None if unused."""

    def __init__(self, values: Tensor, g: Tensor | None, weights: Tensor) -> None:
        self._values, self._eps = values, torch.finfo(values.dtype).eps
        self._tolerance, self._has_g = self._eps**0.4, g is not None
        self._largest = values.abs().amax(-1, keepdim=True)
        self._largest = torch.where(self._largest > 0, self._largest, 1.0)
        slopes = torch.zeros_like(values) if g is None else g * self._largest
        # From here on the largest value is one, and so is the size of the gradient.
        self._unit = weights.maximum(slopes.abs()).amax(-1, keepdim=True)
        self._g, self._weights = (divide_or_zero(x, self._unit) for x in (slopes, weights))

    def _judge(self, numerators: Tensor, distances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Where a quotient is inaccurate, where it is useless, and where it is infinite."""
        rise = divide_or_zero(numerators, self._unit[..., None])
        run = distances.abs() / self._largest[..., None]
        noise = 2 * self._eps * sums(self._weights)
        is_inaccurate = noise >= self._tolerance * rise.maximum(run)
        is_infinite = vanishes(distances, self._values) & (rise * self._eps**0.5 > run)
        return (
            is_inaccurate,
            is_inaccurate & (noise >= _USELESS * run),
            is_infinite & ~is_inaccurate,
        )

    def _fit(self, cluster: Tensor, moduli: Tensor, diagonal: Tensor) -> tuple[Tensor, ...]:
        """For each value: α, and whether the gradient determines it closely, and roughly."""
        tolerance, noise, g = self._tolerance, 16 * self._eps, self._g
        is_own = torch.eye(g.shape[-1], dtype=torch.bool, device=g.device)

        def length(pairs: Tensor) -> Tensor:
            return torch.linalg.vector_norm(pairs * (cluster | is_own), dim=-1)

        d = divide_or_zero(diagonal, self._unit)
        moduli = divide_or_zero(moduli, self._unit[..., None])
        g_size, d_size, weight = (length(x[..., None, :]) for x in (g, d, self._weights))
        alpha = divide_or_zero(((g * d)[..., None, :] * (cluster | is_own)).sum(-1), d_size**2)
        misfit = length(g[..., None, :] - alpha[..., None] * d[..., None, :])
        is_level = length(g[..., None, :] - g[..., None]) <= tolerance * g_size + noise
        # Equal entries on L's diagonal would fit a term in the values alone just as well.
        varies = length(d[..., None, :] - d[..., None]) > 10 * tolerance * d_size + noise * weight
        is_diagonal = length(moduli * ~is_own) <= tolerance * weight
        shows_f = d_size > tolerance * weight
        is_proportional = (misfit <= tolerance * g_size) & shows_f & (varies | is_diagonal)
        is_flat = (is_level & varies) | (
            (g_size <= noise) & (shows_f | is_diagonal | (weight <= noise))
        )
        # α is f′ / f, which changes across a cluster by about α² times the cluster's width.
        width = torch.where(cluster, gaps(self._values).abs(), 0.0).amax(-1) / self._largest
        drift = (8 * alpha.abs() * width).clamp_max(_MOST_DRIFT)
        allowed = (tolerance + drift) * g_size + alpha.abs() * self._eps * weight
        is_roughly = (misfit <= allowed) & varies & ~is_flat
        # The vectors have a gradient, so f isn't zero, and yet none of it lies within the cluster.
        is_void = (length(moduli) < 4 * noise * weight) & (g_size <= _USELESS)
        alpha = torch.where(is_proportional | is_roughly, alpha, 0.0) / self._largest
        is_known = is_proportional | is_flat
        return alpha, is_known, is_known | is_roughly | is_void

    def _is_negligible(self) -> Tensor:
        """Repeats that only the gradient's rounding reaches, as in a loss within A's own span."""
        sizes = self._values.abs() / self._largest
        is_faint = (self._weights <= 16 * self._eps * sizes) & (self._g.abs() <= 16 * self._eps)
        return _both(is_faint) & vanishes(gaps(self._values), self._values)

    def over_gaps(
        self, numerators: Tensor, moduli: Tensor, diagonal: Tensor
    ) -> tuple[Quotients, Tensor]:
        """From the moduli of the numerators and of L, and from L's diagonal. It also returns α."""
        is_inaccurate, is_useless, is_infinite = self._judge(numerators, gaps(self._values))
        alpha, closely, roughly = self._fit(is_inaccurate, moduli, diagonal)
        is_known = _both(closely) | (is_useless & _both(roughly)) | (not self._has_g)
        is_negligible = self._is_negligible()
        undetermined = (is_infinite | (is_useless & ~is_known)) & ~is_negligible
        at_limit = (is_inaccurate & is_known) | is_negligible
        return Quotients(at_limit, undetermined), (sums(alpha) / 2).masked_fill(is_negligible, 0)

    def over_sums(self, numerators: Tensor) -> Quotients:
        """At a zero f(s) is zero too, so L shows nothing. The limit is known only if it is zero."""
        is_inaccurate, is_useless, is_infinite = self._judge(numerators, sums(self._values))
        is_flat = sums(self._g.abs()) <= 32 * self._eps
        return Quotients(is_inaccurate & is_flat, is_infinite | (is_useless & ~is_flat))

    def is_steep(self, numerators: Tensor) -> Tensor:
        """Whether numerators ``(..., k)`` dwarf the values that divide them, as ``(..., k, 1)``."""
        rise = divide_or_zero(numerators, self._unit)
        return (rise * self._eps**0.5 > self._values / self._largest)[..., None]
