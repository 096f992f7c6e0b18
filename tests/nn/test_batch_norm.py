import numpy as np
import pytest
import torch

import torchquat as tq
from tests.nn.layouts import both_kinds
from tests.reference import array
from tests.samples import randn


def batch(count=4):
    """Channels of different means and sizes, whose components differ in size too."""
    sizes = torch.rand(3, 1, 1, 4, dtype=torch.float64) * 5
    return tq.QuaternionTensor(randn(count, 3, 2, 5).components * sizes) + randn(3, 1, 1)


def statistics(A):
    mean = array(A).mean((0, 2, 3))
    return mean, np.square(array(A) - mean[:, None, None]).sum(-1).mean((0, 2, 3))


def normalized(A, mean, variance, layer):
    y = (array(A) - mean[:, None, None]) / np.sqrt(variance + layer.eps)[:, None, None, None]
    if layer.weight is not None:
        y = y * layer.weight.detach().numpy()[:, None, None, None]
    return y if layer.bias is None else y + layer.bias.detach().numpy()[:, None, None]


def make(**options):
    layer = tq.nn.BatchNorm2d(3, eps=1e-3, dtype=torch.float64, **options)
    for parameter in layer.parameters():
        torch.nn.init.normal_(parameter)
    return layer


@pytest.mark.parametrize(
    "options",
    [{}, {"momentum": None}, {"affine": False}, {"bias": False, "momentum": 0.5}],
    ids=str,
)
def test_training_and_then_the_running_statistics(options):
    layer, running_mean, running_var = make(**options), np.zeros((3, 4)), np.ones(3)
    for step in (1, 2, 3):
        A = batch()
        mean, variance = statistics(A)
        np.testing.assert_allclose(array(layer(A)), normalized(A, mean, variance, layer))
        share = layer.momentum or 1 / step
        running_mean += share * (mean - running_mean)
        running_var += share * (variance * 40 / 39 - running_var)
    A, loaded = batch(1)[..., :1, :1], make(**options)
    loaded.load_state_dict(layer.state_dict())
    expected = normalized(A, running_mean, running_var, layer)
    np.testing.assert_allclose(array(loaded.eval()(A)), expected)
    assert loaded.num_batches_tracked == 3 and not layer.running_mean.requires_grad
    layer.reset_parameters()
    torch.testing.assert_close(
        layer.state_dict(), tq.nn.BatchNorm2d(3, **options).double().state_dict()
    )


def test_without_running_statistics_eval_takes_the_batchs():
    layer, A = make(track_running_stats=False).eval(), batch()
    np.testing.assert_allclose(array(layer(A)), normalized(A, *statistics(A), layer))
    assert list(layer.state_dict()) == ["weight", "bias"]


def test_real_channels_get_torchs_batch_norm():
    ours, theirs = tq.nn.BatchNorm2d(3), torch.nn.BatchNorm2d(3)
    x = torch.randn(4, 3, 5, 5) * 3 + 1
    for training in (True, True, False):
        found = ours.train(training)(x * tq.eye(1))
        torch.testing.assert_close(found.real, theirs.train(training)(x))
        assert not found.vector.any()


@pytest.mark.parametrize("value", [0.0, 0.1, 1234.567, -3.3e5])
@pytest.mark.parametrize("memory_format", [torch.contiguous_format, torch.channels_last])
def test_a_constant_channel_gives_its_bias(value, memory_format):
    layer, x = tq.nn.BatchNorm2d(2, momentum=1), torch.randn(7, 8, 13, 11)
    torch.nn.init.normal_(layer.bias)
    x[:, :4] = value * torch.tensor([1, -0.7, 0.3, 1.9])[:, None, None]
    x = x.contiguous(memory_format=memory_format).requires_grad_()
    y, weights = layer(x), torch.randn(x.shape)
    bias = layer.bias[0, :, None, None].expand(7, -1, 13, 11)
    torch.testing.assert_close(y[:, :4], bias)
    assert y.is_contiguous(memory_format=memory_format)
    expected = (weights - weights.mean((0, 2, 3), keepdim=True)) / layer.eps**0.5
    (gradient,) = torch.autograd.grad(y, x, weights)
    torch.testing.assert_close(gradient[:, :4], expected[:, :4], atol=1e-3, rtol=1e-5)
    torch.testing.assert_close(layer.eval()(x)[:, :4], bias)


def test_a_large_mean_costs_no_accuracy():
    layer, x = tq.nn.BatchNorm2d(2), torch.randn(8, 8, 9, 9) + 1e5
    torch.testing.assert_close(layer(x), layer.double()(x.double()).float())


def test_it_commutes_with_rotations():
    layer, A, p, q = make(bias=False), batch(), randn(1).sgn(), randn(1).sgn()
    assert torch.allclose(layer(p * A * q), p * layer(A) * q)


def test_half_precision_does_not_overflow():
    layer, x = tq.nn.BatchNorm2d(1).half(), (torch.randn(4, 4, 8, 8) * 100).half()
    torch.testing.assert_close(layer(x), tq.nn.BatchNorm2d(1)(x.float()).half())
    assert layer.running_var.dtype == torch.float16 and layer.running_var.isfinite().all()


