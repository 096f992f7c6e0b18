"""Both passes of the CUR layer, neither of which reads the device."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._kernels.algebra.indices import take_rows
from ..._kernels.runtime.backends import OPERATORS
from ..._kernels.skeleton.cores import reproduction_level
from ..._kernels.skeleton.images import kept_heights
from .algebra import multiply
from .factor import orthonormalize
from .launching import TILE, blocks, fits_one_program, launch, rank_class
from .layout import Matrix, absent, adjoint, image, is_addressable, negated, scratch
from .self_check import Kernel, kernel, sample_images

# One program makes a basis. Above this rank² × length, torch's Cholesky-QR in float32 is faster.
_LARGEST_BASIS = 2**21
_STRIP = 64


def _fits(rank: int, core: str, *images: Tensor) -> bool:
    planes = images[0]
    if planes.ndim != 4 or not (
        fits_one_program(rank, *planes.shape[2:]) and is_addressable(*images)
    ):
        return False
    has_cholesky = core == "projection" and planes.dtype == torch.float32
    return not has_cholesky or rank**2 * max(planes.shape[2:]) <= _LARGEST_BASIS


def _project(
    a: Matrix, rows: Tensor, cols: Tensor, kept: Tensor, output: Matrix, keep: bool
) -> Tensor:
    """Fills in what ``kept_heights`` lists, and returns where C is deficient."""
    m, n, k = a.rows, a.columns, rows.shape[1]
    bases, a_outside_u, middle = kept.split((m + k + n + k, m, k), 1)
    is_deficient = orthonormalize(
        adjoint(a), adjoint(Matrix(bases)), rows=cols, columns=rows, sides=2
    )
    u, v = Matrix(bases[:, :m]), Matrix(bases[:, m + k : m + k + n])
    av = multiply(a, v)
    core = multiply(adjoint(u), av, Matrix(middle))
    multiply(multiply(u, core), adjoint(v), output)
    if keep:
        multiply(negated(u), core, Matrix(a_outside_u), onto=av)
    return is_deficient


def _rows_of(a: Matrix, rows: Tensor) -> Matrix:
    return a._replace(data=take_rows(a.data, rows))


def _interpolate(
    a: Matrix, rows: Tensor, cols: Tensor, kept: Tensor, output: Matrix, keep: bool
) -> Tensor:
    """With B T = Q, the output is (C T)(Qᴴ R)."""
    m, n, k = a.rows, a.columns, rows.shape[1]
    stack, ah = scratch(kept, 2 * k + m, k), adjoint(a)
    is_deficient = orthonormalize(ah, adjoint(stack), rows=cols, columns=rows, companion=ah)
    q, t, left = map(Matrix, stack.data.split((k, k, m), 1))
    right = multiply(adjoint(q), _rows_of(a, rows))
    multiply(left, right, output)
    if keep:
        x, k_adjoint, basis = kept.split((m, n, 2 * k), 1)
        multiply(left, adjoint(q), Matrix(x))
        multiply(t, right, adjoint(Matrix(k_adjoint)))
        basis.copy_(stack.data[:, : 2 * k])
    return is_deficient


def _variant(rows: Tensor, core: str) -> tuple[int, str]:
    return rank_class(rows.shape[-1]), core


def _sample_layer(like: Tensor, rank: int, core: str) -> tuple[Any, ...]:
    """The arguments that both passes share. The indices give a core that is far from singular."""
    k = rank // 2 + 1
    images, scale = sample_images(like, 2 * k + 2)
    cols = torch.arange(2 * k, device=like.device).view(2, k)
    images[:, 0].diagonal(dim1=1, dim2=2).add_(k)
    return images, scale, cols.flip(1), cols, core


def _try_approximation(approximate: Kernel, like: Tensor, rank: int, core: str) -> Iterator[Tensor]:
    given = _sample_layer(like, rank, core)
    output, kept, unchanged = approximate(*given, True)
    # The bases in it are anyone's choice, but the gradient that they give is not.
    gradient = OPERATORS["approximation_gradient"](given[0].flip(2), *given, kept, unchanged)
    yield from (output, unchanged, gradient)


@kernel(_try_approximation, lambda planes, scale, rows, cols, core, _: _variant(rows, core))
def approximate(
    planes: Tensor, scale: Tensor, rows: Tensor, cols: Tensor, core: str, keep: bool
) -> Any:
    if not _fits(rows.shape[-1], core, planes):
        return NotImplemented
    (batch, k), planes, scale = rows.shape, planes.contiguous(), scale.contiguous()
    output = torch.empty_like(planes)
    kept = planes.new_empty(batch, sum(kept_heights(planes, k, core)), k, 4)
    fit = _interpolate if core == "cross" else _project
    flags = fit(image(planes, scale), rows, cols, kept, image(output, scale), keep)
    given = planes, scale, output, flags, planes[0].numel(), reproduction_level(k, planes)
    launch("images.keep_reproduced", batch, planes, *given, SIZE=TILE)
    return output, kept if keep else kept.new_empty(batch, 0, k, 4), flags


Gradients = tuple[Matrix, Matrix, Matrix]  # of C, R and B, as in ``skeleton.images``


def _projection_gradients(grad: Matrix, a: Matrix, kept: list[Matrix], direct: Matrix) -> Gradients:
    """That of A itself goes to ``direct``."""
    u, t, v, t_rows, a_outside_u, m = kept
    uh, vh = adjoint(u), adjoint(v)
    gv = multiply(grad, v)
    n = multiply(uh, gv)
    nvh = multiply(n, vh)
    multiply(u, nvh, direct)
    g_outside_u = multiply(negated(u), n, onto=gv)
    for_c = multiply(g_outside_u, adjoint(m), plus=(a_outside_u, adjoint(n)))
    g_outside_v = multiply(uh, grad, onto=negated(nvh))
    a_outside_v = multiply(uh, a, plus=(negated(m), vh))
    for_r = multiply(adjoint(m), g_outside_v, plus=(adjoint(n), a_outside_v))
    return multiply(for_c, adjoint(t)), multiply(t_rows, for_r), absent(n)


def _cross_gradients(grad: Matrix, r: Matrix, kept: list[Matrix]) -> Gradients:
    x, k_adjoint, q, t = kept
    for_c, for_r = multiply(grad, k_adjoint), multiply(adjoint(x), grad)
    whole = multiply(r, adjoint(for_r))
    outside = multiply(negated(q), multiply(adjoint(q), whole), onto=whole)
    for_b = multiply(negated(adjoint(x)), for_c, plus=(multiply(outside, q), adjoint(t)))
    return for_c, for_r, for_b


def _try_gradient(gradient: Kernel, like: Tensor, rank: int, core: str) -> Iterator[Tensor]:
    given = _sample_layer(like, rank, core)
    yield gradient(given[0].flip(2), *given, *OPERATORS["approximate"](*given, True)[1:])


@kernel(_try_gradient, lambda grad, planes, scale, rows, cols, core, *_: _variant(rows, core))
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
    if not _fits(rows.shape[-1], core, planes, grad):
        return NotImplemented
    parts = [*map(Matrix, kept.split(kept_heights(planes, rows.shape[1], core), 1))]
    a, result = image(planes, scale), planes.new_empty(planes.shape)
    if core == "cross":
        gradients = _cross_gradients(image(grad), _rows_of(a, rows), parts)
    else:
        gradients = _projection_gradients(image(grad), a, parts, image(result))
    lists = map(Tensor.contiguous, (rows, cols, unchanged, scale))
    given = image(result), image(grad), *gradients, *lists
    launch(
        "images.finish_gradient", len(planes) * blocks(a.rows, _STRIP), planes, *given, ROWS=_STRIP
    )
    return result
