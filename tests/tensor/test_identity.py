"""What a quaternion keeps when it is copied or saved, and what a plain tensor refuses to become."""

import contextlib
import copy
import io
import operator
import pickle
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.testing._internal.two_tensor import TwoTensor

import torchquat as tq
from tests.samples import ROOT, randn


def saved(x):
    torch.save(x, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


KINDS = {
    "constant": lambda x: x,
    "leaf": lambda x: x.requires_grad_(),
    "result": lambda x: x.requires_grad_() * 2,
    "parameter": nn.Parameter,
    "frozen parameter": lambda x: nn.Parameter(x, requires_grad=False),
    "buffer": lambda x: nn.Buffer(x, persistent=False),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, saved, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_keeps_what_that_of_a_complex_tensor_keeps(duplicate, kind):
    def facts(values):
        x = KINDS[kind](values)
        x.note = ["kept"]
        if x.is_leaf and x.requires_grad:
            x.grad = torch.ones_like(x)
        try:
            twin = duplicate(x)
        except RuntimeError:
            return "refused"
        assert torch.equal(twin, x)
        found = [
            *(isinstance(twin, nn.Parameter), isinstance(twin, nn.Buffer)),
            *(getattr(twin, name, None) for name in ("note", "persistent")),
            getattr(twin, "note", None) is x.note,
            *(twin.requires_grad, twin.is_leaf, twin.grad is None, twin.data_ptr() == x.data_ptr()),
        ]
        twin.requires_grad_(not twin.requires_grad)
        return [*found, x.requires_grad]

    assert facts(randn(3)) == facts(torch.randn(3, dtype=torch.complex128))


def test_an_attribute_may_refer_to_its_own_tensor():
    q = randn(2)
    q.itself = q
    for twin in (copy.deepcopy(q), pickle.loads(pickle.dumps(q))):
        assert twin.itself is twin


@pytest.mark.parametrize("make", [torch.asarray, torch.autograd.Variable])
def test_requires_grad_that_is_set_past_the_table_works(make):
    q = make(randn(3), requires_grad=True)
    (q * q.conj()).real.sum().backward()
    assert q.is_leaf and torch.allclose(q.grad, 2 * q)


@pytest.mark.parametrize("name", ["iadd", "isub", "imul", "itruediv", "ipow"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_an_augmented_assignment_to_a_plain_tensor_raises(name, dtype):
    with pytest.raises(RuntimeError, match="plain tensor can't hold"):
        getattr(operator, name)(torch.ones(3, dtype=dtype), randn(3))


def test_nothing_makes_a_plain_tensor_without_memory():
    """In a process of its own, since a failure is a crash."""
    program = """
import contextlib, pytest, torch, torchquat as tq
from torch.utils import dlpack
plain, q = torch.nn.Parameter(torch.ones(3)), tq.randn(3)
for context in (contextlib.nullcontext(), torch.device("cpu"), torch.no_grad()):
    with context, pytest.raises(TypeError, match="can't be the data"):
        plain.data = q
mixed = [torch.nn.Parameter(q), plain]
with pytest.raises(TypeError, match="real_parameters"):
    torch.nn.utils.vector_to_parameters(torch.nn.utils.parameters_to_vector(mixed), mixed)
assert plain.sum() == 3
for export in (dlpack.to_dlpack, torch.from_dlpack):
    with pytest.raises((RuntimeError, TypeError), match="its .components|on .components"):
        export(q)
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)


def test_other_subclasses_still_take_data():
    pair = TwoTensor(torch.ones(2), torch.ones(2))
    pair.data = TwoTensor(torch.ones(3), torch.ones(3))
    assert pair.shape == (3,)
    with pytest.raises(RuntimeError, match="incompatible tensor type"):
        pair.data = torch.ones(2).to_sparse()


def test_a_parameter_dict_prints():
    assert "of size 3x2" in str(nn.ParameterDict({"rotor": nn.Parameter(randn(3, 2))}))
    assert torch.equal(randn(2, seed=0).type(tq.randn(1).type()), randn(2, seed=0).float())


@pytest.mark.parametrize("assign", [False, True])
def test_loading_and_converting_under_the_swap_flag(assign):
    source, target = (nn.ParameterList([nn.Parameter(randn(3))]) for _ in range(2))
    held, before = target[0], torch.__future__.get_swap_module_params_on_conversion()
    torch.__future__.set_swap_module_params_on_conversion(True)
    try:
        target.load_state_dict(source.state_dict(), assign=assign)
        (held * held.conj()).real.sum().backward()
        target.float()
    finally:
        torch.__future__.set_swap_module_params_on_conversion(before)
    assert target[0] is held and isinstance(held, nn.Parameter)
    assert torch.equal(held, source[0].float()) and torch.allclose(held.grad, 2 * held)


class Passing(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        return (lambda: func(*args, **(kwargs or {})))()


@pytest.mark.parametrize("shape", [(3, 5), (4, 4)])
def test_function_modes_hide_no_caller(shape):
    module = nn.Module()
    module.weight = nn.Parameter(randn(*shape))
    with contextlib.ExitStack() as stack:
        for mode in (torch.device("cpu"), Passing()):
            stack.enter_context(mode)
        nn.utils.parametrizations.orthogonal(module)
        optimizer = torch.optim.SGD(module.parameters(), 1.0)
        for _ in range(2):
            abs(module.weight - 1).sum().backward()
            nn.utils.clip_grad_value_(module.parameters(), 0.1)
            optimizer.step()
        weight = module.weight
        assert torch.equal(weight.mT, weight.T) and not weight.is_complex()
    assert torch.allclose(weight @ weight.mH, tq.eye(shape[0], dtype=torch.float64))


def test_a_parametrization_below_orthogonal_gets_the_plain_transpose():
    class Checked(nn.Module):
        def forward(self, weight):
            assert torch.equal(weight.mT, weight.T) and not weight.is_complex()
            return weight

    module = nn.Module()
    module.weight = nn.Parameter(randn(3, 3))
    nn.utils.parametrize.register_parametrization(module, "weight", Checked())
    weight = nn.utils.parametrizations.orthogonal(module, use_trivialization=False).weight
    assert torch.allclose(weight @ weight.mH, tq.eye(3, dtype=torch.float64))
