"""``nn.Parameter(q)`` in modules, and ``real_parameters`` for the tools that can't take it."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations
from torch.optim import swa_utils

import torchquat as tq
from tests.processes import run_on_ranks
from tests.samples import randn


class Model(nn.Module):
    def __init__(self, seed=0):
        super().__init__()
        self.table = nn.Embedding.from_pretrained(randn(5, 3, seed=seed), freeze=False)
        self.linear = nn.Linear(3, 2, dtype=torch.float64)
        self.linear.weight = nn.Parameter(randn(2, 3, seed=seed + 1))
        self.linear.bias = nn.Parameter(randn(2, seed=seed + 2))
        self.register_buffer("turn", randn(2, seed=seed + 3))

    def forward(self, indices):
        return abs(self.turn * self.linear(self.table(indices)) + 1)


INDICES = torch.tensor([4, 0, 4, 1])


def is_quaternion_parameter(value):
    return isinstance(value, tq.QuaternionTensor) and isinstance(value, nn.Parameter)


def gradients(model, indices=INDICES):
    model.zero_grad()
    model(indices).sum().backward()
    return [getattr(p.grad, "components", p.grad) for p in model.parameters()]


def test_torchs_modules_use_quaternion_parameters():
    model = Model()
    leaves = [p.detach().components.requires_grad_() for p in model.parameters()]
    table, weight, bias = map(tq.QuaternionTensor, leaves)
    expected = abs(model.turn * (table[INDICES] @ weight.mT + bias) + 1)
    torch.testing.assert_close(model(INDICES), expected)
    torch.testing.assert_close(gradients(model), list(torch.autograd.grad(expected.sum(), leaves)))
    assert all(map(is_quaternion_parameter, model.parameters()))


def through_a_file(model):
    torch.save(model, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, through_a_file, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_copy_has_parameters_of_its_own(duplicate):
    model = Model()
    model.tied, model.linear.bias.requires_grad = model.linear.weight, False
    twin = duplicate(model)
    assert all(map(is_quaternion_parameter, twin.parameters())) and twin.tied is twin.linear.weight
    assert twin.tied.requires_grad and not twin.linear.bias.requires_grad
    assert torch.equal(twin(INDICES), model(INDICES))
    assert twin.tied.data_ptr() != model.tied.data_ptr()


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("keep_vars", [False, True])
def test_a_state_dict_loads(assign, keep_vars):
    source, model = Model(), Model(seed=10)
    torch.save(source.state_dict(keep_vars=keep_vars), file := io.BytesIO())
    model.load_state_dict(torch.load(io.BytesIO(file.getvalue())), assign=assign)
    assert all(map(is_quaternion_parameter, model.parameters()))
    torch.testing.assert_close(gradients(model), gradients(source))


def test_a_conversion_keeps_the_parameters_that_an_optimizer_holds():
    model = Model()
    optimizer, weight = torch.optim.Adam(model.parameters(), foreach=True), model.linear.weight
    expected = [grad.float() for grad in gradients(model)]
    model.float()
    assert model.linear.weight is weight and weight.dtype == weight.grad.dtype == torch.float32
    torch.testing.assert_close(gradients(model), expected)
    before = weight.detach().clone()
    optimizer.step()
    assert not torch.equal(weight, before)
    weight.grad = None  # reentrant checkpointing goes through the wrapper's own place in the graph
    torch.utils.checkpoint.checkpoint(abs, weight, use_reentrant=True).sum().backward()
    assert torch.allclose(weight.grad, weight.sgn())


def test_a_module_goes_to_the_meta_device_and_back():
    model = Model().to("meta")
    assert all(p.is_meta and is_quaternion_parameter(p) for p in model.parameters())
    model.to_empty(device="cpu").load_state_dict(Model().state_dict())
    assert torch.equal(model(INDICES), Model()(INDICES))


def test_data_takes_the_shape_and_dtype_that_it_is_given():
    q = nn.Parameter(randn(2))
    q.data = randn(3, 2).float()
    assert (q.shape, q.dtype, len(q)) == ((3, 2), torch.float32, 3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.5)},
        {"avg_fn": swa_utils.get_ema_avg_fn(0.5)},
    ],
)
def test_an_average_of_models(options):
    first, second = Model(), Model(seed=10)
    average = swa_utils.AveragedModel(first, use_buffers=True, **options)
    average.update_parameters(first)
    average.update_parameters(second)
    for name, value in average.module.state_dict().items():
        assert torch.allclose(value, (first.state_dict()[name] + second.state_dict()[name]) / 2)


@pytest.mark.parametrize(
    "fill",
    [
        *(nn.init.uniform_, nn.init.normal_, nn.init.xavier_uniform_, nn.init.xavier_normal_),
        *(nn.init.kaiming_uniform_, nn.init.kaiming_normal_),
        lambda w: nn.init.normal_(w, 2, 3),
    ],
)
def test_a_random_filler_spreads_the_components_as_for_complex_numbers(fill):
    torch.manual_seed(0)
    q, z = nn.Parameter(tq.zeros(300, 100)), torch.zeros(300, 100, dtype=torch.complex64)
    assert fill(q) is q
    # A normal one fixes the variance of the whole, and a uniform one the range of each component.
    share = 2 if "uniform" in fill.__name__ else 1
    assert q.var().item() == pytest.approx(share * fill(z).var().item(), rel=0.03)
    means = q.detach().mean().components
    torch.testing.assert_close(means, z.real.mean().expand(4), rtol=0, atol=0.03 * z.std().item())


def test_the_constant_fillers():
    q = nn.Parameter(randn(2, 2))
    assert (nn.init.ones_(q) == 1).all() and (nn.init.zeros_(q) == 0).all()
    assert (nn.init.constant_(q, 2 + 3j) == 2 + 3j).all()
    assert torch.equal(nn.init.eye_(q), tq.eye(2, dtype=torch.float64))


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("orthogonal_map", [None, "cayley"])
@pytest.mark.parametrize("shape", [(4, 4), (5, 3), (3, 5), (2, 3, 4)])
def test_an_orthogonal_weight_stays_so_in_training(shape, orthogonal_map, real):
    module, target = nn.Module(), randn(*shape, seed=1)
    module.weight = nn.Parameter(randn(*shape))
    parametrizations.orthogonal(module, orthogonal_map=orthogonal_map)
    module = tq.nn.real_parameters(module) if real else module
    optimizer, losses = torch.optim.Adam(module.parameters(), 0.05), []
    for _ in range(5):
        optimizer.zero_grad()
        losses.append(torch.dist(module.weight, target))
        losses[-1].backward()
        optimizer.step()
    torch.testing.assert_close(torch.linalg.svdvals(module.weight).log().abs().max().item(), 0.0)
    assert losses[-1] < losses[0]
    module.weight = wanted = module.weight.detach().flip(-1)
    assert torch.allclose(module.weight, wanted)


def test_the_householder_map_is_refused_as_for_complex_numbers():
    module = nn.Module()
    module.weight = nn.Parameter(randn(3, 2))
    with pytest.raises(ValueError, match="householder"):
        parametrizations.orthogonal(module, orthogonal_map="householder")
    assert not module.weight.is_complex()


@pytest.mark.parametrize(
    "make",
    [
        lambda: tq.nn.Linear(3, 2),
        lambda: tq.nn.Conv2d(2, 2, 2),
        lambda: tq.nn.ConvTranspose2d(2, 4, 2, groups=2),
        lambda: tq.nn.BatchNorm2d(2),
    ],
)
def test_our_layers_take_quaternion_parameters(make):
    layer, x = make(), tq.randn(3, 2, 3, 3)
    twin = copy.deepcopy(layer)
    for name, real in layer.named_parameters():
        if real.ndim > 1:
            setattr(twin, name, nn.Parameter(tq.QuaternionTensor(real.detach().normal_().clone())))
    for each in (layer, twin):
        abs(each.to(memory_format=torch.channels_last)(x) + 1j).sum().backward()
    torch.testing.assert_close(twin.bias.grad.components, layer.bias.grad)
    torch.testing.assert_close(
        getattr(twin.weight.grad, "components", twin.weight.grad), layer.weight.grad
    )
    for each in (layer, twin):
        torch.manual_seed(0)
        each.reset_parameters()
    assert torch.allclose(twin(x), layer(x), atol=1e-6)


@pytest.mark.parametrize("constrain", [tq.nn.spectral_norm, parametrizations.orthogonal])
def test_our_linear_layer_takes_a_constraint_on_a_quaternion_weight(constrain):
    layer = tq.nn.Linear(4, 3, bias=False, dtype=torch.float64)
    layer.weight = nn.Parameter(randn(3, 4) * torch.tensor([1, 1, 1, 9]))
    matrix = constrain(layer)(tq.eye(4, dtype=torch.float64)).mT
    assert torch.linalg.matrix_norm(matrix, 2).item() == pytest.approx(1)


def test_real_parameters_stores_components_and_reads_quaternions():
    model, expected = Model(), gradients(Model())
    model.register_buffer("scratch", randn(2, seed=8), persistent=False)
    assert tq.nn.real_parameters(tq.nn.real_parameters(model)) is model
    assert {type(value) for value in model.state_dict().values()} == {torch.Tensor}
    assert len(model.state_dict()) == 4 and {type(p) for p in model.parameters()} == {nn.Parameter}
    torch.testing.assert_close(gradients(model), expected)
    model.linear.bias = randn(2, seed=9)
    assert torch.equal(model.linear.bias, randn(2, seed=9))
    assert torch.equal(copy.deepcopy(model).float().scratch, randn(2, seed=8).float())


def test_real_parameters_keeps_ties_and_frozen_weights():
    model = Model()
    model.tied, model.linear.bias.requires_grad = model.linear.weight, False
    tq.nn.real_parameters(model)
    assert [p.requires_grad for p in model.parameters()].count(True) == 2
    assert model.tied.data_ptr() == model.linear.weight.data_ptr()


def test_real_parameters_keeps_hooks_and_attributes():
    module = nn.Module()
    module.weight = nn.Parameter(randn(3))
    module.weight.no_decay, handle = True, module.weight.register_hook(lambda grad: grad * 1j)
    (real,) = tq.nn.real_parameters(module).parameters()
    assert real.no_decay and module.weight.no_decay
    for expected in (1j, 1 + 1j):
        module.weight.real.sum().backward()
        assert (tq.QuaternionTensor(real.grad) == expected).all()
        handle.remove()


def test_real_parameters_lets_a_buffer_be_replaced():
    def run(convert):
        module = nn.Module()
        module.state = nn.Buffer(randn(3, seed=1), persistent=False)
        module.weight = nn.Parameter(randn(3, seed=2))
        module, states = copy.deepcopy(convert(module)), []
        for _ in range(3):
            states.append(module.state)
            module.state = module.state * module.weight
        abs(module.state).sum().backward()
        module.state = None
        assert module.state is None and len(module.state_dict()) == 1
        gradient = next(module.parameters()).grad
        return [getattr(each, "components", each) for each in (*states, gradient)]

    torch.testing.assert_close(run(tq.nn.real_parameters), run(lambda module: module))


def test_real_parameters_serves_safetensors():
    safetensors = pytest.importorskip("safetensors.torch")
    with pytest.raises(TypeError, match="real_parameters"):
        safetensors.save(Model().state_dict())
    stored = safetensors.save(tq.nn.real_parameters(Model()).state_dict())
    model = tq.nn.real_parameters(Model(seed=10))
    model.load_state_dict(safetensors.load(stored))
    assert torch.equal(model(INDICES), Model()(INDICES))


def train_in_parallel(rank):
    with pytest.raises(TypeError, match="real_parameters"):
        nn.parallel.DistributedDataParallel(Model())
    model = nn.parallel.DistributedDataParallel(tq.nn.real_parameters(Model(seed=10 * rank)))
    for _ in range(2):
        found = gradients(model, INDICES.chunk(2)[rank])
    torch.testing.assert_close(found, [grad / 2 for grad in gradients(Model())])


@pytest.mark.slow
def test_real_parameters_serves_ddp(tmp_path):
    run_on_ranks(2, tmp_path, train_in_parallel)
