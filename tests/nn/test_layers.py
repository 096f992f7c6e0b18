import numpy as np
import pytest
import torch

import torchquat as tq
from tests.nn.layouts import plain
from tests.reference import array, hamilton
from tests.samples import randn


def with_bias(layer):
    torch.nn.init.normal_(layer.bias)
    return layer.double()


# With fewer inputs than output features, Linear takes another way.
@pytest.mark.parametrize("batch", [(2, 7), (2, 1), (), (0,)])
def test_linear_is_the_hamilton_product_with_weights_on_the_left(batch):
    layer, x = with_bias(tq.nn.Linear(5, 3)), randn(*batch, 5)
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


@pytest.mark.parametrize(
    ("mode", "numpy_mode"),
    [("zeros", "constant"), ("reflect", "reflect"), ("replicate", "edge"), ("circular", "wrap")],
)
@pytest.mark.parametrize(
    ("kind", "kernel", "options", "margins"),
    [
        (tq.nn.Conv1d, 3, {"padding": 2, "stride": 2, "dilation": 2}, [(2, 2)]),
        (tq.nn.Conv1d, 2, {"padding": "valid"}, [(0, 0)]),
        (tq.nn.Conv2d, (3, 2), {"padding": (2, 1)}, [(2, 2), (1, 1)]),
        (tq.nn.Conv2d, (2, 3), {"padding": "same", "dilation": (3, 1)}, [(1, 2), (1, 1)]),
    ],
)
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_padding_modes(kind, kernel, options, margins, mode, numpy_mode):
    layer = with_bias(kind(2, 3, kernel, padding_mode=mode, **options))
    x = randn(2, 2, *(6, 5)[: len(margins)])
    padded = np.pad(array(x), [(0, 0), (0, 0), *margins, (0, 0)], numpy_mode)
    found, weight = array(layer(x)), layer.weight.detach().numpy()
    stride, dilation = options.get("stride", 1), np.array(options.get("dilation", 1))
    reach = dilation * (np.array(weight.shape[2:-1]) - 1)
    assert list(found.shape[2:-1]) == list((padded.shape[2:-1] - reach - 1) // stride + 1)
    for place in np.ndindex(found.shape[2:-1]):
        expected = layer.bias.detach().numpy()
        for tap in np.ndindex(weight.shape[2:-1]):
            pixel = padded[:, None, :, *(stride * np.array(place) + dilation * tap)]
            expected = expected + hamilton(weight[:, :, *tap], pixel).sum(2)
        np.testing.assert_allclose(found[:, :, *place], expected)


def test_conv_transpose2d_spreads_each_hamilton_product():
    options = {"stride": (2, 3), "padding": (1, 0), "groups": 2, "dilation": (1, 2)}
    layer = with_bias(tq.nn.ConvTranspose2d(4, 6, (3, 2), output_padding=(1, 2), **options))
    x, weight, canvas = randn(2, 4, 3, 2), layer.weight.detach().numpy(), np.zeros((2, 6, 8, 8, 4))
    for channel, i, j, di, dj in np.ndindex(4, 3, 2, 3, 2):
        outputs = slice(channel // 2 * 3, channel // 2 * 3 + 3)
        product = hamilton(weight[channel, :, di, dj], array(x)[:, channel, i, j, None])
        canvas[:, outputs, 2 * i + di, 3 * j + 2 * dj] += product
    expected = canvas[:, :, 1:7] + layer.bias.detach().numpy()[:, None, None]
    np.testing.assert_allclose(array(layer(x)), expected)
    np.testing.assert_allclose(array(layer(x, (5, 7))), expected[:, :, :5, :7])
    np.testing.assert_allclose(array(layer(x[0], output_size=(6, 6, 6))), expected[0, :, :, :6])
    with pytest.raises(ValueError, match="W must be from 6 to 8 for this input, not 9"):
        layer(x, (5, 9))


def test_conv_transpose2d_with_the_conjugate_weight_is_the_adjoint():
    direct = tq.nn.Conv2d(2, 3, 3, 2, bias=False).double()
    transposed = tq.nn.ConvTranspose2d(3, 2, 3, 2, bias=False).double()
    transposed.load_state_dict({"weight": direct.weight * torch.tensor([1, -1, -1, -1])})
    x, y = randn(2, 7, 5), randn(3, 3, 2)
    assert torch.allclose((y.conj() * direct(x)).sum(), (transposed(y).conj() * x).sum())


LAYERS = {
    "Linear": (lambda: tq.nn.Linear(2, 3), (4, 2), -1),
    "Linear, few inputs": (lambda: tq.nn.Linear(2, 3), (1, 2, 2), -1),
    "Conv1d": (lambda: tq.nn.Conv1d(2, 3, 2, padding=1, padding_mode="circular"), (2, 2, 3), -2),
    "Conv2d": (lambda: tq.nn.Conv2d(2, 1, 2, padding=1, padding_mode="reflect"), (2, 2, 3, 2), -3),
    "Conv2d, no batch": (lambda: tq.nn.Conv2d(2, 2, 2, groups=2), (2, 3, 2), -3),
    "ConvTranspose2d": (lambda: tq.nn.ConvTranspose2d(2, 1, 2, 2), (2, 2, 1, 2), -3),
    "BatchNorm1d": (lambda: tq.nn.BatchNorm1d(2, track_running_stats=False), (5, 2), -1),
    "BatchNorm1d, L": (lambda: tq.nn.BatchNorm1d(2, track_running_stats=False), (2, 2, 3), -2),
    "BatchNorm2d": (lambda: tq.nn.BatchNorm2d(2, track_running_stats=False), (2, 2, 2, 2), -3),
}
every_layer = pytest.mark.parametrize(("make", "shape", "axis"), LAYERS.values(), ids=LAYERS)


@every_layer
def test_a_plain_tensor_gives_the_same_plain_tensor(make, shape, axis):
    layer, A = with_bias(make()), randn(*shape)
    found = layer(plain(A, axis))
    assert type(found) is torch.Tensor and found.is_contiguous()
    torch.testing.assert_close(found, plain(layer(A), axis))
    found.relu_().sum().backward()


@every_layer
def test_derivatives_of_the_first_and_second_order(make, shape, axis):
    layer = with_bias(make())

    def call(x, weight, bias):
        return torch.func.functional_call(layer, {"weight": weight, "bias": bias}, x)

    inputs = plain(randn(*shape), axis).requires_grad_(), layer.weight, layer.bias
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(call, inputs, fast_mode=True)


@every_layer
def test_autocast_gives_the_dtype_that_torchs_layers_give(make, shape, axis):
    layer, A = make(), tq.randn(*shape).bfloat16()
    with torch.autocast("cpu"):
        found, quaternions = layer(plain(A, axis)), layer(A)
    assert found.dtype == quaternions.dtype == torch.bfloat16
    torch.testing.assert_close(found.float(), plain(layer(A.float()), axis), atol=0.02, rtol=0.02)


@every_layer
@pytest.mark.parametrize("memory_format", [torch.channels_last, torch.channels_last_3d])
def test_a_memory_format_leaves_the_parameters_as_they_are(make, shape, axis, memory_format):
    layer, A = make(), randn(*shape)
    weight, expected = layer.weight, layer.double()(A)
    layer.float().to(torch.float64, memory_format=memory_format)
    assert layer.weight is weight and weight.is_contiguous() and torch.equal(layer(A), expected)
    assert layer.share_memory().weight.is_shared()
    assert layer.to("meta")(A.to("meta")).shape == expected.shape


def test_initialisation_preserves_the_variance():
    for layer, x in (
        (tq.nn.Linear(64, 200), tq.randn(99, 64)),
        (tq.nn.Conv2d(16, 32, 3), tq.randn(4, 16, 12, 12)),
        (tq.nn.Conv1d(32, 64, 3, groups=2), tq.randn(4, 32, 50)),
        (tq.nn.ConvTranspose2d(32, 16, 4, 2, 2, groups=2), tq.randn(4, 32, 8, 8)),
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


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: tq.nn.Linear(4, 4)(torch.ones(4)), ValueError, r"plain tensor \(\.\.\., 16\)"),
        (lambda: tq.nn.Linear(1, 1)(tq.randn(())), ValueError, r"Tensor \(\.\.\., 1\)"),
        (lambda: tq.nn.Linear(1, 1)(torch.ones(4).long()), TypeError, r"not torch\.int64"),
        (lambda: tq.nn.Linear(1, 1)([1.0] * 4), TypeError, "not list"),
        (lambda: tq.nn.Conv2d(2, 2, 1)(tq.randn(1, 3, 4, 4)), ValueError, r"\(N, 2, H, W\)"),
        (lambda: tq.nn.Conv2d(2, 2, 1)(torch.ones(1, 2, 4, 4)), ValueError, r"\(N, 8, H, W\)"),
        (lambda: tq.nn.Conv1d(2, 2, 1)(tq.randn(1, 1, 2, 4)), ValueError, r"\(N, 2, L\)"),
        (lambda: tq.nn.Conv2d(2, 3, 1, groups=2), ValueError, "groups=2 must divide"),
        (lambda: tq.nn.Conv2d(1, 1, (1, 2, 3)), ValueError, "kernel_size must be a number, or 2"),
        (lambda: tq.nn.Conv2d(1, 1, 3, 2, "same"), ValueError, "needs a stride of 1"),
        (lambda: tq.nn.Conv2d(1, 1, 3, padding=-1), ValueError, "padding must be at least 0"),
        (lambda: tq.nn.Conv1d(1, 1, 3, padding_mode="wrap"), ValueError, "'circular', not 'wrap'"),
        (lambda: tq.nn.ConvTranspose2d(1, 1, 3, padding="same"), TypeError, "padding must be an"),
        (lambda: tq.nn.ConvTranspose2d(1, 1, 3, padding_mode="reflect"), ValueError, "'zeros'"),
        (lambda: tq.nn.Componentwise(torch.nn.Flatten())(torch.ones(4, 4, 4)), ValueError, "dim="),
        (lambda: tq.nn.Componentwise(torch.nn.Flatten())(torch.ones(4, 6)), ValueError, "of 4"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()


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
    for dim in (None, 1, -3):
        found = tq.nn.Componentwise(module, dim=dim)(plain(A, -3))
        torch.testing.assert_close(found, plain(tq.QuaternionTensor(expected), -3))


def test_componentwise_flattens_a_plain_map_for_linear():
    A = tq.randn(2, 3, 2, 5)
    assert torch.equal(
        tq.nn.Componentwise(torch.nn.Flatten())(plain(A, -3)), plain(A.flatten(1), -1)
    )


def test_componentwise_on_plain_features():
    A, slopes = tq.randn(2, 4, 3), torch.nn.PReLU(3)
    torch.nn.init.normal_(slopes.weight)
    for layer, x in (
        (tq.nn.Componentwise(torch.nn.LayerNorm(3), dim=-1), A),
        (tq.nn.Componentwise(torch.nn.Tanh()), A),
        (tq.nn.Componentwise(slopes), A[0]),
    ):
        torch.testing.assert_close(layer(plain(x, -1)), plain(layer(x), -1))