def test_too_few_values():
    layer = tq.nn.BatchNorm2d(2)
    empty = layer(torch.zeros(0, 8, 3, 3))
    assert empty.shape == (0, 8, 3, 3)
    assert not torch.autograd.grad(empty.sum(), layer.weight)[0].any()
    with pytest.raises(ValueError, match="more than one value"):
        layer(tq.randn(1, 2, 1, 1))
    with pytest.raises(ValueError, match="needs a batch axis"):
        layer(tq.randn(2, 3, 3))
    torch.testing.assert_close(layer.state_dict(), tq.nn.BatchNorm2d(2).state_dict())


def test_sync_batch_norm_does_not_take_it_for_a_real_one():
    converted = torch.nn.SyncBatchNorm.convert_sync_batchnorm(tq.nn.BatchNorm2d(2))
    with pytest.raises(RuntimeError, match="should contain 8 elements"):
        converted(torch.randn(2, 8, 3, 3))


def test_it_maps_over_parameters():
    layer, x, biases = tq.nn.BatchNorm2d(2).eval(), torch.randn(2, 8, 3, 3), torch.randn(5, 2, 4)
    found = torch.vmap(lambda bias: torch.func.functional_call(layer, {"bias": bias}, x))(biases)
    torch.testing.assert_close(found, layer(x) + biases.view(5, 1, 8, 1, 1))


@pytest.mark.parametrize("channels", [1, 3, 4])
def test_torchs_fusion_is_right_or_refused(channels):
    model = torch.nn.Sequential(tq.nn.Conv2d(2, channels, 3), tq.nn.BatchNorm2d(channels))
    x = torch.randn(5, 8, 6, 6) + 1
    model(x)
    if channels == 1:
        torch.testing.assert_close(torch.nn.utils.fuse_conv_bn_eval(*model.eval())(x), model(x))
    else:
        with pytest.raises(TypeError, match="for a real one"):
            torch.nn.utils.fuse_conv_bn_eval(*model.eval())


@both_kinds
@pytest.mark.parametrize("is_sequence", [False, True])
def test_in_one_dimension(call, is_sequence):
    layer = tq.nn.BatchNorm1d(3, momentum=None, dtype=torch.float64)
    for parameter in layer.parameters():
        torch.nn.init.normal_(parameter)
    A = batch(8)[:, :, :1, : 5 if is_sequence else 1]
    x, (mean, variance) = A.flatten(2 if is_sequence else 1), statistics(A)
    count = A.numel() // 3
    for training, correction in ((True, 1), (False, count / (count - 1))):
        expected = normalized(A, mean, variance * correction, layer).reshape(*x.shape, 4)
        np.testing.assert_allclose(array(call(layer.train(training), x, 1 - x.ndim)), expected)


def test_real_features_get_torchs_batch_norm_in_one_dimension():
    ours, theirs = tq.nn.BatchNorm1d(3), torch.nn.BatchNorm1d(3)
    batches = [torch.randn(6, 3) + 2, torch.randn(2, 3, 5)]
    torch.optim.swa_utils.update_bn(map(tq.as_quaternion, batches), ours)
    torch.optim.swa_utils.update_bn(batches, theirs)
    found = ours.eval()(tq.as_quaternion(batches[0])).real
    torch.testing.assert_close(found, theirs.eval()(batches[0]))


def test_bad_and_empty_input_in_one_dimension():
    layer = tq.nn.BatchNorm1d(2)
    assert layer(tq.randn(0, 2)).shape == (0, 2) and layer(torch.ones(3, 8, 0)).shape == (3, 8, 0)
    for x, message in (
        (tq.randn(1, 2), "more than one value"),
        (torch.ones(8), "needs a batch axis"),
        (torch.ones(4, 2), r"plain tensor \(\.\.\., 8\)"),
        (tq.randn(4, 5, 2), r"QuaternionTensor \(N, 2, L\)"),
        (tq.randn(4, 2, 2, 2), r"QuaternionTensor \(N, 2, L\)"),
    ):
        with pytest.raises(ValueError, match=message):
            layer(x)
    torch.testing.assert_close(layer.state_dict(), tq.nn.BatchNorm1d(2).state_dict())


def test_torchs_tools_do_not_take_the_one_dimensional_layer_for_a_real_one():
    with pytest.raises(TypeError, match="for a real one"):
        torch.nn.utils.fuse_linear_bn_eval(tq.nn.Linear(4, 4).eval(), tq.nn.BatchNorm1d(4).eval())
    with pytest.raises(RuntimeError, match="should contain 8 elements"):
        torch.nn.SyncBatchNorm.convert_sync_batchnorm(tq.nn.BatchNorm1d(2))(torch.randn(2, 8))


@pytest.mark.parametrize("first", [tq.nn.Linear(3, 1), torch.nn.Linear(12, 4)], ids=str)
def test_fusion_with_one_feature_is_right_or_refused(first):
    model, x = torch.nn.Sequential(first, tq.nn.BatchNorm1d(1)), torch.randn(5, 12) + 1
    model(x)
    torch.testing.assert_close(torch.nn.utils.fuse_linear_bn_eval(*model.eval())(x), model(x))
