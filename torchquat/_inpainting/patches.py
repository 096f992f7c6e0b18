"""Square patches of an image, and the search for those that look like them."""

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from .._kernels.algebra.embedding import UNIT_PRODUCTS

# Similar patches are sought within so many pixels, in each direction.
REACH = 8


def mirrored(image: Tensor, margin: int) -> Tensor:
    """``(..., H, W)`` continued by reflection. Unlike torch's padding, it takes any margin."""
    for axis in (-2, -1):
        n = image.shape[axis]
        places = torch.arange(-margin, n + margin, device=image.device) % (2 * n)
        image = image.index_select(axis, torch.minimum(places, 2 * n - 1 - places))
    return image


def squares(image: Tensor, side: int) -> Tensor:
    """A view ``(..., rows, columns, side, side)`` of every square in ``(..., H, W)``."""
    return image.unfold(-2, side, 1).unfold(-2, side, 1)


def square_offsets(side: int, width: int, device: torch.device) -> Tensor:
    """How far each pixel of a square lies from its corner, in a flattened image of that width."""
    steps = torch.arange(side, device=device)
    return (steps[:, None] * width + steps).flatten()


class Groups:
    """The ``count`` patches most like the central one, in windows ``(g, 3, w, w)`` REACH wider.

    ``distances`` ``(g, count)`` are their mean squared distances from it, in rising order. The
    methods see each patch as a vector of pure quaternions, less its mean colour.
    """

    def __init__(self, windows: Tensor, count: int) -> None:
        groups, _, width, _ = windows.shape
        self._side = side = width - 2 * REACH
        places, device = 2 * REACH + 1, windows.device
        kernels = windows[:, :, REACH:-REACH, REACH:-REACH].reshape(3 * groups, 1, side, side)
        products = conv2d(windows.view(1, -1, width, width), kernels / side**2, groups=3 * groups)
        box = windows.new_full((places, width), 1 / side).triu_().tril_(side - 1)
        means = (box @ (windows @ box.T)).flatten(2)
        energies = (box @ (windows.square().sum(1) @ box.T)).flatten(1)
        own = places**2 // 2
        distances = energies + energies[:, own, None] - 2 * products.view(groups, 3, -1).sum(1)
        # The mean colour is taken out later, so it counts only half.
        distances -= 0.5 * (means - means[:, :, own, None]).square().sum(1)
        distances[:, own] = torch.inf
        self.distances, nearest = distances.clamp_min_(0).topk(count, largest=False)

        self._pixels = pad(windows.movedim(1, -1), (1, 0)).reshape(-1, 4)
        self._offsets = square_offsets(side, width, device)
        first = torch.arange(groups, device=device)[:, None] * width**2
        self._corners = first + square_offsets(places, width, device)[nearest]
        self._means = pad(means.gather(2, nearest[:, None].expand(-1, 3, -1)).mT, (1, 0))

    def rows(self, pixels: Tensor) -> Tensor:
        """The rows ``pixels`` ``(g, q)`` of the matrix of patches, as ``(g, q, count, 4)``."""
        index = self._offsets[pixels][:, :, None] + self._corners[:, None]
        rows = self._pixels.index_select(0, index.flatten()).view(*index.shape, 4)
        return rows.sub_(self._means.contiguous()[:, None])

    def combine(self, coefficients: Tensor) -> Tensor:
        """The matrix of patches times ``(g, count, 4)``, as colours ``(g, pixels, 3)``."""
        # A patch is ``side`` runs of neighbouring numbers, which copy faster than single pixels.
        runs = self._pixels.view(-1).unfold(0, 4 * self._side, 4)
        starts = self._corners[:, :, None] + self._offsets[:: self._side]
        patches = runs.index_select(0, starts.flatten()).view(*self._corners.shape, -1)
        parts = (coefficients.mT @ patches).unflatten(2, (-1, 4))
        # The components of the coefficients multiply by 1, i, j and k from the right.
        from_right = UNIT_PRODUCTS.like(parts).transpose(0, 1).flatten(0, 1)
        sums = parts.transpose(1, 2).flatten(2) @ from_right
        return (sums - sums.mean(1, keepdim=True))[..., 1:]
