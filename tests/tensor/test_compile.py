"""``torch.compile``: one graph with ``fullgraph=True``, and eager behaviour without it."""

import itertools
import operator

import pytest
import torch
import torch.nn.functional as F
from torch import linalg, nn
from torch.nn.utils import parametrizations
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.checkpoint import checkpoint

import torchquat as tq
from tests.linalg import operations
from tests.samples import randn
from tests.tensor.calls import CALLS

pytestmark = pytest.mark.slow
one_graph = pytest.mark.skipif(torch.__version__ < "2.14", reason="needs torch 2.14")

# Their steps, or the shape or truth of their result, depend on the values.
READ_VALUES = {
    *("null_space", "newton_schulz_pinv", "equal", "allclose"),
    *("cov", "corrcoef", "masked_select", "tensor_split"),
}


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def plain(value):
    return value.components if isinstance(value, tq.QuaternionTensor) else value


def compiled(function, **options):
    return torch.compile(function, **{"fullgraph": True, "backend": "aot_eager", **options})


def values_and_gradients(result, leaves):
    values = [plain(value) for value in tree_leaves(result)]
    tracked = [value for value in values if getattr(value, "requires_grad", False)]
    loss = sum((value + 0.3).abs().tanh().sum() for value in tracked)
    grads = torch.autograd.grad(loss, leaves, materialize_grads=True) if tracked else ()
    return [type(value) for value in tree_leaves(result)], values, [*map(plain, grads)]


def assert_as_eager(function, *args, leaves=None, **options):
    found, expected = (
        values_and_gradients(each(*args), leaves or args)
        for each in (compiled(function, **options), function)
    )
    assert found[0] == expected[0]
    torch.testing.assert_close(found[1:], expected[1:], equal_nan=True)


def assert_each_as_eager(function, calls, **options):
    fast = compiled(function, **options)
    for args in calls:
        found, expected = fast(*args), function(*args)
        assert tree_map(type, found) == tree_map(type, expected), args
        torch.testing.assert_close(
            tree_map(plain, found),
            tree_map(plain, expected),
            equal_nan=True,
            msg=lambda text, args=args: f"{text}\nfor {args}",
        )


def in_place(a, b):
    c = a.clone()
    c[0], c.real = b[1], 2.0
    c *= b
    c[1:].add_(1)
    return c, torch.mul(a.detach(), b.detach(), out=torch.empty_like(a))


PROGRAMS = {
    "operators": lambda a, b: (2 * a * b - 1j) / b + (-a) ** 2 + a.mH @ b.T + a.H * b.mT,
    "plain on the left": lambda a, b: a.real * b + a.real @ b - (a.real - b) + a.real / b,
    "indices": lambda a, b: torch.where(a == b, a, b)[1:, None, torch.tensor([0, 2])].sum(0),
    "sizes": lambda a, b: a.view(a.shape[0] * a.size(1), -1) * a.ndim / len(a) + a.numel(),
    "in place": in_place,
    "iteration": lambda a, b: torch.stack([x * y for x, y in zip(a, b, strict=True)]),
    "tuples": lambda a, b: torch.hstack((torch.cat((a, b.real)), torch.cat([b, a]))),
    "components": lambda a, b: tq.QuaternionTensor((a * b).components.relu()).exp(),
    "images": lambda a, b: tq.to_rgb(tq.from_rgb(a.vector.movedim(-1, 0)) * b),
    "embedding": lambda a, b: tq.from_complex(tq.to_complex(a)) + F.embedding(torch.tensor(1), b),
    "factories": lambda a, b: a + tq.eye(3) + tq.zeros(3, dtype=a.dtype) + tq.as_quaternion(b.real),
    "fft": lambda a, b: torch.fft.fft(a) + tq.fft.ifft2(b, axis=(1, 1, 1), side="right"),
    "solves": lambda a, b: linalg.solve(a, tq.linalg.inv(b)),
    "named results": lambda a, b: {"qr": linalg.qr(a), "r": linalg.qr(b).R, "same": a},
    "checkpoint": lambda a, b: checkpoint(lambda x: x * x, a * b, use_reentrant=False),
    "identity": lambda a, b: a * ((a * b) is (b * a)) + b * (a.contiguous() is a),
    "types": lambda a, b: a * torch.is_tensor(b) + b * isinstance(a * b, tq.QuaternionTensor),
    "layer": lambda a, b: tq.nn.CUR(2)(a * b),
}


