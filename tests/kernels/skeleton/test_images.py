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


def _passes(layer, images, indices, weights):
    images = images.detach().requires_grad_()
    output = layer(images, indices)
    return output.detach(), torch.autograd.grad(output, images, weights.to(images))[0]


@every_backend
@both_cores
@pytest.mark.parametrize(
    ("shape", "rank"), [((3, 139, 150), 33), ((4, 139, 150), 70), ((3, 2101, 19), 5)]
)
def test_both_passes_beyond_one_tile(backend, core, shape, rank):
    layer, (images, weights) = tq.nn.CUR(rank, core=core), torch.randn(2, *shape)
    with using(backend):
        indices = layer.select(images)
        found = _passes(layer, images, indices, weights)
    expected, pull_back = torch.func.vjp(lambda x: layer(x, indices), images.double())
    assert_near(found[0], expected.float(), 200)
    assert_near(found[1], pull_back(weights.double())[0].float(), 400)


@every_backend
@pytest.mark.parametrize("noise", [1e-1, 1e-2, 1e-3, 3e-4, 1e-4, 5e-5])
def test_nearly_dependent_columns_cost_the_gradient_no_more_than_their_condition(backend, noise):
    """The noise runs across the point where a Cholesky basis hands over to Gram–Schmidt."""
    layer, weights = tq.nn.CUR(20, method="grid"), torch.randn(3, 70, 90)
    images = torch.rand(3, 70, 2) @ torch.rand(2, 90) + noise * torch.randn(3, 70, 90)
    indices = layer.select(images)
    with using(backend):
        output, gradient = _passes(layer, images, indices, weights)
    expected, pull_back = torch.func.vjp(lambda x: layer(x, indices), images.double())
    (wanted,), eps = pull_back(weights.double()), torch.finfo(torch.float32).eps
    assert (output - expected).norm() <= 0.02 * (images - expected).norm()
    assert (gradient - wanted).norm() <= 4 * eps / noise * wanted.norm()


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


@every_backend
@pytest.mark.parametrize("core", ["projection", "cross"])
@pytest.mark.parametrize(
    "indices",
    [([0, 1, 2, 5], [2, 2, 3, 7]), ([0, 1, 1, 5], [2, 4, 3, 7]), ([4, 4, 4, 5], [2, 2, 3, 7])],
    ids=["columns", "rows", "both"],
)
def test_the_gradient_where_the_core_is_singular(backend, core, indices):
    layer, x = tq.nn.CUR(4, core=core), torch.rand(2, 3, 9, 10, dtype=torch.float64)
    weights, direction = torch.randn(2, *x.shape, dtype=torch.float64)
    with using(backend):
        ends = [(layer(x + step * direction, indices) * weights).sum() for step in (1e-6, -1e-6)]
        (gradient,) = torch.autograd.grad(layer(x.requires_grad_(), indices), x, weights)
    assert (gradient * direction).sum().item() == pytest.approx(
        float(ends[0] - ends[1]) / 2e-6, rel=1e-5
    )


@every_backend
@pytest.mark.parametrize("method", ["random", "norm"])
def test_both_gradients_agree_after_an_upsampling(backend, method):
    small = torch.randn(4, 3, 8, 8, dtype=torch.float64, requires_grad=True)
    layer, weights = tq.nn.CUR(6, core="cross", method=method), torch.randn(4, 3, 16, 16).double()
    with using(backend):
        output = layer(torch.nn.functional.interpolate(small, scale_factor=2))
        formula, closed = (
            torch.autograd.grad(output, small, weights, True, again)[0] for again in (True, False)
        )
    assert (closed - formula).norm() < 1e-8 * formula.norm()
