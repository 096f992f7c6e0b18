"""Products with an image kept as *planes* ``(..., c, m, n)``, without derivatives.

The planes are the last c of the components w, x, y, z. Working on them as they lie saves two
transposing copies of the image in each pass, and for RGB a quarter of the arithmetic. The two
factors of a product have the same batch shape.
"""

import torch
from torch import Tensor

from ..runtime.operators import flatten_batch
from .embedding import UNIT_PRODUCTS


def _table(count: int, like: Tensor) -> Tensor:
    """``(4c, 4)``: entry [(v, c), u] is component c of the product of units u and v."""
    return UNIT_PRODUCTS.like(like)[..., 4 - count :].flatten(1).T.contiguous()


def _left_factor(a: Tensor, count: int) -> Tensor:
    """The real ``(b, 4k, c·m)`` whose transpose takes B's components to the planes of A B."""
    m, k = a.shape[-3:-1]
    panel = flatten_batch(a).permute(0, 2, 3, 1).contiguous()
    table = _table(count, a).expand(len(panel) * k, -1, -1)
    return torch.bmm(table, panel.flatten(0, 1)).view(len(panel), 4 * k, count * m)


def _by_component(b: Tensor) -> Tensor:
    return flatten_batch(b).mT.flatten(1, 2)


def planes_AB(a: Tensor, b: Tensor, count: int) -> Tensor:
    """The last ``count`` components of A B."""
    planes = torch.bmm(_left_factor(a, count).mT, _by_component(b))
    return planes.view(*a.shape[:-3], count, a.shape[-3], b.shape[-2])


def planes_ABh(planes: Tensor, b: Tensor) -> Tensor:
    """A Bᴴ, for an A that is kept as planes."""
    *batch, count, m, _ = planes.shape
    k = b.shape[-3]
    parts = torch.bmm(_by_component(b), flatten_batch(planes).flatten(1, 2).mT)
    panel = _table(count, b).T @ parts.view(*batch, k, 4 * count, m)
    return panel.movedim(-1, -3)


def planes_AhB(a: Tensor, planes: Tensor) -> Tensor:
    """Aᴴ B, for a B that is kept as planes."""
    rows = torch.bmm(_left_factor(a, planes.shape[-3]), flatten_batch(planes).flatten(1, 2))
    return rows.view(*a.shape[:-3], a.shape[-2], 4, planes.shape[-1]).mT


def pure_CUR(c: Tensor, u: Tensor, r: Tensor, out: Tensor) -> Tensor:
    """The planes x, y, z of C U R, for the vector parts ``(b, m, k, 3)`` and ``(b, r, n, 3)``."""
    (batch, k, count, _), n = u.shape, r.shape[2]
    # Entry [k, v, (r, w)] is component v of U[k, r] times unit w.
    by_unit = (u @ UNIT_PRODUCTS.like(u)[:, 1:].flatten(1)).view(batch, k, 3 * count, 4).mT
    right = torch.bmm(by_unit.flatten(1, 2), r.mT.flatten(1, 2)).view(batch, k, 4, n)
    # Entry [d, k, w] is component d of unit w times row k of U R.
    table = UNIT_PRODUCTS.like(c)[1:, :, 1:].permute(2, 0, 1).reshape(1, 9, 4)
    turned = torch.bmm(table.expand(batch * k, -1, -1), right.flatten(0, 1))
    turned = turned.view(batch, k, 3, 3, n).transpose(1, 2).flatten(2, 3)
    return torch.matmul(c.flatten(2)[:, None], turned, out=out)
