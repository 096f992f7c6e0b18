"""Shape operations, held against the two complex tensors X and Y of A = X + Y j."""

import random

import pytest
import torch

import torchquat as tq
from tests.samples import randn

MASK = torch.arange(24).view(2, 3, 4) % 3 == 0
INDEX = torch.arange(12).view(2, 3, 2) % 4

OPERATIONS = [
    lambda x: x.reshape(4, -1),
    lambda x: torch.reshape(input=x, shape=(-1,)),
    lambda x: x.view(6, 4),
    lambda x: x.view_as(torch.empty(24)),
    lambda x: x.mT.reshape(-1),
    lambda x: x.flatten(),
    lambda x: x.flatten(-2),
    lambda x: x.ravel(),
    lambda x: x.unflatten(-1, (2, 2)),
    lambda x: x.permute(2, 0, -2),
    lambda x: x.transpose(-1, 0),
    lambda x: x.swapaxes(0, 1).swapdims(1, 2),
    lambda x: x.movedim(-1, 0).moveaxis(1, 2),
    lambda x: x[0].T,
    lambda x: x[0].t(),
    lambda x: x[:1, :, :1].squeeze(),
    lambda x: x[:1, :, :1].squeeze(-1),
    lambda x: x.unsqueeze(-1),
    lambda x: x[0, 0, 0].unsqueeze(0),
    lambda x: x[:, :1].expand(5, -1, 3, -1),
    lambda x: x[0].expand_as(x),
    lambda x: torch.broadcast_to(x[0, 0], (2, 4)),
    lambda x: x.repeat(2, 1, 1, 2),
    lambda x: x.tile((2,)),
    lambda x: x.repeat_interleave(2, -1),
    lambda x: x.flip(-1, 0),
    lambda x: x.roll(1),
    lambda x: x.roll(1, -1),
    lambda x: x.split(3, -1)[1],
    lambda x: torch.split(x, [1, 2], dim=1)[1],
    lambda x: x.tensor_split(3, -1)[0],
    lambda x: x.chunk(2, -1)[1],
    lambda x: x.unbind(-1)[2],
    lambda x: x.narrow(-1, 1, 2).select(-2, 1),
    lambda x: x.gather(-1, INDEX),
    lambda x: torch.take_along_dim(x, INDEX, -1),
    lambda x: x.index_select(-1, torch.tensor([3, 0])),
    lambda x: x.diagonal(),
    lambda x: x.diagonal(1, -2, -1),
    lambda x: torch.linalg.diagonal(x),
    lambda x: x[0].diag(),
    lambda x: x[0, 0].diag(1),
    lambda x: torch.diag_embed(x),
    lambda x: x[0].trace(),
    lambda x: x.tril(),
    lambda x: torch.triu(x, diagonal=1),
    lambda x: x.sum(),
    lambda x: x.sum(-1),
    lambda x: x.sum((0, -1), keepdim=True),
    lambda x: x.sum(axis=1),
    lambda x: x[0, 0, 0].sum(),
    lambda x: x[0, 0, 0].sum(0),
    lambda x: x[0, 0, 0].mean(-1),
    lambda x: x[:0].sum(0),
    lambda x: x.mean(),
    lambda x: x.mean(dim=-2),
    lambda x: x.cumsum(-1),
    lambda x: torch.cat((x, x[..., :1]), -1),
    lambda x: torch.concatenate([x, x], axis=1),
    lambda x: torch.stack([x, 2 * x], -1),
    lambda x: torch.stack(list(x[0, 0])),
    lambda x: torch.hstack((x[0, 0], x[0, 1])),
    lambda x: torch.vstack((x[0, 0], x[0, 1])),
    lambda x: torch.where(MASK, x, x[0, 0]),
    lambda x: torch.where(MASK, 0, x),
    lambda x: x.where(MASK, 0),
    lambda x: x.masked_fill(MASK, 0),
    lambda x: x[MASK],
    lambda x: x[[1, 0]],
    lambda x: x.new_zeros(2, 5),
    lambda x: torch.zeros_like(x),
]


def halves(A):
    return torch.view_as_complex(A.components.unflatten(-1, (2, 2)).contiguous()).unbind(-1)


def assert_same(A, expected):
    assert isinstance(A, tq.QuaternionTensor)
    assert A.shape == expected[0].shape and A.ndim == expected[0].ndim
    for ours, theirs in zip(halves(A), expected, strict=True):
        torch.testing.assert_close(ours, theirs)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("operation", OPERATIONS, ids=lambda f: f"line{f.__code__.co_firstlineno}")
def test_operation_acts_as_on_complex(operation):
    A = randn(2, 3, 4)
    assert_same(operation(A), [operation(half) for half in halves(A)])


def random_index(rng):
    parts = [
        0,
        -1,
        slice(None),
        slice(1, None, 2),
        None,
        ...,
        [0, 1],
        torch.tensor([[1], [0]]),
        torch.tensor([True, False, True]),
        True,
    ]
    return tuple(rng.choice(parts) for _ in range(rng.randint(0, 4)))


def test_random_indexing_and_assignment_act_as_on_complex():
    rng, valid = random.Random(0), 0
    for _ in range(600):
        A, index = randn(3, 3, 3), random_index(rng)
        if sum(part is ... for part in index) > 1:
            continue
        parts = [half.clone() for half in halves(A)]
        try:
            expected = [half[index] for half in parts]
        except IndexError:
            with pytest.raises(IndexError):
                A[index]
            continue
        valid += 1
        assert_same(A[index], expected)
        value = randn()
        A[index] = value
        for half, value_half in zip(parts, halves(value), strict=True):
            half[index] = value_half
        assert_same(A, parts)
    assert valid > 300


def test_the_component_axis_is_out_of_reach():
    A = randn(2, 3)
    for reach in (
        lambda: A[0, 0, 0],
        lambda: A.sum(2),
        lambda: A.size(2),
        lambda: A.transpose(0, -3),
    ):
        with pytest.raises(IndexError):
            reach()
    assert (len(A), A.numel(), A.size(-1), A.dim()) == (2, 6, 3, 2)


def test_views_share_memory_and_plain_values_are_real():
    A = tq.zeros(2, 3)
    A.mT[2, 0], A.view(-1)[0], A.diagonal()[1] = 1 + 2j, 5, torch.tensor(7.0)
    A[1, 2].vector = 1.0
    assert A.components.flatten(0, 1).tolist() == [
        [5, 0, 0, 0], [0, 0, 0, 0], [1, 2, 0, 0], [0, 0, 0, 0], [7, 0, 0, 0], [0, 1, 1, 1]
    ]  # fmt: skip


def test_adjoint_reverses_products():
    A, B = randn(2, 3), randn(3, 4)
    assert torch.allclose((A @ B).mH, B.H @ A.adjoint())
    assert not torch.allclose((A @ B).mT, B.mT @ A.mT)
