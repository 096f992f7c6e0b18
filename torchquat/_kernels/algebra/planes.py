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


def _left_factor(left: Tensor, count: int) -> Tensor:
    """The real ``(b, 4k, c·m)`` whose transpose takes Q's components to the planes of L Q."""
    m, k = left.shape[-3:-1]
    panel = flatten_batch(left).permute(0, 2, 3, 1).contiguous()
    table = _table(count, left).expand(len(panel) * k, -1, -1)
    return torch.bmm(table, panel.flatten(0, 1)).view(len(panel), 4 * k, count * m)


def _by_component(q: Tensor) -> Tensor:
    return flatten_batch(q).mT.flatten(1, 2)


def planes_AB(left: Tensor, q: Tensor, count: int) -> Tensor:
    """The last ``count`` components of L Q."""
    planes = torch.bmm(_left_factor(left, count).mT, _by_component(q))
    return planes.view(*left.shape[:-3], count, left.shape[-3], q.shape[-2])


def planes_ABh(planes: Tensor, q: Tensor) -> Tensor:
    """A Qᴴ."""
    *batch, count, m, _ = planes.shape
    k = q.shape[-3]
    parts = torch.bmm(_by_component(q), flatten_batch(planes).flatten(1, 2).mT)
    panel = _table(count, q).T @ parts.view(*batch, k, 4 * count, m)
    return panel.movedim(-1, -3)


def planes_AhB(left: Tensor, planes: Tensor) -> Tensor:
    """Lᴴ A."""
    rows = torch.bmm(_left_factor(left, planes.shape[-3]), flatten_batch(planes).flatten(1, 2))
    return rows.view(*left.shape[:-3], left.shape[-2], 4, planes.shape[-1]).mT


def to_quaternions(planes: Tensor) -> Tensor:
    """``(b, c, m, n)`` as ``(b, m, n, 4)``."""
    return torch.nn.functional.pad(planes.movedim(1, 3), (4 - planes.shape[1], 0)).contiguous()
