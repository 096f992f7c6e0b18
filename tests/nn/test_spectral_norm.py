import copy

import numpy as np
import pytest
import torch
from torch.nn.utils import parametrizations, parametrize

import torchquat as tq
from tests.reference import singular_values

# Each input is one window, or gives one pixel, so the layer is its matrix or a part of it.
LAYERS = {
    "Linear": (lambda: tq.nn.Linear(5, 3, False), (20,)),
    "Conv1d": (lambda: tq.nn.Conv1d(2, 3, 3, bias=False), (8, 3)),
    "Conv2d": (lambda: tq.nn.Conv2d(2, 3, 2, bias=False), (8, 2, 2)),
    "ConvTranspose2d": (lambda: tq.nn.ConvTranspose2d(4, 3, 2, 1, 1, bias=False), (16, 2, 2)),
}


@pytest.mark.parametrize(("make", "shape"), LAYERS.values(), ids=LAYERS)
def test_the_layer_stretches_by_one_at_most_and_at_best(make, shape):
    layer = tq.nn.spectral_norm(make().double(), n_power_iterations=100).eval()
    count = np.prod(shape)
    matrix = layer(torch.eye(count, dtype=torch.float64).view(count, *shape)).flatten(1)
    assert np.linalg.norm(matrix.detach().numpy(), 2) == pytest.approx(1, abs=1e-6)


def test_the_gradient_is_that_of_the_exact_norm():
    layer = tq.nn.spectral_norm(tq.nn.Linear(4, 3).double(), n_power_iterations=200)
    original, weights = layer.parametrizations.weight.original, torch.randn(3, 4, 4).double()
    exact = original / torch.linalg.matrix_norm(tq.to_complex(tq.QuaternionTensor(original)), 2)
    found = (layer.weight + layer.weight) / 2  # two uses before one backward pass
    torch.testing.assert_close(*(torch.autograd.grad(w, original, weights) for w in (found, exact)))


def test_it_follows_the_weight_from_zero_and_keeps_its_state():
    layer, x = tq.nn.Linear(4, 3), tq.randn(2, 4)
    torch.nn.init.zeros_(layer.weight)
    tq.nn.spectral_norm(layer)
    assert not layer.weight.any()
    layer.weight = torch.randn(3, 4, 4) * 50
    for _ in range(30):
        layer(x)
    assert singular_values(tq.QuaternionTensor(layer.weight))[0] == pytest.approx(1, abs=1e-3)
    loaded = tq.nn.spectral_norm(tq.nn.Linear(4, 3)).eval()
    loaded.load_state_dict(layer.state_dict())
    expected = layer.eval()(x)
    assert torch.equal(loaded(x), expected) and torch.equal(copy.deepcopy(layer)(x), expected)
    assert torch.equal(parametrize.remove_parametrizations(layer, "weight")(x), expected)


@pytest.mark.parametrize(
    ("constrain", "message"),
    [
        (torch.nn.utils.spectral_norm, r"use torchquat\.nn\.spectral_norm"),
        (parametrizations.spectral_norm, r"use torchquat\.nn\.spectral_norm"),
        (parametrizations.orthogonal, "torch's orthogonal"),
    ],
)
@pytest.mark.parametrize(("make", "shape"), LAYERS.values(), ids=LAYERS)
def test_torchs_constraints_on_the_wrong_matrix_are_refused(constrain, message, make, shape):
    with pytest.raises(TypeError, match=message):
        constrain(make())(torch.ones(shape))


def test_torchs_weight_norm_is_right_as_it_is():
    layer = parametrizations.weight_norm(tq.nn.Linear(5, 3, False))
    torch.nn.init.ones_(layer.parametrizations.weight.original0)
    torch.testing.assert_close(layer(torch.eye(20)).norm(dim=0), torch.ones(12))


def test_a_real_layer_is_refused():
    with pytest.raises(TypeError, match=r"for a real layer use torch\.nn"):
        tq.nn.spectral_norm(torch.nn.Linear(4, 4))


def grouped():
    return tq.nn.spectral_norm(tq.nn.ConvTranspose2d(6, 4, 2, groups=2), n_power_iterations=100)


def largest_value(layer):
    """Output channel 2g + o has the weights of the three input channels of group g."""
    rows = [layer.weight[3 * g : 3 * g + 3, o].reshape(-1, 4) for g in (0, 1) for o in (0, 1)]
    return singular_values(tq.QuaternionTensor(torch.stack(rows)))[0]


def test_a_grouped_transposed_convolution_has_a_row_for_each_output_channel():
    assert largest_value(grouped()) == pytest.approx(1, abs=1e-4)


def test_a_state_dict_with_a_vector_for_all_groups_loads():
    state, layer = grouped().state_dict(), grouped().eval()
    state["parametrizations.weight.0.v"] = torch.randn(6 * 2 * 2, 1, 4)
    layer.load_state_dict(state)
    assert torch.equal(
        layer.parametrizations.weight.original, state["parametrizations.weight.original"]
    )
    assert largest_value(layer) == pytest.approx(1, abs=0.02)
