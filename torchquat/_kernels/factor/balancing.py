"""Similarities that even out a badly scaled matrix, and cause no rounding."""

import math

import torch
from torch import Tensor

from ..algebra.entrywise import entrywise_modulus
from ..runtime.operators import flatten_batch, operator, restore_batch

_MOST_STEPS = 500


def _reachable(is_nonzero: Tensor) -> Tensor:
    """Whether a chain of nonzero entries leads from index i to index j."""
    reach = is_nonzero | torch.eye(is_nonzero.shape[1], dtype=torch.bool, device=is_nonzero.device)
    while not reach.all():
        further = (reach.float() @ reach.float()) > 0
        if torch.equal(further, reach):
            break
        reach = further
    return reach


def _balanced_logarithms(squares: Tensor) -> Tensor:
    """Osborne's iteration on logarithms: the x that gives each row the norm of its column.

    ``squares`` is log |A|², and the balanced matrix has ``squares[i, j] - x[i] + x[j]``. As in
    LAPACK the diagonal counts, which stops the scaling where it would only spoil the vectors.
    """
    x = torch.zeros_like(squares[:, :, :1])
    for _ in range(_MOST_STEPS):
        balanced = squares - x + x.mT
        excess = (balanced.logsumexp(2) - balanced.logsumexp(1)).nan_to_num_(0.0)[:, :, None]
        is_uneven = excess.abs().amax(1, keepdim=True) > 1
        if not is_uneven.any():
            break
        x += excess / 4 * is_uneven  # half of Osborne's step, since all indices move at once
    return x[:, :, 0]


def _powers_of_two(x: Tensor) -> Tensor:
    """Near exp(x / 2), as long as the quotient of any two is finite."""
    limit = math.log2(torch.finfo(x.dtype).max) // 2 - 1
    return (x / math.log(4)).round_().clamp_(-limit, limit).exp2_()


def _empty_balance(a: Tensor) -> tuple[Tensor, Tensor]:
    return a.new_empty(a.shape[:-2], dtype=torch.int64), a.new_empty(a.shape[:-2])


@operator(_empty_balance, reads_device=True)
def balance(a: Tensor) -> tuple[Tensor, Tensor]:
    """An ``order``, and powers of two d in that order, for B = D⁻¹ A[order][:, order] D.

    The order makes A block upper triangular, with blocks as small as possible. Within a block the
    rows come by falling size, since the QR iteration finds small eigenvalues accurately at the
    bottom. The scaling evens out the rows and columns of each block.
    """
    if a.numel() == 0:
        return torch.zeros_like(_empty_balance(a)[0]), a.new_ones(a.shape[:-2])
    moduli = entrywise_modulus(flatten_batch(a))
    reach = _reachable(moduli != 0)
    same_block = reach & reach.mT
    squares = (moduli * same_block).log_().mul_(2)
    x = _balanced_logarithms(squares)
    # Sizes within a factor of 16 count as equal, so that an ordinary matrix keeps its order.
    sizes = (squares - x[:, :, None] + x[:, None]).logsumexp(2)
    smallness = ((sizes.amax(1, keepdim=True) - sizes) / math.log(256)).floor_().nan_to_num_(0.0)
    order = smallness.argsort(dim=1, stable=True)
    block = same_block.to(torch.uint8).argmax(2) - reach.sum(2) * reach.shape[1]
    order = order.gather(1, block.gather(1, order).argsort(dim=1, stable=True))
    return restore_batch(a, order, _powers_of_two(x.gather(1, order)))


def norm_reducing_scales(moduli: Tensor, floor: float) -> Tensor:
    """Powers of two d ``(b, n)`` that make D⁻¹ A D small, as far as its entries exceed ``floor``.

    Unlike ``balance``, this also shrinks the entries outside the blocks of a triangular form.
    """
    moduli = moduli.clone()
    moduli.diagonal(0, 1, 2).clamp_min_(floor)
    return _powers_of_two(_balanced_logarithms(moduli.log_().mul_(2)))


def reordered(a: Tensor, order: Tensor) -> Tensor:
    """A[order][:, order]."""
    return rows_in(order, a).take_along_dim(order[..., None, :, None], -2)


def rows_in(order: Tensor, a: Tensor) -> Tensor:
    return a.take_along_dim(order[..., None, None], -3)
