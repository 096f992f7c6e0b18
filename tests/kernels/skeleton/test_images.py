"""The layer's closed forms against the formula that autograd differentiates."""

import pytest
import torch

import torchquat as tq
from tests.backend_choice import every_backend, using
from tests.backends.cases import assert_near, draws, every_dtype

both_cores = pytest.mark.parametrize("core", ["projection", "cross"])


@every_backend
@every_dtype
@both_cores
def test_both_passes_are_the_formulas(backend, dtype, core):
    for draw in draws(12):
        height, width, channels = draw.size(), draw.size(), draw.choice([3, 4])
        layer = tq.nn.CUR(draw.randint(1, (min(height, width) + 1) // 2), core=core)
        images, weights = (
            draw.matrix(2, height, width, dtype=dtype, scale=scale).components.movedim(3, 1)[
                :, :channels
            ]
            for scale in (draw.scale(), 1)
        )
        with using(backend):
            output, indices = layer(images.requires_grad_(), return_indices=True)
            (gradient,) = torch.autograd.grad(output, images, weights)
        expected, pull_back = torch.func.vjp(lambda x: layer(x, indices), images.detach().double())
        assert_near(output, expected.to(dtype), 200)
        assert_near(gradient, pull_back(weights.double())[0].to(dtype), 400)


@both_cores
def test_second_derivatives_and_batched_gradients(core):
    layer, images = tq.nn.CUR(2, core=core), torch.rand(2, 3, 4, 5, dtype=torch.float64)
    assert torch.autograd.gradgradcheck(layer, images.requires_grad_(), fast_mode=True)
    output, weights = layer(images), torch.randn(3, *images.shape, dtype=torch.float64)

    def pull_back(weight):
        return torch.autograd.grad(output, images, weight, retain_graph=True)[0]

    torch.testing.assert_close(
        torch.vmap(pull_back)(weights), torch.stack([*map(pull_back, weights)])
    )


def test_the_cross_core_lets_its_input_change_in_place():
    layer, images = tq.nn.CUR(2, core="cross"), torch.rand(3, 6, 7, requires_grad=True)
    x = images * 1
    x += layer(x)
    found, expected = (torch.autograd.grad(y.sum(), images) for y in (x, images + layer(images)))
    torch.testing.assert_close(found, expected)


def test_a_large_output_can_be_changed_in_place():
    images = torch.rand(6, 3, 256, 256, requires_grad=True)
    tq.nn.CUR(2)(images).relu_().sum().backward()
    assert images.grad.isfinite().all()
