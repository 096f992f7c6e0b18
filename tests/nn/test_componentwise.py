"""Where a real module on each component could mislead: running statistics, and masks."""

import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torchvision.ops import FrozenBatchNorm2d

import torchquat as tq
from tests.nn.layouts import both_kinds, plain
from tests.reference import array, hamilton
from tests.samples import randn

pytestmark = pytest.mark.filterwarnings("error:in Componentwise")
ADVICE = "one running average for all four.*torchquat.nn.BatchNorm1d or BatchNorm2d"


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
def test_running_statistics_get_a_warning_unless_they_are_frozen(make, call):
    with pytest.warns(UserWarning, match=ADVICE):
        tq.nn.Componentwise(make())
    layer, A = tq.nn.Componentwise(make().eval()), tq.randn(2, 3, 4, 4)
    call(layer, A, -3)
    with pytest.warns(UserWarning, match=ADVICE):
        call(layer.train(), A, -3)


def test_an_unpickled_and_a_compiled_layer_warn_too():
    torch.compiler.reset()
    layer = pickle.loads(pickle.dumps(tq.nn.Componentwise(nn.BatchNorm2d(3).eval()))).train()
    for run in (layer, torch.compile(layer, backend="eager", fullgraph=True)):
        with pytest.warns(UserWarning, match=ADVICE):
            run(torch.randn(2, 12, 4, 4))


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
def test_other_norms_give_the_same_in_eval_without_a_warning(module):
    layer, A = tq.nn.Componentwise(module), tq.randn(2, 3, 4, 4) + 5j
    assert torch.equal(layer.train()(A), layer.eval()(A))


def test_the_wide_real_layer_is_what_the_wrapped_one_is_in_training_and_stays_so():
    x = plain(tq.randn(50, 3, 8, 8) + (3 - 5j), -3)
    wide = nn.BatchNorm2d(12, momentum=1)
    with warnings.catch_warnings(action="ignore"):
        expected = tq.nn.Componentwise(nn.BatchNorm2d(3))(x)
    torch.testing.assert_close(wide(x), expected)
    torch.testing.assert_close(wide.eval()(x), expected * math.sqrt(3199 / 3200))


def test_causal_attention_needs_the_mask_on_every_component():
    Q, K, V = randn(3, 5, 2)
    scores, future = Q @ K.mH, torch.ones(5, 5, dtype=torch.bool).triu(1)
    softmax = tq.nn.Componentwise(nn.Softmax(-1))
    assert softmax(scores.masked_fill(future, -torch.inf)).vector[future].all()
    minus_inf = tq.QuaternionTensor(torch.full((4,), -torch.inf))
    found = array(softmax(scores.masked_fill(future, minus_inf)) @ V)
    for t in range(5):
        weights = np.exp(array(scores)[t, : t + 1])
        expected = hamilton((weights / weights.sum(0))[:, None], array(V)[: t + 1]).sum(0)
        np.testing.assert_allclose(found[t], expected)
