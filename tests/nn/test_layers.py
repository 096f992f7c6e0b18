import numpy as np
import pytest
import torch

import torchquat as tq
from tests.reference import array, hamilton
from tests.samples import randn


def test_linear_is_the_hamilton_product_with_weights_on_the_left():
    layer, x = tq.nn.Linear(5, 3, dtype=torch.float64), randn(2, 7, 5)
    torch.nn.init.normal_(layer.bias)
    weight, bias = layer.weight.detach().numpy(), layer.bias.detach().numpy()
    np.testing.assert_allclose(
        array(layer(x)), hamilton(weight, array(x)[..., None, :, :]).sum(-2) + bias
    )


def test_conv2d_is_the_hamilton_product_over_each_window():
    layer = tq.nn.Conv2d(4, 6, (2, 3), stride=(2, 1), padding=(0, 1), groups=2, dtype=torch.float64)
    torch.nn.init.normal_(layer.bias)
    x = randn(2, 4, 6, 5)
    found, padded = array(layer(x)), np.pad(array(x), [(0, 0)] * 3 + [(1, 1), (0, 0)])
    assert found.shape == (2, 6, 3, 5, 4) and torch.allclose(layer(x[1]), layer(x)[1])
    for out, i, j in np.ndindex(6, 3, 5):
        window = padded[:, out // 3 * 2 :, 2 * i :, j:][:, :2, :2, :3]
        expected = hamilton(layer.weight[out].detach().numpy(), window).sum((1, 2, 3))
        np.testing.assert_allclose(found[:, out, i, j], expected + layer.bias[out].detach().numpy())


def test_initialisation_preserves_the_variance():
    for layer, x in (
        (tq.nn.Linear(64, 200), tq.randn(99, 64)),
        (tq.nn.Conv2d(16, 32, 3), tq.randn(4, 16, 12, 12)),
    ):
        assert abs(layer(x)).square().mean().item() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("optimizer", [torch.optim.Adam, torch.optim.RMSprop])
def test_a_model_stays_in_quaternions_and_trains(optimizer):
    model = torch.nn.Sequential(
        tq.nn.Conv2d(1, 2, 3, padding="same"),
        tq.nn.Componentwise(torch.nn.Tanh()),
        tq.nn.CUR(3),
        torch.nn.Flatten(),
        tq.nn.Linear(72, 1, bias=False),
    )
    x, target, losses = tq.randn(8, 1, 6, 6), tq.randn(8, 1), []
    stepper = optimizer(model.parameters(), lr=3e-3)
    for _ in range(40):
        stepper.zero_grad()
        losses.append(abs(model(x) - target).square().mean())
        losses[-1].backward()
        stepper.step()
    assert losses[-1] < losses[0] / 4 and all(p.grad.any() for p in model.parameters())


def test_wrong_input_is_named():
    with pytest.raises(TypeError, match="input must be a QuaternionTensor"):
        tq.nn.Linear(4, 4)(torch.ones(4))
    with pytest.raises(ValueError, match=r"\(N, 2, H, W\)"):
        tq.nn.Conv2d(2, 2, 1)(tq.randn(1, 3, 4, 4))


@pytest.mark.parametrize(
    "module",
    [
        torch.nn.AvgPool2d(3, 1, 1),
        torch.nn.Sequential(torch.nn.ReLU(inplace=True), torch.nn.MaxPool2d(2)),
        torch.nn.Softmax(-1),
        torch.nn.PReLU(3),
    ],
    ids=lambda module: type(module).__name__,
)
def test_componentwise_keeps_the_components_apart(module):
    A = tq.randn(2, 3, 6, 4)
    expected = torch.stack([module(part.clone()) for part in A.components.unbind(-1)], -1)
    assert torch.equal(tq.nn.Componentwise(module)(A).components, expected)
