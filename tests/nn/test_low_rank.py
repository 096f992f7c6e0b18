"""At rank k or below the approximation is the identity, and so is its derivative."""

import pytest
import torch

import torchquat as tq
from tests.samples import DTYPES, randn

ROUTES = {
    "layer": lambda A, k, core: tq.nn.CUR(k, core=core)(A),
    "fixed work": lambda A, k, core: tq.nn.CUR(k, core=core, swaps=4)(A),
    "cur": lambda A, k, core: tq.cur(A, k, core=core).reconstruct(),
}

pytestmark = [
    pytest.mark.parametrize("core", ["projection", "cross"]),
    pytest.mark.parametrize("dtype", DTYPES, ids=str),
]


@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
@pytest.mark.parametrize(("m", "n", "k"), [(8, 8, 4), (16, 16, 16), (40, 33, 9)])
def test_a_direction_that_keeps_the_rank_within_k_is_its_own_derivative(
    route, m, n, k, core, dtype
):
    ranks = [0, 1, k // 2, k - 1, k]
    left, right, weights = randn(5, m, k), randn(5, k, n), randn(5, m, n).components
    used = torch.arange(k) < torch.tensor(ranks)[:, None, None]
    A = ((left * used) @ right).to(dtype)
    # The path (left·used + t X)(right + t Y) stays within rank k.
    direction = (randn(5, m, k) @ right + (left * used) @ randn(5, k, n)).components

    def loss(x):
        return (route(tq.QuaternionTensor(x), k, core).components * weights.to(dtype)).sum()

    x = A.components.requires_grad_()
    for gradient in (torch.autograd.grad(loss(x), x)[0], torch.func.grad(loss)(x)):
        error = ((gradient - weights) * direction).sum((1, 2, 3))
        sizes = [part.flatten(1).norm(dim=1) for part in (weights, direction, gradient)]
        assert (error.abs() < 300 * torch.finfo(dtype).eps * sizes[0] * sizes[1]).all()
        assert (sizes[2] < 10 * sizes[0]).all()


def test_black_and_flat_images(core, dtype):
    b = torch.zeros((), dtype=dtype, requires_grad=True)
    tq.nn.CUR(4, core=core)(b * torch.ones(3, 8, 8)).mean().backward()
    assert b.grad.item() == pytest.approx(1)
    flat, weights = (
        torch.rand(3, 1, 1, dtype=dtype).repeat(1, 16, 16).requires_grad_(),
        torch.randn(3, 16, 16, dtype=dtype),
    )
    assert torch.equal(
        torch.autograd.grad(tq.nn.CUR(16, core=core)(flat), flat, weights)[0], weights
    )


def test_indices_that_miss_the_image_are_no_identity(core, dtype):
    image = torch.zeros(3, 8, 8, dtype=dtype)
    image[:, 5:, 5:] = 1
    output = tq.nn.CUR(2, core=core)(image.requires_grad_(), ([0, 1], [0, 1]))
    assert not output.any() and not torch.autograd.grad(output.sum(), image)[0].any()


def test_a_convolution_trains_from_zero(core, dtype):
    convolution = torch.nn.Conv2d(3, 3, 1, dtype=dtype)
    for parameter in convolution.parameters():
        torch.nn.init.zeros_(parameter)
    model = torch.nn.Sequential(convolution, tq.nn.CUR(4, core=core))
    images = torch.randn(8, 3, 12, 2, dtype=dtype) @ torch.randn(8, 1, 2, 12, dtype=dtype)
    optimizer = torch.optim.SGD(model.parameters(), 0.3)
    for _ in range(40):
        optimizer.zero_grad()
        loss = torch.nn.functional.mse_loss(model(images), images)
        loss.backward()
        optimizer.step()
    assert loss < 1e-6
