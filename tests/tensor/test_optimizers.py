"""Every optimizer takes the steps on quaternions that it takes on the components."""

import collections
import copy
import gc
import inspect
import io
import operator
import pickle
import subprocess
import sys
import weakref

import pytest
import torch
from torch import nn, optim

import torchquat as tq
from tests.samples import ROOT, randn

# SparseAdam takes no dense gradient, and Muon no tensor of three dimensions.
CLASSES = [
    value
    for name, value in vars(optim).items()
    if inspect.isclass(value) and name not in ("Optimizer", "SparseAdam", "Muon")
]
VARIANTS = [
    {},
    {"foreach": True},
    {"fused": True},
    {"momentum": 0.9, "weight_decay": 0.1},
    {"amsgrad": True, "maximize": True},
    {"centered": True},
    {"initial_accumulator_value": 0.5},
    {"line_search_fn": "strong_wolfe"},
]
TABLE = [
    pytest.param(each, options, id="-".join((each.__name__, *options)))
    for each in CLASSES
    for options in VARIANTS
    if set(options) <= set(inspect.signature(each).parameters)
]
START, SHIFT, TARGET = randn(3, 2, seed=1), randn(2, seed=2), randn(3, seed=3)


def as_leaf(q):
    return q.clone().requires_grad_()


def as_parameter(q):
    return nn.Parameter(q.clone())


def as_real(q):
    return nn.Parameter(q.components.clone())


def read(tensor):
    return tensor if isinstance(tensor, tq.QuaternionTensor) else tq.QuaternionTensor(tensor)


def real(tensors):
    return [getattr(each, "components", each) for each in tensors]


def tensors(make):
    return [make(START), nn.Parameter(torch.ones(3, dtype=torch.float64)), make(SHIFT)]


def loss(A, gain, x):
    return (abs(gain * (read(A) @ read(x)) - TARGET) ** 2).sum()


def train(optimizer, steps, set_to_none=True):
    parameters = [p for group in optimizer.param_groups for p in group["params"]]

    def closure():
        optimizer.zero_grad(set_to_none)
        value = loss(*parameters)
        value.backward()
        return value

    for _ in range(steps):
        optimizer.step(closure)
    return real(parameters)


def assert_same(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
    assert not torch.equal(found[0], START.components)


@pytest.mark.parametrize("make", [as_leaf, as_parameter])
@pytest.mark.parametrize(("kind", "options"), TABLE)
def test_steps_are_those_on_the_components_also_when_resumed(kind, options, make):
    def run(parameters):
        file = None
        for steps in (0, 2, 2):
            optimizer = kind(parameters, lr=0.01, **options)
            if file:
                optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
            found = train(optimizer, steps, set_to_none=make is as_leaf)
            torch.save(optimizer.state_dict(), file := io.BytesIO())
        assert optimizer.param_groups[0]["params"][0] is read(parameters[0]).components
        return found

    assert_same(run(tensors(make)), run(tensors(as_real)))


def test_a_scheduler_and_a_later_group_work():
    def run(make):
        first, *rest = tensors(make)
        optimizer = optim.Adam([first], lr=0.1)
        optimizer.add_param_group({"params": rest, "lr": 0.2})
        scheduler = optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
        train(optimizer, 1)
        scheduler.step()
        return train(optimizer, 1)

    assert_same(run(as_parameter), run(as_real))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_of_an_optimizer_goes_on(duplicate):
    optimizer = optim.Adam(tensors(as_parameter))
    train(optimizer, 2)
    assert_same(train(duplicate(optimizer), 2), train(optim.Adam(tensors(as_real)), 4))


def test_a_step_that_raises_leaves_the_optimizer_whole():
    optimizer = optim.Adam(tensors(as_parameter))
    with pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: 1 / 0)
    assert_same(train(optimizer, 2), train(optim.Adam(tensors(as_real)), 2))


def changes_rate(optimizer, *_):
    optimizer.param_groups[0]["lr"] *= 0.5


def adds_a_group(optimizer, *_):
    if len(optimizer.param_groups) == 1:
        *kept, moved = optimizer.param_groups[0]["params"]
        optimizer.param_groups[0]["params"] = kept
        optimizer.add_param_group({"params": [moved], "lr": 0.3})


def reloads(optimizer, *_):
    state = copy.deepcopy(optimizer.state_dict())
    state["param_groups"][0]["lr"] *= 0.5
    optimizer.load_state_dict(state)


