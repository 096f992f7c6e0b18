"""The CUR approximation of images that are kept as planes ``(b, c, H, W)``, in both passes.

``scale`` ``(b, 1, 1, 1)`` is each image's size, or NaN. Only the thin factors are scaled or turned
into quaternions; the images stay as they lie.
"""

from typing import Any

import torch
from torch import Tensor

from ..algebra.gemm import multiply, multiply_ABh, multiply_AhB
from ..algebra.image_products import planes_AB, planes_ABh, planes_AhB
from ..algebra.matrices import adjoint
from ..algebra.product import matmul, matmul_ABh
from ..runtime.derivatives import vectorizable
from ..runtime.operators import operator
from ..runtime.tracing import is_tracked, is_transformed
from .cores import Skeleton, cross_skeleton, projection_skeleton


def _places(planes: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    """Where the entries of Cᵀ, and then those of R, lie in each flattened plane."""
    _, count, height, width = planes.shape
    down, across = torch.arange(height, device=rows.device), torch.arange(width, device=rows.device)
    in_columns, in_rows = down * width + cols[..., None], rows[..., None] * width + across
    places = torch.cat((in_columns.flatten(1), in_rows.flatten(1)), 1)
    return places[:, None].expand(-1, count, -1)


def _by_formula(
    planes: Tensor, scale: Tensor, rows: Tensor, cols: Tensor, core: str
) -> tuple[Tensor, Skeleton, Tensor]:
    """The output, differentiable to any order; its factors; and where it is the input itself."""
    (_, count, height, width), k = planes.shape, rows.shape[1]
    taken = planes.flatten(2).gather(2, _places(planes, rows, cols)) / scale[..., 0]
    entries = torch.nn.functional.pad(taken.mT, (4 - count, 0)).contiguous()
    c, r = entries.split((k * height, k * width), 1)
    c, r = c.unflatten(1, (k, height)).transpose(1, 2), r.unflatten(1, (k, width))
    if core == "cross":
        parts = cross_skeleton(c, r, rows)
    else:
        parts = projection_skeleton(
            c,
            r,
            lambda q: matmul_ABh(planes, q, planes=count) / scale,
            by_cholesky=planes.dtype == torch.float32,
        )
    output = matmul(parts.left * scale, parts.right, planes=count)
    unchanged = parts.is_exact_at_lower_rank(output.detach() / scale, planes.detach() / scale)
    return torch.where(unchanged[:, None, None, None], planes, output), parts, unchanged


def kept_heights(planes: Tensor, k: int, core: str) -> list[int]:
    """Of the matrices with k columns that the backward pass gets, stacked as one.

    For the cross core they are C B⁺, (B⁺ R)ᴴ, a basis Q = B T, and T. For the projection U M Vᴴ
    they are U = C T, T, V = Rᴴ T′, T′, A V − U M and M.
    """
    m, n = planes.shape[-2:]
    return [m, n, k, k] if core == "cross" else [m, k, n, k, m, k]


def _empty_approximation(
    planes: Tensor, scale: Tensor, rows: Tensor, cols: Tensor, core: str, keep: bool
) -> tuple[Tensor, Tensor, Tensor]:
    batch, k = rows.shape
    kept = planes.new_empty(batch, sum(kept_heights(planes, k, core)) if keep else 0, k, 4)
    return planes.new_empty(planes.shape), kept, planes.new_empty(batch, dtype=torch.bool)


@operator(_empty_approximation)
def approximate(
    planes: Tensor, scale: Tensor, rows: Tensor, cols: Tensor, core: str, keep: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The output, the stack of ``kept_heights`` if ``keep``, and the unchanged items."""
    output, parts, unchanged = _by_formula(planes, scale, rows, cols, core)
    kept = torch.cat(parts.kept(), 1) if keep else planes.new_empty(len(rows), 0, rows.shape[1], 4)
    return output, kept, unchanged


Gradients = tuple[Tensor, Tensor, Tensor]  # of A itself, of C, and of R


def _projection_gradients(grad: Tensor, planes: Tensor, scale: Tensor, kept: Any) -> Gradients:
    """With N = Uᴴ G V, A gets U N Vᴴ, and C gets ((G V − U N) Mᴴ + (A V − U M) Nᴴ) Tᴴ."""
    u, t, v, t_rows, a_outside_u, m = kept
    vh = adjoint(v)
    gv = planes_ABh(grad, vh)
    n = multiply_AhB(u, gv)
    un = multiply(u, n)
    for_c = multiply_ABh(gv - un, m) + multiply_ABh(a_outside_u, n)
    g_outside_v = planes_AhB(u, grad) - multiply(n, vh)
    a_outside_v = planes_AhB(u, planes) / scale - multiply(m, vh)
    for_r = multiply_AhB(m, g_outside_v) + multiply_AhB(n, a_outside_v)
    direct = planes_AB(un, vh, planes.shape[1])
    return direct, multiply_ABh(for_c, t), multiply(t_rows, for_r)


def _cross_gradients(grad: Tensor, r: Tensor, rows: Tensor, kept: Any) -> Gradients:
    """With X = C B⁺ and K = B⁺ R, C gets G Kᴴ, R gets Xᴴ G, and B = C[rows] gets −Xᴴ G Kᴴ.

    A singular B also gets (I − Q Qᴴ) R Gᴴ X B⁺ᴴ, since the space that it spans can turn.
    """
    x, k_adjoint, q, t = kept
    for_c, for_r = planes_ABh(grad, adjoint(k_adjoint)).contiguous(), planes_AhB(x, grad)
    outside = planes_ABh(r, for_r).contiguous()
    outside -= multiply(q, multiply_AhB(q, outside))
    for_b = multiply_ABh(multiply(outside, q), t) - multiply_AhB(x, for_c)
    for_c.scatter_add_(1, rows[..., None, None].expand_as(for_b), for_b)
    return torch.zeros_like(grad), for_c, for_r


def _empty_gradient(grad: Tensor, *_: Any) -> Tensor:
    return grad.new_empty(grad.shape)


@operator(_empty_gradient)
def approximation_gradient(
    grad: Tensor,
    planes: Tensor,
    scale: Tensor,
    rows: Tensor,
    cols: Tensor,
    core: str,
    kept: Tensor,
    unchanged: Tensor,
) -> Tensor:
    """The gradient of the images, in closed form, from that of the output."""
    grad, parts = grad.contiguous(), kept.split(kept_heights(planes, rows.shape[1], core), 1)
    if core == "cross":
        r = planes.take_along_dim(rows[:, None, :, None], 2) / scale
        result, for_c, for_r = _cross_gradients(grad, r, rows, parts)
    else:
        result, for_c, for_r = _projection_gradients(grad, planes, scale, parts)
    entries = torch.cat((for_c.transpose(1, 2).flatten(1, 2), for_r.flatten(1, 2)), 1)
    components = entries.mT[:, 4 - planes.shape[1] :]
    result.flatten(2).scatter_add_(2, _places(planes, rows, cols), components)
    return torch.where(unchanged[:, None, None, None], grad, result)


def widened(planes: Tensor) -> Tensor:
    return planes.float() if planes.itemsize < 4 else planes


class _Approximation(torch.autograd.Function):
    """It keeps the planes in their own dtype, and widens them again in the backward pass."""

    @staticmethod
    def forward(
        ctx: Any,
        planes: Tensor,
        values: Tensor,
        scale: Tensor,
        rows: Tensor,
        cols: Tensor,
        core: str,
    ) -> Tensor:
        output, kept, unchanged = approximate(values, scale, rows, cols, core, True)
        ctx.save_for_backward(planes, scale, rows, cols, kept, unchanged)
        ctx.core = core
        return output

    @staticmethod
    @vectorizable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        planes, scale, rows, cols, kept, unchanged = ctx.saved_tensors
        if is_tracked(planes, grad):  # this pass is itself differentiated, or mapped
            again = torch.is_grad_enabled()
            with torch.enable_grad():
                output, _, _ = _by_formula(widened(planes), scale, rows, cols, ctx.core)
            (result,) = torch.autograd.grad(output, planes, grad, create_graph=again)
        else:
            result = approximation_gradient(
                grad, widened(planes), scale, rows, cols, ctx.core, kept, unchanged
            ).to(planes.dtype)
        return result, None, None, None, None, None


def cur_of_planes(
    planes: Tensor, values: Tensor, scale: Tensor, rows: Tensor, cols: Tensor, core: str
) -> Tensor:
    """``values`` are the planes, detached and ``widened``."""
    if is_transformed():
        return _by_formula(widened(planes), scale, rows, cols, core)[0]
    if not is_tracked(planes):
        return approximate(values, scale, rows, cols, core, False)[0]
    # The cross core lets its input be changed in place afterwards, as in x += layer(x).
    saved = planes.clone() if core == "cross" else planes
    return _Approximation.apply(saved, values, scale, rows, cols, core)
