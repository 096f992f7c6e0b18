"""Both passes of the CUR layer, neither of which reads the device."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._kernels.runtime.backends import OPERATORS
from ..._kernels.skeleton.cores import reproduction_level
from ..._kernels.skeleton.images import kept_heights
from .algebra import multiply
from .factor import orthonormalize
from .launching import TILE, fits_one_program, launch
from .layout import Matrix, adjoint, image, is_addressable, matrix, scratch
from .self_check import Kernel, kernel, sample_images


def _fits(rank: int, *images: Tensor) -> bool:
    return fits_one_program(rank, *images[0].shape[2:]) and is_addressable(*images)


def _at_rows(rows: Tensor, planes: Tensor) -> Tensor:
    return rows[:, None, :, None].expand(-1, planes.shape[1], -1, planes.shape[3])


def _at_columns(cols: Tensor, planes: Tensor) -> Tensor:
    return cols[:, None, None, :].expand(-1, *planes.shape[1:3], -1)


def _project(a: Matrix, c: Matrix, r: Matrix, kept: Tensor, output: Matrix) -> Tensor:
    """Fills in what ``kept_heights`` lists, and returns where C is deficient."""
    m, n, k = a.rows, a.columns, c.columns
    for_columns, for_rows, a_outside_u, middle = kept.split((m + k, n + k, m, k), 1)
    is_deficient = orthonormalize(c, matrix(for_columns))
    orthonormalize(adjoint(r), matrix(for_rows))
    u, v = matrix(for_columns[:, :m]), matrix(for_rows[:, :n])
    av = multiply(a, v)
    core = multiply(adjoint(u), av, matrix(middle))
    multiply(u, core, matrix(a_outside_u), onto=av, sign=-1)
    multiply(multiply(u, core), adjoint(v), output)
    return is_deficient


def _interpolate(b: Matrix, c: Matrix, r: Matrix, kept: Tensor, output: Matrix) -> Tensor:
    """With B T = Q, the output is (C T)(Qᴴ R)."""
    k = b.columns
    stack = scratch(kept, 2 * k + c.rows, k)
    is_deficient = orthonormalize(b, stack, c)
    q, t, left = map(matrix, stack.data.split((k, k, c.rows), 1))
    right = multiply(adjoint(q), r)
    multiply(left, right, output)
    x, k_adjoint, basis = kept.split((c.rows, r.columns, 2 * k), 1)
    multiply(left, adjoint(q), matrix(x))
    multiply(t, right, adjoint(matrix(k_adjoint)))
    basis.copy_(stack.data[:, : 2 * k])
    return is_deficient


def _sample_layers(like: Tensor) -> Iterator[tuple[Any, ...]]:
    indices = torch.arange(8, device=like.device).view(2, 4)
    for core in ("projection", "cross"):
        yield *sample_images(like), 17 * indices, 2 * indices, core


def _try_approximation(approximate: Kernel, like: Tensor) -> Iterator[Tensor]:
    for given in _sample_layers(like):
        output, kept, unchanged = approximate(*given, True)
        # The bases in it are anyone's choice, but the gradient that they give is not.
        gradient = OPERATORS["approximation_gradient"](given[0].flip(2), *given, kept, unchanged)
        yield from (output, unchanged, gradient)


@kernel(_try_approximation)
def approximate(
    planes: Tensor, scale: Tensor, rows: Tensor, cols: Tensor, core: str, keep: bool
) -> Any:
    if planes.ndim != 4 or not _fits(rows.shape[1], planes):
        return NotImplemented
    (batch, k), planes, scale = rows.shape, planes.contiguous(), scale.contiguous()
    output = torch.empty_like(planes)
    kept = planes.new_empty(batch, sum(kept_heights(planes, k, core)), k, 4)
    c, r = planes.gather(3, _at_columns(cols, planes)), planes.gather(2, _at_rows(rows, planes))
    rest = image(c, scale), image(r, scale), kept, image(output, scale)
    if core == "cross":
        flags = _interpolate(image(c.gather(2, _at_rows(rows, c)), scale), *rest)
    else:
        flags = _project(image(planes, scale), *rest)
    given = planes, scale, output, flags, planes[0].numel(), reproduction_level(k, planes), TILE
    launch("images.keep_reproduced", batch, planes, *given)
    return output, kept if keep else kept.new_empty(batch, 0, k, 4), flags


def _projection_gradients(
    grad: Matrix, a: Matrix, kept: list[Matrix], direct: Matrix
) -> tuple[Matrix, Matrix]:
    """Those of C and R, as in ``skeleton.images``; that of A itself goes to ``direct``."""
    u, t, v, t_rows, a_outside_u, m = kept
    uh, vh = adjoint(u), adjoint(v)
    gv = multiply(grad, v)
    n = multiply(uh, gv)
    multiply(multiply(u, n), vh, direct)
    g_outside_u = multiply(u, n, onto=gv, sign=-1)
    for_c = multiply(a_outside_u, adjoint(n), onto=multiply(g_outside_u, adjoint(m)))
    g_outside_v = multiply(n, vh, onto=multiply(uh, grad), sign=-1)
    a_outside_v = multiply(m, vh, onto=multiply(uh, a), sign=-1)
    for_r = multiply(adjoint(n), a_outside_v, onto=multiply(adjoint(m), g_outside_v))
    return multiply(for_c, adjoint(t)), multiply(t_rows, for_r)


def _cross_gradients(
    grad: Matrix, r: Matrix, rows: Tensor, kept: list[Matrix]
) -> tuple[Matrix, Matrix]:
    x, k_adjoint, q, t = kept
    for_c, for_r = multiply(grad, k_adjoint), multiply(adjoint(x), grad)
    whole = multiply(r, adjoint(for_r))
    outside = multiply(q, multiply(adjoint(q), whole), onto=whole, sign=-1)
    for_b = multiply(
        adjoint(x), for_c, onto=multiply(multiply(outside, q), adjoint(t)), sign=-1
    ).data
    for_c.data.scatter_add_(1, rows[..., None, None].expand_as(for_b), for_b)
    return for_c, for_r


def _try_gradient(gradient: Kernel, like: Tensor) -> Iterator[Tensor]:
    for given in _sample_layers(like):
        yield gradient(given[0].flip(2), *given, *OPERATORS["approximate"](*given, True)[1:])


@kernel(_try_gradient)
def approximation_gradient(
    grad: Tensor,
    planes: Tensor,
    scale: Tensor,
    rows: Tensor,
    cols: Tensor,
    core: str,
    kept: Tensor,
    unchanged: Tensor,
) -> Any:
    if planes.ndim != 4 or not _fits(rows.shape[1], planes, grad):
        return NotImplemented
    parts = [*map(matrix, kept.split(kept_heights(planes, rows.shape[1], core), 1))]
    if core == "cross":
        result = (0 * scale).expand(planes.shape).contiguous()  # NaN for an image that isn't finite
        r = image(planes.gather(2, _at_rows(rows, planes)), scale)
        for_c, for_r = _cross_gradients(image(grad), r, rows, parts)
    else:
        result = planes.new_empty(planes.shape)
        for_c, for_r = _projection_gradients(
            image(grad), image(planes, scale), parts, image(result)
        )
    stored = slice(4 - planes.shape[1], 4)
    result.scatter_add_(3, _at_columns(cols, planes), for_c.data.permute(0, 3, 1, 2)[:, stored])
    result.scatter_add_(2, _at_rows(rows, planes), for_r.data.permute(0, 3, 1, 2)[:, stored])
    return torch.where(unchanged[:, None, None, None], grad, result, out=result)