@one_graph
@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.parametrize("program", PROGRAMS.values(), ids=PROGRAMS)
def test_a_program_is_one_graph(program, dynamic):
    assert_as_eager(program, *(randn(3, 3).requires_grad_() for _ in "ab"), dynamic=dynamic)


@pytest.mark.parametrize("fullgraph", [False, pytest.param(True, marks=one_graph)])
@pytest.mark.parametrize("name", ["add", "sub", "mul", "truediv", "pow", "matmul", "eq", "ne"])
def test_an_operator_keeps_the_order_of_its_operands(name, fullgraph):
    direct = getattr(operator, name)
    update = getattr(operator, f"i{name}", direct)
    others = [torch.randn(2, 2, dtype=torch.complex128), torch.rand(2, 2).double(), randn(2, 2)]
    for other in others + [2 + 1j, torch.tensor(1j)] * (name != "matmul"):
        torch.compiler.reset()
        q = randn(2, 2).requires_grad_()
        assert_as_eager(
            lambda q, x: (direct(q, x), direct(x, q), update(q.clone(), x)),
            *(q, other),
            leaves=[q],
            fullgraph=fullgraph,
        )


@one_graph
@pytest.mark.parametrize("name", ["operators", "in place", "images", "solves"])
def test_inductor_agrees(name):
    assert_as_eager(
        PROGRAMS[name], *(randn(3, 3).requires_grad_() for _ in "ab"), backend="inductor"
    )


@one_graph
def test_inductor_takes_the_same_side_of_each_cut():
    def functions(q):
        return [f(q) for f in (torch.sqrt, torch.log, torch.acos, torch.atanh, lambda q: q**0.3)]

    zeros = itertools.product((-2.0, 2.0), *[(0.0, -0.0)] * 3)
    q = tq.QuaternionTensor(torch.tensor(list(zeros)))
    found = compiled(functions, backend="inductor")(q)
    torch.testing.assert_close([*map(plain, found)], [*map(plain, functions(q))])
    assert torch.allclose(found[0][:8], torch.tensor(2**0.5 * 1j))


@one_graph
@pytest.mark.parametrize(
    "op", [op for op in operations.OPERATIONS if op.name not in READ_VALUES], ids=lambda op: op.name
)
def test_linear_algebra_is_one_graph(op, monkeypatch):
    second = randn(5, 5)  # the table's own is drawn by NumPy
    monkeypatch.setattr(operations, "other", lambda A, rows, columns: second[:rows, :columns])
    A = op.smooth(randn(*op.shapes[0])).detach().requires_grad_()
    assert_as_eager(lambda A: op.invariant(op.run(A)), A)


# Dynamo can't call a property's getter as a function. PROGRAMS has these.
PROPERTIES = {"T", "H", "mT", "mH"}
TRACED = [
    call
    for call in CALLS
    if not (call.is_alias or call.is_linalg or call.name in READ_VALUES | PROPERTIES)
]


@one_graph
@pytest.mark.parametrize("call", TRACED, ids=lambda call: call.name)
def test_the_table_of_functions_is_traced(call):
    def operands(batch, n):
        pairs = zip(call.operands, call.draw(batch, n), strict=True)
        return [
            (x if name == "r" else tq.QuaternionTensor(x)).requires_grad_() for name, x in pairs
        ]

    def function(*args):
        return call.run(*args)

    assert_as_eager(function, *operands(2, 3))
    # The later stages would take several times as long with symbols for sizes.
    calls = operands(2, 5), operands(3, 6)
    assert_each_as_eager(function, calls, backend="eager", dynamic=True)


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = tq.nn.Linear(3, 3, dtype=torch.float64), nn.Linear(3, 2, False)
        self.first.weight = nn.Parameter(randn(3, 3))
        self.second.weight = nn.Parameter(randn(2, 3))
        parametrizations.orthogonal(self.second)
        self.gain = nn.Parameter(randn(3))
        self.register_buffer("total", randn(3))

    def forward(self, x):
        self.total.add_(x.detach().sum(0))
        return self.second(self.first(self.gain * x).tanh())


