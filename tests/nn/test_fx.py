"""``torch.fx`` records each layer as one call, and torchvision's feature extraction works."""

import copy
import pickle

import pytest
import torch
from torch import fx, nn
from torch.nn.utils import prune
from torchvision.models.feature_extraction import create_feature_extractor, get_graph_node_names

import torchquat as tq
from tests.nn.layouts import plain
from tests.nn.models import every_layer
from tests.samples import ROOT


def step(module, x):
    torch.manual_seed(1)
    y = module(x)
    y = y["11"] if isinstance(y, dict) else y
    gradients = torch.autograd.grad(abs(y + 1).sum(), list(module.parameters()))
    return getattr(y, "components", y), gradients, module.state_dict()


def test_the_model_has_every_layer():
    kinds = [kind for name in tq.nn.__all__ if isinstance(kind := getattr(tq.nn, name), type)]
    assert all(any(isinstance(layer, kind) for layer in every_layer()) for kind in kinds)


@pytest.mark.parametrize(
    "trace", [fx.symbolic_trace, lambda m: create_feature_extractor(m, ["11"])]
)
@pytest.mark.parametrize("form", [lambda A: A, lambda A: plain(A, -3)], ids=["quaternion", "plain"])
@pytest.mark.parametrize("traced_in_training", [False, True])
def test_the_graph_is_the_model_in_both_modes(trace, form, traced_in_training):
    x, model = form(tq.randn(4, 1, 6, 6)), every_layer()
    traced = trace(every_layer().train(traced_in_training))
    assert [node.op for node in traced.graph.nodes][1:-1] == ["call_module"] * len(model)
    for training in (True, False, True):
        found, expected = step(traced.train(training), x), step(model.train(training), x)
        torch.testing.assert_close(found, expected, atol=0, rtol=0)


def test_features_are_found_by_the_layers_names():
    model, x = every_layer().eval(), torch.randn(2, 4, 6, 6)
    assert get_graph_node_names(model)[1][1:] == [str(index) for index in range(len(model))]
    features = create_feature_extractor(model, {"3": "cur", "4": "pooled"})(x)
    torch.testing.assert_close(dict(features), {"cur": model[:4](x), "pooled": model[:5](x)})


class Indexed(nn.Module):
    def __init__(self):
        super().__init__()
        self.cur, self.pool = tq.nn.CUR(2), tq.nn.MaxPool2d(2, return_indices=True)
        self.up = tq.nn.ConvTranspose2d(1, 1, 2, 2)

    def forward(self, x):
        first, indices = self.cur(x, return_indices=True)
        second = self.cur(x.square(), (indices.rows, self.cur.select(x.cos()).cols))
        pooled, places = self.pool(first + second)
        return self.up(pooled, output_size=x.shape), places


def test_further_arguments_and_results_also_after_copying():
    model, x = Indexed(), torch.randn(2, 4, 7, 6)
    traced = fx.symbolic_trace(model)
    for each in (traced, copy.deepcopy(traced), pickle.loads(pickle.dumps(traced))):
        torch.testing.assert_close(each(x), model(x))


def test_hooks_run_once_for_each_call():
    model, x = nn.Sequential(tq.nn.Linear(2, 2)), torch.randn(3, 8)
    prune.l1_unstructured(model[0], "weight", 0.5)
    model[0].register_forward_hook(lambda module, inputs, output: 2 * output)
    torch.testing.assert_close(fx.symbolic_trace(model)(x), model(x))


class OfABuffer(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("table", torch.ones(50, 4))
        self.dropout = tq.nn.Dropout()

    def forward(self, x):
        return x + self.dropout(self.table)


def test_a_call_on_a_constant_is_recorded_too():
    traced = fx.symbolic_trace(OfABuffer())
    assert not torch.equal(traced(0), traced(0)) and traced.eval()(0).all()


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("tests/fixtures/*/model.pt")), ids=lambda path: path.parent.name
)
def test_a_model_that_a_release_pickled(path):
    saved = torch.load(path, weights_only=False)
    assert torch.allclose(
        fx.symbolic_trace(saved["model"])(saved["input"]), saved["model"](saved["input"])
    )


@pytest.mark.parametrize("index", [0, 1, 2, 3, 4, 6, 10, 11])
def test_a_layer_alone_says_how_to_trace_it(index):
    with pytest.raises(fx.proxy.TraceError, match=r"Sequential\(layer\)"):
        fx.symbolic_trace(every_layer()[index])
