"""Seeded random cases for comparing the back ends."""

import random

import pytest
import torch

import torchquat as tq
from tests.samples import DTYPES, randn

# Around each vector width, and around the kernels' tiles and groups.
SIZES = [1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 31, 32, 33, 47, 65]

every_dtype = pytest.mark.parametrize("dtype", DTYPES, ids=str)

LAYOUTS = [
    lambda x: x,
    lambda x: x.transpose(-3, -2).contiguous().transpose(-3, -2),
    lambda x: x.movedim(-1, 0).contiguous().movedim(0, -1),
    lambda x: x.movedim((-1, -2), (0, 1)).contiguous().movedim((0, 1), (-1, -2)),
    lambda x: x.repeat_interleave(2, -2)[..., ::2, :],
    lambda x: torch.cat((x.new_zeros(1), x.flatten()))[1:].view(x.shape),
]


class Draw(random.Random):
    def size(self, least=1):
        return self.choice([size for size in (0, *SIZES) if size >= least])

    def batch(self):
        return self.choice([(), (), (1,), (3,), (2, 2)])

    def scale(self):
        return self.choice([1, 1, 3e-12, 7e11])

    def matrix(self, *shape, dtype, rank=None, scale=1):
        """In a random memory layout."""
        *batch, m, n = shape
        A = randn(*shape) if rank is None else randn(*batch, m, rank) @ randn(*batch, rank, n)
        return tq.QuaternionTensor(self.choice(LAYOUTS)((A.components * scale).to(dtype)))


def draws(count):
    for seed in range(count):
        torch.manual_seed(seed)
        yield Draw(seed)


def assert_near(found, expected, roundings):
    """Within so many roundings of the largest number expected."""
    found, expected = (getattr(x, "components", x) for x in (found, expected))
    assert found.shape == expected.shape and found.dtype == expected.dtype
    if expected.numel():
        allowed = roundings * torch.finfo(expected.dtype).eps * expected.abs().max()
        assert (found - expected).abs().max() <= allowed
