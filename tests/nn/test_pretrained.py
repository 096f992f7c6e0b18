"""The layers in a model that Hugging Face's ``from_pretrained`` builds."""

import inspect

import pytest
import safetensors.torch
import torch
import transformers
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune

import torchquat as tq


def with_quaternion_parameters():
    layer = tq.nn.Linear(30, 40)
    layer.weight = nn.Parameter(tq.QuaternionTensor(layer.weight.detach()))
    return tq.nn.real_parameters(layer)


def parametrized(layer, step):
    return parametrize.register_parametrization(layer, "weight", step)


LAYERS = {
    "Linear": lambda: tq.nn.Linear(30, 40),
    "no bias": lambda: tq.nn.Linear(30, 40, bias=False),
    "Conv1d": lambda: tq.nn.Conv1d(20, 30, 3, groups=2),
    "Conv2d": lambda: tq.nn.Conv2d(10, 20, 3),
    "ConvTranspose2d": lambda: tq.nn.ConvTranspose2d(10, 20, 3, 2),
    "BatchNorm1d": lambda: tq.nn.BatchNorm1d(5),
    "BatchNorm2d": lambda: tq.nn.BatchNorm2d(5),
    "spectral_norm": lambda: tq.nn.spectral_norm(tq.nn.Linear(30, 40)),
    "weight_norm": lambda: parametrizations.weight_norm(tq.nn.Linear(30, 40)),
    "pruned": lambda: prune.identity(prune.identity(tq.nn.Linear(30, 40), "bias"), "weight"),
    "older weight_norm": lambda: nn.utils.weight_norm(tq.nn.Linear(30, 40)),
    "no inverse": lambda: parametrized(tq.nn.Linear(30, 40), nn.Tanh()),
    "no inverse, then one": lambda: parametrized(LAYERS["weight_norm"](), nn.Tanh()),
    "both kinds": lambda: prune.identity(LAYERS["no inverse"](), "bias"),
    "pruned batch norm": lambda: prune.identity(tq.nn.BatchNorm2d(5), "weight"),
    "real_parameters": with_quaternion_parameters,
}
every_layer = pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)


@pytest.fixture(autouse=True)
def _empty_memory_is_nan():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def model_with(make, initialize=None):
    class Model(transformers.PreTrainedModel):
        config_class = transformers.BertConfig

        def __init__(self, config):
            super().__init__(config)
            self.body, self.head = nn.Linear(2, 2), make()
            self.post_init()

        def _init_weights(self, module):
            (initialize or super()._init_weights)(module)

    return Model


def reloaded(kind, folder, without=lambda key: False, **options):
    """A model whose tensors all differ from new ones, and what loading its checkpoint gives."""
    model = kind(transformers.BertConfig())
    for tensor in model.state_dict().values():
        tensor.add_(3)
    model.config.save_pretrained(folder)
    state = {key: value for key, value in model.state_dict().items() if not without(key)}
    safetensors.torch.save_file(state, folder / "model.safetensors")
    return model.eval(), kind.from_pretrained(folder, **options)


def assert_like_new(key, found, new):
    if new.unique().numel() == 1:
        assert torch.equal(found, new), key
    else:
        assert found.norm().item() == pytest.approx(new.norm().item(), rel=0.05), key


def test_every_layer_with_tensors_is_tested():
    kinds = [
        kind for name in tq.nn.__all__ if hasattr(kind := getattr(tq.nn, name), "reset_parameters")
    ]
    assert {kind.__name__ for kind in kinds} <= set(LAYERS)


@every_layer
@pytest.mark.parametrize("initialize", [None, lambda module: None], ids=["inherited", "own"])
def test_a_layer_that_the_checkpoint_lacks_is_like_a_new_one(make, initialize, tmp_path):
    saved, loaded = reloaded(model_with(make, initialize), tmp_path, lambda key: "head" in key)
    for key, new in make().state_dict().items():
        assert_like_new(key, loaded.head.state_dict()[key], new)
    assert torch.equal(loaded.body.weight, saved.body.weight)
    assert all(p.requires_grad and p.is_leaf for p in loaded.head.parameters())


@every_layer
def test_what_the_checkpoint_has_is_kept(make, tmp_path):
    kind = model_with(make)
    for missing in (None, *make().state_dict()):
        folder = tmp_path / str(missing)
        saved, loaded = reloaded(kind, folder, f"head.{missing}".__eq__)
        found, expected = loaded.head.state_dict(), saved.head.state_dict()
        if missing:
            assert_like_new(missing, found.pop(missing), make().state_dict()[missing])
            del expected[missing]
        torch.testing.assert_close(found, expected, atol=0, rtol=0)


@pytest.mark.parametrize("missing", ["head", ".v"])
def test_spectral_norms_vector_suits_the_weight(missing, tmp_path):
    kind = model_with(LAYERS["spectral_norm"])
    weight = reloaded(kind, tmp_path, lambda key: missing in key)[1].head.weight
    assert 1 - 1e-5 < torch.linalg.matrix_norm(tq.QuaternionTensor(weight), 2) < 1.05


def test_the_models_own_initialization_has_the_last_word(tmp_path):
    def initialize(module):
        if isinstance(module, tq.nn.Linear):
            module.weight.data.fill_(7)

    head = reloaded(model_with(LAYERS["Linear"], initialize), tmp_path, lambda k: "head" in k)[
        1
    ].head
    assert (head.weight == 7).all() and not head.bias.any()


def test_a_head_of_another_size_in_a_real_architecture(tmp_path):
    class Classifier(transformers.BertForSequenceClassification):
        def __init__(self, config):
            super().__init__(config)
            self.classifier = tq.nn.Linear(config.hidden_size // 4, config.num_labels // 4)
            self.post_init()

    sizes = {"hidden_size": 48, "intermediate_size": 8, "num_hidden_layers": 1, "vocab_size": 9}
    config = transformers.BertConfig(num_labels=4, **sizes)
    transformers.BertForSequenceClassification(config).save_pretrained(tmp_path)
    model = Classifier.from_pretrained(tmp_path, ignore_mismatched_sizes=True, dtype=torch.bfloat16)
    logits = model(torch.tensor([[1, 2, 3]])).logits
    assert logits.dtype == torch.bfloat16 and logits.isfinite().all() and logits.all()


@pytest.mark.parametrize("way", ["as usual", "reset", "loaded"])
def test_a_layer_that_has_values_keeps_them_in_a_models_constructor(way):
    layer = tq.nn.Linear(2, 2, device="cpu" if way == "as usual" else "meta")
    if way == "reset":
        layer.to_empty(device="cpu").reset_parameters()
    elif way == "loaded":
        layer.load_state_dict(tq.nn.Linear(2, 2).state_dict(), assign=True)
    before = layer.weight.clone()
    assert torch.equal(model_with(lambda: layer)(transformers.BertConfig()).head.weight, before)


def test_looking_at_a_layer_does_not_initialize_it():
    layer = tq.nn.Linear(2, 2, device="meta").to_empty(device="cpu")
    nn.init.ones_(layer.weight)
    assert inspect.getmembers(layer) and (layer.weight == 1).all()


def test_a_pruned_layer_that_the_checkpoint_lacks_can_be_called(tmp_path):
    head = reloaded(model_with(LAYERS["pruned"]), tmp_path, lambda key: "head" in key)[1].head
    x, W = tq.randn(30), tq.QuaternionTensor(head.weight_orig)
    assert torch.allclose(head(x), W @ x, atol=1e-5)
