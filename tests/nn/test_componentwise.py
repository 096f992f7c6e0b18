"""Where a real module on each component could mislead: running statistics, and masks."""

import numpy as np
import pytest
import torch
from torch import nn
from torchvision.ops import FrozenBatchNorm2d

import torchquat as tq
from tests.nn.layouts import both_kinds, plain
from tests.reference import array, hamilton
from tests.samples import randn


class OwnNorm(nn.Module):
    momentum = 0.1

    def __init__(self):
        super().__init__()
        self.register_buffer("running_mean", torch.zeros(()))

    def forward(self, x):
        return x - self.running_mean


TRACKING = {
    "batch": lambda: nn.BatchNorm2d(3),
    "nested": lambda: nn.Sequential(nn.ReLU(), nn.Sequential(nn.BatchNorm2d(3))),
    "lazy": nn.LazyBatchNorm2d,
    "instance": lambda: nn.InstanceNorm2d(3, track_running_stats=True),
    "lazy instance": nn.LazyInstanceNorm2d,
    "synchronized": lambda: nn.SyncBatchNorm(3),
    "a user's": OwnNorm,
}


@both_kinds
@pytest.mark.parametrize("make", TRACKING.values(), ids=TRACKING)
def test_running_statistics_give_in_eval_what_training_gave(make, call):
    layer, A = tq.nn.Componentwise(make()), tq.randn(32, 3, 16, 16) + (3 - 5j)
    for _ in range(100):
        trained = call(layer, A, -3)
    if "Instance" not in str(layer):  # a real one differs between its modes too
        assert (call(layer.eval(), A, -3) - trained).norm() < 1e-3 * trained.norm()
    else:
        torch.testing.assert_close(
            layer.module.running_mean, A.components.mean((0, 2, 3, 4)), atol=1e-3, rtol=0
        )


def test_an_instance_norm_with_statistics_takes_one_item_without_a_batch():
    layer = tq.nn.Componentwise(nn.InstanceNorm2d(3, eps=1e-30, track_running_stats=True).double())
    a = array(A := randn(3, 4, 5) + 5j)
    expected = (a - a.mean((1, 2), keepdims=True)) / a.std((1, 2), keepdims=True)
    torch.testing.assert_close(layer(A), tq.from_numpy(expected))
    torch.testing.assert_close(layer.module.running_mean, A.components.mean((1, 2, 3)) / 10)


@pytest.mark.parametrize("compiled", [False, True])
def test_the_components_share_their_statistics(compiled):
    torch.compiler.reset()
    layer, A = tq.nn.Componentwise(nn.BatchNorm2d(3, eps=1e-30).double()), randn(2, 3, 4, 4) + 5j
    run = torch.compile(layer, backend="eager", fullgraph=True) if compiled else layer
    a, axes = array(A), (0, 2, 3, 4)
    expected = (a - a.mean(axes, keepdims=True)) / a.std(axes, keepdims=True)
    torch.testing.assert_close(run(plain(A, -3)), plain(tq.from_numpy(expected), -3))
    assert layer.module.num_batches_tracked == 1


@pytest.mark.parametrize(
    "module",
    [
        nn.BatchNorm2d(3, track_running_stats=False),
        nn.InstanceNorm2d(3),
        nn.GroupNorm(1, 3),
        FrozenBatchNorm2d(3),
    ],
    ids=lambda module: type(module).__name__,
)
def test_other_norms_give_the_same_in_eval(module):
    layer, A = tq.nn.Componentwise(module), tq.randn(2, 3, 4, 4) + 5j
    assert torch.equal(layer.train()(A), layer.eval()(A))


class OwnSoftmax(nn.Module):
    def forward(self, x):
        return (2 * x / 2).softmax(-1)


class ByKeyword(nn.Module):
    def forward(self, x):
        return torch.softmax(input=x, dim=-1)


SOFTMAXES = {
    "Softmax": (nn.Softmax(-1), lambda weights: weights),
    "LogSoftmax": (nn.LogSoftmax(-1), torch.exp),
    "nested": (
        nn.Sequential(nn.Identity(), nn.Softmax(-1), nn.Dropout(0)),
        lambda weights: weights,
    ),
    "a user's": (OwnSoftmax(), lambda weights: weights),
    "by keyword": (ByKeyword(), lambda weights: weights),
}
FUTURE = torch.ones(5, 5, dtype=torch.bool).triu(1)
MASKINGS = {
    "filled": lambda scores: scores.masked_fill(FUTURE, -torch.inf),
    "filled with -1e9": lambda scores: scores.masked_fill(FUTURE, -1e9),
    "added": lambda scores: scores - 1e4 * FUTURE,
    "where": lambda scores: torch.where(FUTURE, -torch.inf, scores),
}


@pytest.mark.parametrize("mask", MASKINGS.values(), ids=MASKINGS)
@pytest.mark.parametrize(("module", "as_weights"), SOFTMAXES.values(), ids=SOFTMAXES)
def test_causal_attention_does_not_see_the_future(module, as_weights, mask):
    Q, K, V = randn(3, 5, 2)
    scores = (Q @ K.mH).requires_grad_()
    weights = as_weights(tq.nn.Componentwise(module)(mask(scores)).components)
    found = tq.QuaternionTensor(weights) @ V
    for t in range(5):
        weights = np.exp(array(scores)[t, : t + 1])
        expected = hamilton((weights / weights.sum(0))[:, None], array(V)[: t + 1]).sum(0)
        np.testing.assert_allclose(array(found)[t], expected)
    (gradient,) = torch.autograd.grad(found.norm(), scores)
    assert gradient.isfinite().all() and not gradient[FUTURE].any()


def test_a_softmin_is_masked_by_a_large_real_part():
    scores = MASKINGS["filled"](randn(5, 5))
    found = tq.nn.Componentwise(nn.Softmin(-1))(-scores).components
    expected = scores.components.masked_fill(FUTURE[..., None], -torch.inf).softmax(1)
    torch.testing.assert_close(found, expected)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_a_scripted_softmax_refuses_a_mask_that_it_cannot_share():
    layer, scores = (
        tq.nn.Componentwise(torch.jit.script(nn.Sequential(nn.Softmax(-1)))),
        randn(5, 5),
    )
    torch.testing.assert_close(layer(scores).components, scores.components.softmax(1))
    with pytest.raises(ValueError, match="isn't scripted"):
        layer(MASKINGS["filled"](scores))


def test_a_mask_holds_on_plain_input_in_a_compiled_and_an_exported_layer():
    torch.compiler.reset()
    layer = tq.nn.Componentwise(nn.Softmax(-1))
    x = plain(MASKINGS["filled"](randn(2, 1, 5, 5)), -3)
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    for run in (layer, compiled, torch.export.export(layer, (x,)).module()):
        torch.testing.assert_close(run(x), x.masked_fill(FUTURE, -torch.inf).softmax(-1))