def forgets(optimizer, *_):
    optimizer.state.pop(optimizer.param_groups[0]["params"][0], None)


def starts_anew(optimizer, *_):
    optimizer.state = collections.defaultdict(dict)


def reads(optimizer, *_):
    assert optimizer.state[optimizer.param_groups[0]["params"][0]] is not None


@pytest.mark.parametrize("place", ["closure", "pre-hook", "post-hook", "before", "after"])
@pytest.mark.parametrize(
    "change", [changes_rate, adds_a_group, reloads, forgets, starts_anew, reads]
)
def test_a_change_during_the_step_takes_effect_at_once(change, place):
    class Own(optim.Adam):
        def step(self, closure):
            if place == "before":
                change(self)
            super().step(closure)
            if place == "after":
                change(self)

    def run(make):
        parameters = tensors(make)
        optimizer = (Own if place in ("before", "after") else optim.Adam)(parameters, lr=0.1)
        if "hook" in place:
            getattr(optimizer, f"register_step_{place.replace('-', '_')}")(change)

        def closure():
            optimizer.zero_grad()
            loss(*parameters).backward()
            if place == "closure":
                change(optimizer)

        for _ in range(3):
            optimizer.step(closure)
        held = [p for group in optimizer.param_groups for p in group["params"]]
        assert all(map(operator.is_, held, real(parameters)))
        assert {*map(id, optimizer.state)} <= {*map(id, held)}
        return held

    assert_same(run(as_parameter), run(as_real))


def test_a_subclass_shares_attributes():
    class Scaled(optim.SGD):
        calls = 0

        def __init__(self, parameters):
            super().__init__([{"params": [p]} for p in parameters], lr=0.01, momentum=0.5)
            self._params = parameters

        def step(self, closure):
            self.calls += 1
            closure()
            nn.utils.clip_grad_norm_(self._params, 1.0)
            for (p,) in (group["params"] for group in self.param_groups):
                p.grad.mul_(getattr(p, "scale", 1))
                p.steps = getattr(p, "steps", 0) + 1
            super().step()
            self.momentum = self.state[self._params[0]]["momentum_buffer"]

    def run(make):
        optimizer = Scaled(parameters := tensors(make))
        parameters[0].scale = 0.25
        train(optimizer, 2)
        del parameters[0].scale
        found = train(optimizer, 1)
        assert optimizer.calls == parameters[0].steps == 3
        return [*found, optimizer.momentum]

    torch.testing.assert_close(run(as_parameter), run(as_real))


class Sharpness(optim.Optimizer):
    """It works outside ``step``, and shares its groups with the optimizer that it wraps."""

    def __init__(self, parameters):
        super().__init__(parameters, {"lr": 0.05})
        self.inner = optim.RMSprop(self.param_groups)

    @torch.no_grad()
    def climb(self):
        for p in self.param_groups[0]["params"]:
            self.state[p]["before"] = p.clone()
            p += 0.1 * p * p * p.grad

    @torch.no_grad()
    def descend(self):
        for p in self.param_groups[0]["params"]:
            p.data = self.state[p]["before"]
        self.inner.step()


@pytest.mark.parametrize("make", [as_leaf, as_parameter])
def test_an_optimizer_that_works_outside_its_step(make):
    def run(parameters):
        optimizer = Sharpness(iter(parameters))
        for phase in (optimizer.climb, optimizer.descend) * 3:
            optimizer.zero_grad()
            loss(*parameters).backward()
            phase()
        return real(parameters)

    assert_same(run(tensors(make)), run(tensors(as_real)))


@pytest.mark.parametrize("make", [as_leaf, as_parameter, lambda q: read(as_real(q))])
def test_a_parameter_finds_its_state_and_is_found(make):
    parameters = tensors(make)
    names = dict(zip(parameters, "abc", strict=True))
    optimizer = optim.Adam(parameters)
    train(optimizer, 1)
    weight = parameters[0]
    assert weight in optimizer.state and optimizer.state[weight]["exp_avg"].shape == (3, 2, 4)
    assert [names[p] for p in optimizer.param_groups[0]["params"]] == list("abc")
    assert len(optimizer.state) == 3 and weight.detach() not in optimizer.state
    assert len({weight, read(weight.components)}) == 1
    assert (weight == weight).shape == (weight == read(weight.components)).shape == (3, 2)
    with pytest.raises(ValueError, match="more than one parameter group"):
        optimizer.add_param_group({"params": [weight]})


