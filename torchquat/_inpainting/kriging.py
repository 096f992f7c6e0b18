"""Predict a patch from its known pixels, with the covariance of the patches that resemble it.

With D the similar patches less their mean, the covariance is D Dᴴ + P: a quaternion matrix of low
rank, and a real prior for what the group doesn't explain. The prediction is the conditional mean.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._kernels.algebra import embedding
from .._kernels.algebra.entrywise import from_real
from .._kernels.algebra.gemm import multiply_ABh, multiply_AhB
from .patches import REACH, Groups

_SIMILAR = 48
# A group's spread is the distance of its nearest few patches. The next two are in units of it.
_NEAREST = 8
_BANDWIDTH = 2.0
_PRIOR_SIZE = 0.4
# The prior: a correlation that fades over so many pixels, white noise, and a free mean colour.
_CORRELATION_LENGTH, _NOISE, _LEVEL = 2.0, 0.6, 10.0


def _positions(side: int, like: Tensor) -> Tensor:
    steps = torch.arange(side, dtype=like.dtype, device=like.device) - (side - 1) / 2
    return torch.cartesian_prod(steps, steps)


def _prior(positions: Tensor) -> Tensor:
    apart = (positions[:, None] - positions).norm(dim=-1)
    return (apart / -_CORRELATION_LENGTH).exp() + _NOISE * (apart == 0).to(apart) + _LEVEL


def _solve_positive(gram: Tensor, y: Tensor) -> Tensor:
    lower = torch.linalg.cholesky_ex(embedding.to_complex_constant(gram)).L
    half = torch.linalg.solve_triangular(lower, embedding.to_complex_columns(y), upper=False)
    return embedding.from_complex_columns(torch.linalg.solve_triangular(lower.mH, half, upper=True))


def predict(windows: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """The central patch of each window ``(g, 3, w, w)``, given its ``known`` ``(g, pixels)``.

    Returns the colours ``(g, 3, pixels)``, and the weight ``(g, pixels)`` that each deserves.
    """
    level = windows[:, :, REACH:-REACH, REACH:-REACH].mean((2, 3), keepdim=True)
    windows = (windows - level).contiguous()
    own = pad(windows[:, :, REACH:-REACH, REACH:-REACH].flatten(2).mT, (1, 0))
    groups = Groups(windows, _SIMILAR)
    # The floor bounds the condition number where a pattern repeats exactly.
    floor = 1e-3 * own.square().mean((1, 2)) + 4e-6
    spread = (groups.distances[:, :_NEAREST].mean(1) + floor)[:, None]
    weights = torch.softmax(groups.distances / (-_BANDWIDTH * spread), 1)[..., None]
    gains = (weights / (_PRIOR_SIZE * spread[..., None])).sqrt()

    # A patch with fewer known pixels than the others is padded with rows of the identity.
    counts = known.sum(1, keepdim=True)
    present, seen = known.to(own.dtype).topk(int(counts.max()))
    rows = groups.rows(seen)
    units = torch.eye(4, dtype=own.dtype, device=own.device)
    mean = (rows.flatten(2) @ (weights[..., None] * units).flatten(1, 2))[:, :, None]
    deviations = rows.sub_(mean).mul_(gains.repeat(1, 1, 4)[:, None]).mul_(present[..., None, None])
    innovation = own.take_along_dim(seen[..., None], 1)[:, :, None] - mean

    side = windows.shape[-1] - 2 * REACH
    positions = _positions(side, windows)
    prior = _prior(positions)[seen] * present[..., None]
    gram = multiply_ABh(deviations, deviations)
    gram[..., 0] += prior.take_along_dim(seen[:, None], 2) * present[:, None]
    gram[..., 0] += torch.diag_embed(1 - present)
    z = _solve_positive(gram, innovation * present[..., None, None])

    # The mean and D Dᴴ z are both combinations of the patches themselves.
    shares = multiply_AhB(deviations, z)[:, :, 0] * gains
    shares += from_real(weights[..., 0]) - weights * shares.sum(1, keepdim=True)
    colours = groups.combine(shares) + prior.mT @ z[:, :, 0, 1:]
    # A prediction is best in the patch's middle, from many known pixels, and in a tight group.
    centrality = (positions.square().sum(1) / (-2 * (0.3 * side) ** 2)).exp()
    return colours.mT + level.flatten(2), centrality * counts * spread**-0.8
