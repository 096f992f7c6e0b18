"""A compiled function that is called again: with other numbers, other objects or other options."""

import math
import operator
import subprocess
import sys

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchquat as tq
from tests.samples import ROOT, randn
from tests.tensor.test_compile import (
    assert_each_as_eager,
    caught,
    compiled,
    fresh_compiler,
    one_graph,
)

__all__ = ["fresh_compiler"]

pytestmark = pytest.mark.slow
either_way = pytest.mark.parametrize("fullgraph", [False, pytest.param(True, marks=one_graph)])


def some_real():
    reals = tq.as_quaternion(torch.tensor([0, 1, 2, 2.5, 3, -2, math.inf], dtype=torch.float64))
    return torch.cat((reals, randn(2, seed=0))).view(3, 3)


def assigned(q, s):
    q = q.clone()
    q[0] = s
    return q


def updated(q, s):
    updates = operator.iadd, operator.isub, operator.imul, operator.itruediv
    return [update(q.clone(), s) for update in updates] + [operator.iadd(s, q)]


def first(q):
    return torch.tensor([0])


WITH_A_NUMBER = {
    "comparisons": lambda q, s: [q == s, s == q, q != s, s != q, torch.eq(q, s), q.ne(s)],
    "arithmetic": lambda q, s: [q + s, s + q, q - s, s - q, q * s, s * q, q / s, s / q],
    "in place": updated,
    "powers": lambda q, s: [q[:, 1:] ** s, s**q],
    "fills": lambda q, s: [
        *(q.masked_fill(q.real > 1, s), torch.where(q.real > 1, s, q), torch.full_like(q, s)),
        *(q.index_fill(0, first(q), s), q.clone().fill_diagonal_(s), assigned(q, s)),
    ],
    "fills by torch": lambda q, s: [F.pad(q, (1, 0), value=s), q.scatter(0, first(q)[None], s)],
    "factors": lambda q, s: [
        *(q.add(q.mT, alpha=s), q.sub(1j, alpha=s), q.addcmul(q, q, value=s), q.lerp(q.mT, s)),
        *(q.addmm(q, q, beta=s), q.addmm(q, q, alpha=s), q.index_add(0, first(q), q[:1], alpha=s)),
    ],
}
# The second of a type makes it a symbol, which has to serve the rest.
NUMBERS = {
    "int": [2, 3, 0, 1, -2],
    "float": [1.5, 2.5, 2.0, math.inf, -math.inf, math.nan, 0.0, -0.0],
    "other": [0.0, -0.0, True, False, 2 + 1j],
}


@one_graph
@pytest.mark.parametrize("numbers", NUMBERS.values(), ids=NUMBERS)
@pytest.mark.parametrize("function", WITH_A_NUMBER.values(), ids=WITH_A_NUMBER)
def test_a_number_changes(function, numbers):
    assert_each_as_eager(function, [(some_real(), s) for s in numbers])


@one_graph
def test_a_tolerance_changes():
    def close(q, s):
        return torch.isclose(q, q.mT, atol=s), torch.isclose(q, q.mT, rtol=s)

    assert_each_as_eager(close, [(some_real(), s) for s in (0.5, 1.5, 0.0, math.inf, 1, 2)])


@one_graph
def test_inductor_takes_a_changing_number():
    def function(q, s):
        return q == s, q.masked_fill(q.real > 1, s), s - q

    calls = [(some_real(), s) for s in (1.5, 2.5, math.inf, -math.inf)]
    assert_each_as_eager(function, calls, backend="inductor")


@either_way
@pytest.mark.parametrize(
    "function",
    [
        lambda q, s: q == s,
        lambda q, s: s != q,
        lambda q, s: q == q.real.shape[0],
        lambda q, s: q * (s > 2),
    ],
)
def test_an_operator_takes_a_symbol(function, fullgraph):
    calls = [(some_real()[:size], float(size)) for size in (1, 2, 3)]
    assert_each_as_eager(function, calls, fullgraph=fullgraph)


@either_way
@pytest.mark.parametrize("kind", [int, float])
def test_a_list_of_symbols_is_searched_by_value(kind, fullgraph):
    compiled = torch.compile(lambda q, s: q in [s], backend="eager", fullgraph=fullgraph)
    found = [bool(compiled(tq.as_quaternion(3.0), kind(s))) for s in (1, 2, 3, 4)]
    assert found == [False, False, True, False]


@one_graph
def test_sizes_are_symbols():
    def sizes(q):
        return q / torch.numel(q), q.nbytes, torch.Tensor.size(q), torch.Tensor.numel(q), q.shape

    assert_each_as_eager(sizes, [(randn(n, n + 1),) for n in range(2, 14)])