def test_a_quaternion_that_is_put_straight_into_a_group():
    def run(make):
        first, *rest = tensors(make)
        optimizer = optim.Adam([first])
        optimizer.param_groups[0]["params"] += rest
        return train(optimizer, 2)

    assert_same(run(as_parameter), run(as_real))


def fit(model, optimizer, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        loss(*model).backward()
        optimizer.step()
    return real(model)


def through_a_file(value):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, through_a_file, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_model_and_its_optimizer_are_copied_together(duplicate, order):
    def run(make):
        model = nn.ParameterList(tensors(make))
        fit(model, optimizer := optim.Adam(model.parameters()), 2)
        model, optimizer = duplicate((model, optimizer)[::order])[::order]
        model[0].scale = 3
        assert optimizer.param_groups[0]["params"][0].scale == 3 and model[0] in optimizer.state
        return fit(model, optimizer, 2)

    assert_same(run(as_parameter), run(as_real))


@pytest.mark.parametrize("swaps", [False, True])
def test_an_optimizer_follows_a_conversion_and_a_loading(swaps):
    def run(make):
        model = nn.ParameterList(tensors(make)).float()
        fit(model, optimizer := optim.SGD(model.parameters(), lr=0.01), 1)
        model.double()
        fit(model, optimizer, 1)
        model.load_state_dict({name: 2 * p for name, p in model.state_dict().items()})
        assert model[0].dtype == torch.float64 and model[0] in {
            *optimizer.param_groups[0]["params"]
        }
        return fit(model, optimizer, 2)

    torch.__future__.set_swap_module_params_on_conversion(swaps)
    try:
        assert_same(run(as_parameter), run(as_real))
    finally:
        torch.__future__.set_swap_module_params_on_conversion(False)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint(tmp_path):
    from torch.distributed import checkpoint
    from torch.distributed.checkpoint import state_dict

    def run(make):
        model = nn.ParameterList(tensors(make))
        fit(model, first := optim.Adam(model.parameters()), 2)
        model.zero_grad()  # or torch leaves the new state empty
        folder, second = tmp_path / make.__name__, optim.Adam(model.parameters())
        checkpoint.save(state_dict.get_optimizer_state_dict(model, first), checkpoint_id=folder)
        state = state_dict.get_optimizer_state_dict(model, second)
        checkpoint.load(state, checkpoint_id=folder)
        state_dict.set_optimizer_state_dict(model, second, state)
        assert set(state["state"]) == set("012") and second.state[model[0]]["step"] == 2
        return fit(model, second, 2)

    assert_same(run(as_parameter), run(as_real))


@pytest.mark.parametrize("name", ["Adam", "Adagrad", "unused Adagrad", "LBFGS"])
def test_a_stored_optimizer_goes_on_as_it_did(name):
    """Each has a model, its pickled optimizer, and the components after two more steps."""
    stored = torch.load(ROOT / "tests/fixtures/optimizers_v1.pt", weights_only=False)[name]
    model, optimizer = stored["model"], stored["optimizer"]
    twin = copy.deepcopy(model)
    resumed = type(optimizer)(twin.parameters())
    resumed.load_state_dict(copy.deepcopy(stored["state_dict"]))
    for each in (resumed, optimizer) if name != "LBFGS" else (resumed,):  # torch can't unpickle it
        torch.testing.assert_close(train(each, 2), stored["expected"])
    assert optimizer.param_groups[0]["params"][0] is model[0].components


def test_an_optimizer_is_freed_with_its_last_reference():
    optimizer = optim.Adam(tensors(as_parameter))
    train(optimizer, 1)
    gc.disable()
    try:
        alive = weakref.ref(optimizer), weakref.ref(next(iter(optimizer.state.values()))["exp_avg"])
        del optimizer
        assert [each() for each in alive] == [None, None]
    finally:
        gc.enable()


def test_a_state_that_holds_hamilton_squares_resumes_without_nan():
    optimizer = optim.Adam(parameters := tensors(as_leaf))
    before = loss(*parameters)
    state = {"step": torch.tensor(1.0), "exp_avg": 0 * START, "exp_avg_sq": START * START}
    optimizer.load_state_dict(optimizer.state_dict() | {"state": {0: state}})
    train(optimizer, 2)
    assert loss(*parameters) < before


@pytest.mark.parametrize("fused", [False, True])
def test_a_scaler_unscales_and_skips_a_step_with_infinities(fused):
    def run(make):
        parameters = [p.float().detach().requires_grad_() for p in tensors(make)]
        optimizer, scaler = optim.Adam(parameters, fused=fused), torch.amp.GradScaler("cpu")
        for factor in (1, torch.inf, 1):
            optimizer.zero_grad()
            scaler.scale(factor * loss(*parameters)).backward()
            scaler.step(optimizer)
            scaler.update()
        assert scaler.get_scale() == 2**15
        return train(optimizer, 0)

    assert_same(run(as_parameter), run(as_real))


@pytest.mark.parametrize("foreach", [None, False, True])
@pytest.mark.parametrize("clip", [nn.utils.clip_grad_norm_, nn.utils.clip_grad_value_])
def test_clipping_is_that_of_the_components(clip, foreach):
    def run(make):
        parameters = tensors(make)
        loss(*parameters).backward()
        return clip(parameters, 0.3, foreach=foreach), read(parameters[0].grad).components

    found = run(as_parameter)
    torch.testing.assert_close(found, run(as_real))
    assert found[1].abs().max() <= 0.3


def test_other_norms_for_clipping_are_of_the_moduli():
    q = as_parameter(SHIFT)
    q.grad = SHIFT.clone()
    assert nn.utils.clip_grad_norm_([q], 0.1, torch.inf) == abs(SHIFT).max()
    with pytest.raises(TypeError, match="clamp_ has no quaternion meaning"):
        q.grad.clamp_(0, 1)


def test_functions_on_lists_follow_their_namesakes():
    left, right = [START, SHIFT, TARGET.real], [SHIFT, SHIFT.conj(), TARGET]
    for found, p, q, value in zip(
        torch._foreach_addcmul(right, left, right, [1, 2, 3]), left, right, (1, 2, 3), strict=True
    ):
        assert torch.allclose(found, q + value * p * q)
    assert torch.equal(torch._foreach_add(left, right, alpha=2)[0], START + 2 * SHIFT)
    with pytest.raises(TypeError, match="maximum"):
        torch._foreach_maximum(left, right)


@pytest.mark.slow
@pytest.mark.parametrize("make", [as_real, as_parameter])
def test_a_compiled_step_is_right(make):
    as_leaf(START)  # so that the hook is there
    torch.compiler.reset()
    optimizer = optim.Adam(parameters := tensors(make))
    step = torch.compile(lambda: optimizer.step(), backend="aot_eager")
    for count in range(5):
        optimizer.zero_grad()
        loss(*parameters).backward()
        with torch.compiler.set_stance("fail_on_recompile" if count > 2 else "default"):
            step()
    torch.testing.assert_close(train(optimizer, 0), train(optim.Adam(tensors(as_real)), 5))


@pytest.mark.slow
def test_the_patches_come_with_the_first_quaternion_leaf():
    program = """
import torch, torchquat as tq
from torch.optim.optimizer import _global_optimizer_pre_hooks as hooks
usual = torch.optim.Optimizer.add_param_group, torch.utils.swap_tensors
layer = tq.nn.Linear(2, 2)
abs(layer(tq.randn(2))).sum().backward()
torch.optim.Adam(layer.parameters()).step()
assert not hooks and usual == (torch.optim.Optimizer.add_param_group, torch.utils.swap_tensors)
frozen = torch.nn.ParameterList([torch.nn.Parameter(tq.randn(2), requires_grad=False)])
assert torch.optim.Adam(frozen.parameters()).param_groups[0]["params"][0].shape == (2, 4)
assert len(hooks) == 1
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)


@pytest.mark.slow
@pytest.mark.parametrize("make", [as_leaf, as_parameter, lambda q: read(as_real(q))])
def test_an_unpickled_optimizer_steps_right_in_a_new_process(make, tmp_path):
    program = """
import sys, torch, torchquat
optimizer = torch.load(sys.argv[1], weights_only=False)
components = optimizer.param_groups[0]["params"][0]
components.grad = components.detach() ** 3
optimizer.step()
torch.save(components.detach(), sys.argv[1])
"""
    torch.save(optim.Adam([make(START)], lr=0.1), path := tmp_path / "optimizer.pt")
    subprocess.run([sys.executable, "-c", program, path], check=True, cwd=ROOT)
    expected = START.components - 0.1 * START.components.sign()
    torch.testing.assert_close(torch.load(path), expected, rtol=0, atol=1e-3)
