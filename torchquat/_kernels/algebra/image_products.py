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