def marked(q, **attributes):
    vars(q).update(attributes)
    return q


QUESTIONS = {
    "parameter": lambda q: isinstance(q, nn.Parameter),
    "buffer": lambda q: isinstance(q, nn.Buffer),
    "has attribute": lambda q: hasattr(q, "scale"),
    "attribute": lambda q: getattr(q, "scale", 0) == 2,
    "requires_grad": lambda q: q.requires_grad,
    "dtype": lambda q: q.dtype == torch.float32,
    "layout": lambda q: q.is_contiguous(),
    "class": lambda q: isinstance(q, tq.QuaternionTensor),
}


@one_graph
@pytest.mark.parametrize("question", QUESTIONS.values(), ids=QUESTIONS)
def test_another_kind_of_tensor_is_told_apart(question):
    kinds = [
        *(nn.Parameter(randn(2, 2)), nn.Buffer(randn(2, 2)), randn(2, 2).requires_grad_()),
        *(marked(randn(2, 2), scale=2), marked(randn(2, 2), scale=3), randn(2, 2)),
        *(randn(2, 2).float(), randn(2, 2).T, torch.ones(2, 2)),
    ]
    yes, no = ([q for q in kinds if question(q) == answer][:3] for answer in (True, False))
    for order in (yes + no, no + yes):
        torch.compiler.reset()
        calls = [(q,) for q in order]
        assert_each_as_eager(lambda q: q * (2 if question(q) else 3), calls, backend="eager")


@one_graph
@pytest.mark.parametrize("same", [lambda a, b: a is b, lambda a, b: a in {b: 1}])
def test_one_object_is_told_from_two(same):
    a = randn(3)
    pairs = [(a, randn(3)), (a, tq.QuaternionTensor(a.components)), (a, a)]
    for order in (pairs, pairs[::-1]):
        torch.compiler.reset()
        assert_each_as_eager(lambda a, b: a * (2 if same(a, b) else 3), order, backend="eager")


GLOBAL = randn(3, seed=0)


@one_graph
def test_a_global_may_be_an_argument_too():
    assert_each_as_eager(lambda q: q * GLOBAL, [(GLOBAL,), (randn(3),), (GLOBAL,)])


class Subclass(tq.QuaternionTensor):
    pass


@one_graph
@pytest.mark.parametrize("function", [lambda q, s: s == q, lambda q, s: s * q.real * q])
def test_a_subclass_is_refused(function):
    fast = compiled(function, dynamic=True)
    fast(randn(3), 2.0)
    with pytest.raises(RuntimeError, match="Subclass"):
        fast(Subclass(randn(3).components), 2.0)


@one_graph
def test_a_default_compile_does_not_take_over_a_full_graph():
    def cube(x):
        return (tq.QuaternionTensor(x) ** 3).components

    x, zero = randn(2).components.requires_grad_(), tq.zeros(2, 2, dtype=torch.float64)
    compiled(cube)(x)
    assert torch.autograd.gradgradcheck(compiled(cube, fullgraph=False), x)
    torch.testing.assert_close(compiled(cube)(x), cube(x))
    with pytest.raises(torch.linalg.LinAlgError):
        compiled(caught)(zero)
    assert torch.equal(compiled(caught, fullgraph=False)(zero), zero)


@pytest.mark.parametrize(
    "change",
    ['sys.modules["torchquat._tensor.dynamo"] = None', 'torch.__version__ = type(v)("2.99.0")'],
    ids=["a missing name", "an untested release"],
)
def test_another_compiler_is_left_alone(change):
    program = f"""
import sys, pytest, torch, torch._dynamo, torchquat as tq
v, usual = torch.__version__, torch._dynamo.variables.BuiltinVariable._make_handler
{change}
q = tq.randn(3)
assert torch.equal(torch.compile(lambda q: q * q, backend="eager")(q), q * q)
equals = torch.compile(lambda q, s: q == s, backend="eager")
assert [bool(equals(tq.as_quaternion(3.0), s)) for s in (1, 2, 3)] == [False, False, True]
for function in (lambda q: q * q, lambda q: torch.sum(q), lambda q: tq.randn(1)):
    with pytest.raises(RuntimeError, match="fullgraph=True isn't available"):
        torch.compile(function, backend="eager", fullgraph=True)(q)
with pytest.warns(match="needs torch 2.14"), pytest.raises(RuntimeError):
    torch.compile(lambda q: q.exp(), backend="eager", fullgraph=True)(q)
assert torch._dynamo.variables.BuiltinVariable._make_handler is usual
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)
