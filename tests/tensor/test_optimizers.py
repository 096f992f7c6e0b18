"""torch's optimizers take the steps on quaternions that they take on the components."""

import collections
import copy
import gc
import inspect
import io
import operator
import pickle
import subprocess
import sys
import warnings
import weakref

import pytest
import torch
from torch import nn, optim

import torchquat as tq
from tests.samples import ROOT, randn

pytestmark = pytest.mark.filterwarnings("error:.*real_parameters")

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
    return [p.components if isinstance(p, tq.QuaternionTensor) else p for p in parameters]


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
        assert optimizer.param_groups[0]["params"][0] is parameters[0]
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
    assert isinstance(optimizer.param_groups[0]["params"][0], tq.QuaternionTensor)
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

        with warnings.catch_warnings(action="ignore" if type(optimizer) is Own else "error"):
            for _ in range(3):
                optimizer.step(closure)
        held = [p for group in optimizer.param_groups for p in group["params"]]
        assert all(map(operator.is_, held, parameters))
        assert {*map(id, optimizer.state)} <= {*map(id, parameters)}
        return [getattr(p, "components", p) for p in parameters]

    assert_same(run(as_parameter), run(as_real))


def test_a_subclass_shares_attributes_and_warns_once():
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

    with pytest.warns(UserWarning, match="tq.nn.real_parameters") as caught:
        torch.testing.assert_close(run(as_parameter), run(as_real))
    assert len(caught) == 1


def test_another_optimizer_gets_the_quaternions_and_warns_once():
    class Signs(optim.Optimizer):
        @torch.no_grad()
        def step(self):
            for p in self.param_groups[0]["params"]:
                p -= p.grad.sgn()

    q = as_parameter(SHIFT)
    q.grad = 3 * SHIFT
    with pytest.warns(UserWarning, match="tq.nn.real_parameters") as caught:
        for optimizer in [Signs([q], {})] * 2 + [Signs([q], {})]:
            optimizer.step()
    assert len(caught) == 2 and torch.allclose(q, SHIFT - 3 * SHIFT / abs(SHIFT))


def test_a_subclass_without_a_step_of_its_own_is_quiet():
    class Preset(optim.RAdam):
        def __init__(self, parameters):
            super().__init__(parameters, lr=0.1)

    assert_same(train(Preset(tensors(as_parameter)), 2), train(Preset(tensors(as_real)), 2))


def test_a_hook_that_takes_the_stand_in_away_is_reported():
    optimizer = optim.SGD(tensors(as_parameter))
    optimizer.register_step_pre_hook(lambda own, args, kwargs: ((own, *args[1:]), kwargs))
    with pytest.warns(UserWarning, match="a hook has replaced"):
        train(optimizer, 1)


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
def test_the_hook_comes_with_the_first_quaternion_leaf():
    program = """
import torch, torchquat as tq
from torch.optim.optimizer import _global_optimizer_pre_hooks as hooks
layer = tq.nn.Linear(2, 2)
abs(layer(tq.randn(2))).sum().backward()
torch.optim.Adam(layer.parameters()).step()
assert not hooks
torch.optim.Adam([tq.QuaternionTensor(layer.bias), tq.randn(2, requires_grad=True)])
assert len(hooks) == 1
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)


@pytest.mark.slow
@pytest.mark.parametrize("make", [as_leaf, as_parameter, lambda q: read(as_real(q))])
def test_an_unpickled_optimizer_steps_right_in_a_new_process(make, tmp_path):
    program = """
import sys, torch, torchquat
optimizer = torch.load(sys.argv[1], weights_only=False)
components = optimizer.param_groups[0]["params"][0].components
components.grad = components.detach() ** 3
optimizer.step()
torch.save(components.detach(), sys.argv[1])
"""
    torch.save(optim.Adam([make(START)], lr=0.1), path := tmp_path / "optimizer.pt")
    subprocess.run([sys.executable, "-c", program, path], check=True, cwd=ROOT)
    expected = START.components - 0.1 * START.components.sign()
    torch.testing.assert_close(torch.load(path), expected, rtol=0, atol=1e-3)