@one_graph
@pytest.mark.parametrize("prepare", [lambda model: model, tq.nn.real_parameters])
def test_a_model_trains_as_in_eager_mode(prepare):
    def train(wrap):
        torch.manual_seed(0)
        model = prepare(Model())
        optimizer, forward = torch.optim.Adam(model.parameters(), 0.1), wrap(model)
        for step in range(3):
            optimizer.zero_grad()
            with torch.compiler.set_stance("fail_on_recompile" if step else "default"):
                loss = abs(forward(randn(5, 3)) + 1).sum()
            loss.backward()
            optimizer.step()
        return tree_map(plain, dict(model.state_dict()))

    torch.testing.assert_close(train(compiled), train(lambda model: model))


@one_graph
def test_a_changing_number_or_size_does_not_compile_for_ever():
    function = compiled(lambda q, scale: (q * scale + scale).sum(0) / len(q))
    for size in range(2, 14):
        q = randn(size, 2)
        assert torch.allclose(function(q, size / 7), (q * (size / 7) + size / 7).mean(0))


@pytest.mark.parametrize("fullgraph", [False, pytest.param(True, marks=one_graph)])
class TestEitherWay:
    @pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
    @pytest.mark.parametrize(
        "function", [linalg.inv, linalg.cholesky, lambda A: linalg.solve(A, A)]
    )
    def test_a_singular_matrix_raises(self, function, backend, fullgraph):
        function = compiled(lambda A, f=function: f(2 * A), fullgraph=fullgraph, backend=backend)
        function(tq.eye(3))
        with pytest.raises(linalg.LinAlgError):
            function(tq.zeros(3, 3))

    def test_an_input_is_changed_in_place(self, fullgraph):
        def gradient(wrap):
            x = randn(3, seed=0).requires_grad_()
            y = x * 2
            assert wrap(lambda y: y.mul_(y[0] + 1j))(y) is y
            y[:1].mul_(3j)
            return torch.autograd.grad(abs(wrap(lambda y: y * y + 1)(y)).sum(), x)[0]

        found = gradient(lambda function: compiled(function, fullgraph=fullgraph))
        assert torch.allclose(found, gradient(lambda function: function))

    def test_the_result_of_a_function_keeps_its_history(self, fullgraph):
        x = randn(3).requires_grad_()
        y = checkpoint(torch.exp, x, use_reentrant=True)
        square = compiled(lambda y: y * y, fullgraph=fullgraph)
        abs(checkpoint(torch.conj, square(y), use_reentrant=True)).sum().backward()
        assert torch.allclose(x.grad, torch.autograd.grad(abs((2 * x).exp()).sum(), x)[0])


class Reversal(torch.autograd.Function):
    @staticmethod
    def forward(ctx, q):
        return q.clone()

    @staticmethod
    def backward(ctx, grad):
        return -grad


def caught(q):
    try:
        return linalg.inv(0 * q)
    except linalg.LinAlgError:
        return q * q


def hooked(q):
    square = q * q
    square.register_hook(lambda grad: 2 * grad)
    return square


@pytest.mark.parametrize("program", [caught, hooked, Reversal.apply, lambda q: q[q.real > 0]])
def test_without_fullgraph_the_rest_works_too(program):
    assert_as_eager(lambda q: program(q), randn(3, 3).requires_grad_(), fullgraph=False)


def test_without_fullgraph_there_are_second_derivatives():
    function = compiled(lambda x: (tq.QuaternionTensor(x) ** 3).components, fullgraph=False)
    assert torch.autograd.gradgradcheck(function, randn(2).components.requires_grad_())


@one_graph
@pytest.mark.parametrize("program", [hooked, Reversal.apply, lambda q: q.grad])
def test_what_one_graph_cannot_hold_is_named(program):
    with pytest.raises(RuntimeError, match=r"QuaternionTensor.* can't be part of a graph"):
        compiled(lambda q: program(q))(randn(3).requires_grad_())
