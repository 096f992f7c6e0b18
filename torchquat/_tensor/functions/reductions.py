"""Sums, differences, products and statistics along dimensions."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._kernels.algebra import ordered
from ..._kernels.algebra.embedding import UNIT_PRODUCTS
from ..._kernels.algebra.entrywise import conjugate
from ..._kernels.algebra.matrices import hermitian_from_lower
from ..._kernels.algebra.scaling import scale_of
from ..._kernels.runtime.precision import full_precision
from ..core import QuaternionTensor
from ..dispatch import forwards, implements
from ..operands import components_of
from .componentwise import each_component, joined, real_linear, require_real, vectorized
from .in_place import also_in_place


@forwards("sum", "mean", "cumsum", "trace")
def _add_up(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    return vectorized(function, True, *args, **kwargs)


real_linear("sum_to_size", "gradient")
real_linear("diff", prepend=3, append=4)
real_linear("trapezoid", "trapz", "cumulative_trapezoid", y=0)


def _with_dim_first(input: Tensor, dim: int, dtype: torch.dtype | None) -> Tensor:
    """Components ``(n, ..., 4)``. As in torch, a 0-d tensor counts as one entry."""
    return components_of(torch.atleast_1d(input.to(dtype)).movedim(dim, 0), "input")


@implements("prod")
def _prod(
    input: Tensor,
    dim: int | None = None,
    keepdim: bool = False,
    *,
    dtype: torch.dtype | None = None,
    axis: int | None = None,
    keepdims: bool = False,
) -> Tensor:
    dim = axis if dim is None else dim
    factors = _with_dim_first(input.flatten() if dim is None else input, dim or 0, dtype)
    result = QuaternionTensor(ordered.total_product(factors))
    return (
        result.unsqueeze(dim)
        if dim is not None and (keepdim or keepdims) and input.ndim
        else result
    )


@implements("cumprod")
def _cumprod(
    input: Tensor, dim: int | None = None, *, dtype: torch.dtype | None = None, axis: Any = None
) -> Tensor:
    dim = axis if dim is None else dim
    products = ordered.running_products(_with_dim_first(input, dim, dtype))
    return QuaternionTensor(products).movedim(0, dim).reshape(input.shape).contiguous()


also_in_place("cumsum", "cumprod")


def _widened(input: Tensor) -> Tensor:
    """Squares leave the range of half precision."""
    return input.to(torch.promote_types(input.dtype, torch.float32))


def _root(variance: Tensor) -> Tensor:
    """With the derivative 0 at zero, as torch's std has it."""
    vanishes = variance == 0
    return torch.where(vanishes, 0.0, torch.where(vanishes, 1.0, variance).sqrt())


def _deviations(input: Tensor, dim: Any) -> tuple[Tensor, Tensor]:
    """``input`` less a constant along ``dim``, at a size whose squares are in range; the scale."""
    x = components_of(torch.atleast_1d(_widened(input)), "input").movedim(-1, 0)
    listed = [] if dim is None else [dim] if isinstance(dim, int) else dim
    dims = tuple(axis + (axis >= 0) for axis in listed or range(x.ndim - 1))
    x = x - x.detach().mean(dims, keepdim=True)
    scale = scale_of(x, (0, *dims))
    return QuaternionTensor((x / scale).movedim(0, -1)).view(input.shape), scale


@forwards("var", "std", "var_mean", "std_mean")
def _spread(function: Callable[..., Any], input: Tensor, *args: Any, **kwargs: Any) -> Any:
    """The mean of |q − mean|² is the sum of the components' variances."""

    def variance_and_mean(q: Tensor) -> tuple[Tensor, Tensor]:
        variances, means = joined(each_component(torch.var_mean, (q, *args), kwargs, 0))
        return variances.components.sum(-1), means

    spread, means = variance_and_mean(_widened(input))
    if function.__name__.startswith("std"):
        given = args[0] if args and not isinstance(args[0], bool) else None
        deviations, scale = _deviations(input, kwargs.get("dim", kwargs.get("axis", given)))
        spread = _root(variance_and_mean(deviations)[0]) * scale.reshape(spread.shape)
    spread = spread.to(input.dtype)
    return (spread, means.to(input.dtype)) if function.__name__.endswith("mean") else spread


@full_precision
def _covariances(input: Tensor, **options: Any) -> Tensor:
    """Components ``(n, n, 4)``, from the covariances of all 4n real variables."""
    require_real(torch.cov, *options.values())
    if input.ndim > 2:
        raise RuntimeError(f"cov and corrcoef take at most 2 dimensions, not {input.ndim}")
    x = components_of(torch.atleast_2d(_widened(input)), "input")
    real = torch.cov(x.mT.flatten(0, 1), **options).view(len(x), 4, len(x), 4)
    # Entry [a, b] is Σ real[a, u, b, v] eᵤ conj(eᵥ).
    pairs = conjugate(real).transpose(1, 2).flatten(-2)
    return hermitian_from_lower(pairs @ UNIT_PRODUCTS.like(x).view(16, 4))


@implements("cov")
def _cov(input: Tensor, **options: Any) -> Tensor:
    return QuaternionTensor(_covariances(input, **options).to(input.dtype)).squeeze()


@implements("corrcoef")
def _corrcoef(input: Tensor) -> Tensor:
    covariances = _covariances(_deviations(input, -1)[0])
    deviations = covariances[..., 0].diagonal().sqrt()[:, None]
    correlations = covariances / deviations / deviations[:, None]
    # Rounding may pass 1. The value is clipped, and the derivative left whole.
    excess = (correlations - correlations.clamp(-1, 1)).detach()
    return QuaternionTensor((correlations - excess).to(input.dtype)).squeeze()
