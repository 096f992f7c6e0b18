"""Closed-form gradients and direct calls, beside the general ways that they stand in for."""

import contextlib
import itertools
import math

import mpmath
import pytest
import torch

import torchquat as tq
from tests.backend_choice import every_backend, using
from tests.samples import DTYPES, randn

UNARY = {
    name: getattr(torch, name)
    for name in (
        *("exp", "exp2", "expm1", "log", "log2", "log1p", "sqrt", "rsqrt", "sigmoid", "sinc"),
        *("sin", "cos", "tan", "sinh", "cosh", "tanh", "reciprocal", "sgn", "abs"),
        *("asin", "acos", "atan", "asinh", "acosh", "atanh"),
    )
} | {"power": lambda q: q**1.7, "negative power": lambda q: q**-0.3, "over": lambda q: (2 + 1j) / q}


@pytest.fixture(autouse=True)
def on_the_backend(request):
    name = getattr(request.node, "callspec", None) and request.node.callspec.params.get("backend")
    with using(name) if name else contextlib.nullcontext():
        yield


def points(dtype):
    """Generic ones, and on and near the real axis, its branch cuts included."""
    x = torch.randn(6, 8, 4, dtype=torch.float64)
    x[..., 0] = torch.tensor([-3.2, -1.3, -0.6, -0.05, 0.02, 0.7, 1.1, 2.4])
    x[..., 1:] *= torch.tensor([1, 0.3, 1e-3, 1e-9, 1e-25, 0])[:, None, None]
    return tq.QuaternionTensor(x.to(dtype))


@every_backend
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("name", UNARY)
def test_a_closed_form_gradient_is_that_of_the_formula(name, dtype, backend):
    q = points(dtype).requires_grad_()
    weight = torch.randn_like(UNARY[name](q))
    (found,) = torch.autograd.grad(UNARY[name](q), q, weight)
    wide = q.detach().double().requires_grad_()
    (expected,) = torch.autograd.grad(UNARY[name](wide), wide, weight.double(), create_graph=True)
    size = 300 * abs(expected) + 4 * abs(weight)  # as in torch, 1 − tanh² cancels
    assert (abs(found - expected) <= torch.finfo(dtype).eps * size).all()


@pytest.mark.parametrize("name", UNARY)
def test_little_is_kept_for_the_backward_pass_and_both_ends_may_change(name):
    q, kept = randn(100).requires_grad_(), []
    (expected,) = torch.autograd.grad(UNARY[name](q).real.sum(), q)
    inner = q.clone()
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t) or t, lambda t: t):
        result = UNARY[name](inner)
    inner += 1
    result += 1
    assert q.nbytes <= sum(t.nbytes for t in kept) <= q.nbytes + 32
    assert torch.equal(torch.autograd.grad(result.real.sum(), q)[0], expected)


@every_backend
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize(
    ("function", "exact", "bound"),
    [
        (torch.log, mpmath.log, 4),
        (torch.sqrt, mpmath.sqrt, 4),
        (lambda q: q**0.25, lambda z: z**0.25, 40),
        (
            lambda q: (q / (1 + abs(q) / 8)).sigmoid(),
            lambda z: 1 / (1 + mpmath.exp(-z / (1 + abs(z) / 8))),
            200,
        ),
    ],
)
def test_values_in_every_direction_and_of_every_size(function, exact, bound, dtype, backend):
    angles = torch.linspace(1e-3, 3.14, 23, dtype=torch.float64)
    sizes = torch.tensor([1e-30, 1e-12, 0.5, 0.7071, 1, 1.00001, 1.42, 3, 1e12, 1e30]).double()
    z = torch.cat((torch.polar(sizes[:, None], angles).flatten(), 1 + 1e-5 * (1j * angles).exp()))
    q = tq.QuaternionTensor(tq.as_quaternion(z).components[:, [0, 2, 1, 3]].to(dtype))
    with mpmath.workdps(40):
        for (w, _, y, _), (a, b, c, d) in zip(q.tolist(), function(q).tolist(), strict=True):
            expected = exact(mpmath.mpc(w, y))
            assert abs(complex(a, c) - expected) <= bound * torch.finfo(dtype).eps * abs(expected)
            assert b == d == 0


@every_backend
def test_large_conjugates_keep_their_layout_and_have_every_derivative(backend):
    A = randn(70, 60).requires_grad_()
    for view in (A, A.mT, A[::2].expand(2, -1, -1)):
        expected = view.components * torch.tensor([1, -1, -1, -1])
        assert torch.equal(view.conj().components, expected)
        assert view.conj().components.stride() == expected.stride()
    (first,) = torch.autograd.grad((A.conj() ** 2).real.sum(), A, create_graph=True)
    assert torch.allclose(torch.autograd.grad(first, A, A.detach())[0], 2 * A.conj())


@every_backend
@pytest.mark.parametrize(
    "function",
    [
        *(torch.abs, torch.matrix_exp, torch.inverse, lambda A: torch.linalg.solve(A, A.mH)),
        *(lambda A: A.mT.conj(), lambda A: A @ A, lambda A: A / A.mT),
    ],
)
@pytest.mark.parametrize("shape", [(50, 50), (9, 3, 3)])
def test_a_result_may_be_changed_in_place(function, shape, backend):
    A = (randn(*shape) / 8).requires_grad_()
    (expected,) = torch.autograd.grad(function(A).real.sum(), A)
    assert torch.allclose(torch.autograd.grad(function(A).mul_(2).real.sum(), A)[0], 2 * expected)


DIMS = range(-5, 5)
# The rules of direct.py have test_ways_of_calling.py.
CALLS = [
    *(lambda q, d=d: q.index_add(d, torch.tensor([0]), q.narrow(d, 0, 1)) for d in DIMS),
    *(
        lambda q, f=f: f((q, q))
        for f in (torch.hstack, torch.vstack, torch.dstack, torch.column_stack)
    ),
    lambda q: q.sum(0, dtype=torch.float64),
    lambda q: q[1],
]


@pytest.mark.parametrize("shape", [(), (4,), (0, 2), (3, 4), (2, 1, 4)])
def test_a_direct_call_does_to_each_component_what_torch_does(shape):
    q = randn(*shape)
    for number, call in enumerate(CALLS):
        try:
            expected = [call(part.contiguous()) for part in q.components.unbind(-1)]
        except (RuntimeError, IndexError):
            with pytest.raises((RuntimeError, IndexError)):
                call(q)
            continue
        found = call(q)
        pairs = (
            [(found, expected)]
            if isinstance(found, torch.Tensor)
            else zip(found, zip(*expected, strict=True), strict=True)
        )
        for ours, parts in pairs:
            torch.testing.assert_close(
                ours.components, torch.stack(parts, -1), equal_nan=True, msg=str(number)
            )


POWER_BASES = [
    [0.0, 0, 0, 0],
    [2, 0, 0, 0],
    [-2, 0, 0, 0],
    [-2, 0, 1e-9, 0],
    [0.5, 1e-9, 0, 0],
    [0, 0, 0, 3],
    [-0.3, 1, -2, 0.5],
]


@pytest.mark.parametrize("exponent_is_learned", [False, True])
def test_the_gradients_of_a_tensor_of_exponents_are_those_of_the_formula(exponent_is_learned):
    q = tq.QuaternionTensor(torch.tensor(POWER_BASES, dtype=torch.float64)).requires_grad_()
    p = torch.tensor([0, 1, 2, 3, 0.5, 1.7], dtype=torch.float64)[:, None]
    leaves = [q, p.requires_grad_()] if exponent_is_learned else [q]
    weight = randn(6, 7, dtype=torch.float64)
    fast, slow = (
        torch.autograd.grad(q**p, leaves, weight, create_graph=again) for again in (False, True)
    )
    for found, expected in zip(fast, slow, strict=True):
        assert torch.allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("exponent", [torch.rand(1000), randn(1000, seed=1).float()])
def test_a_power_keeps_only_its_operands(exponent):
    q, kept = randn(1000).float().requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: kept.append(t.nbytes) or t, lambda t: t
    ):
        q ** exponent.detach().requires_grad_()
    assert sum(kept) <= q.nbytes + exponent.nbytes


def exact_gradient(function, point, weight):
    """For a point in the plane of 1 and j, from the complex function in high precision."""
    with mpmath.workdps(700):
        z = mpmath.mpc(point[0], point[2])
        slope = mpmath.diff(function, z, h=abs(z) * mpmath.mpf(10) ** -100).conjugate()
        inside, across = slope * complex(weight[0], weight[2]), function(z).imag / z.imag
        parts = inside.real, across * weight[1], inside.imag, across * weight[3]
        return torch.tensor([float(part) for part in parts], dtype=torch.float64)


def power_of(p, as_tensor):
    return lambda q: q ** (torch.tensor(p, dtype=q.dtype) if as_tensor else p), lambda z: z**p


@every_backend
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_gradients_where_the_value_is_tiny(dtype, backend):
    tiny, weight = torch.finfo(dtype).tiny, [0.3, -0.5, 0.7, 0.4]
    lengths = (2, 0.3, 1e-3, 1e-7, 1e-20, tiny / 1000)
    far_left = [[math.log(tiny) + above, 0, y, 0] for above in (2, 12) for y in lengths]
    cases = [
        (torch.exp, mpmath.exp, far_left),
        (torch.sigmoid, mpmath.sigmoid, far_left),
        (torch.log, mpmath.log, [[1e20, 0, tiny * 1e13, 0]]),
    ]
    for p, as_tensor in itertools.product((1.75, 4.5), (False, True)):
        # The value is tiny, or even too small to be stored, but the gradient isn't.
        sizes = (tiny * 1e4) ** (1 / p), max((tiny * 1e4) ** (1 / (p - 1)), tiny * 1e4)
        near_zero = [[w * size, 0, y * size, 0] for size in sizes for w, y in ((1, 1), (-1, 1e-3))]
        cases.append((*power_of(p, as_tensor), near_zero))
    for function, exact, points in cases:
        x = torch.tensor(points, dtype=dtype, requires_grad=True)
        seed = torch.tensor(weight, dtype=dtype).expand_as(x)
        (found,) = torch.autograd.grad(function(tq.QuaternionTensor(x)).components, x, seed)
        for point, ours in zip(x.tolist(), found.double(), strict=True):
            expected = exact_gradient(exact, point, weight)
            allowed = 2000 * torch.finfo(dtype).eps * expected.abs().max()
            assert (ours - expected).abs().max() <= allowed, (exact, point)


@pytest.mark.parametrize("p", [0.0, 1.0, 2.0, -3.0, 0.5])
@pytest.mark.parametrize("base", [[0.5, -1, 2, 0.3], [2, 0, 0, 0], [-2, 0, 0, 0]])
def test_the_slope_in_a_real_exponent_is_the_power_times_the_logarithm(base, p):
    x, p = (torch.tensor(value, dtype=torch.float64) for value in (base, p))

    def power(x, p):
        return (tq.QuaternionTensor(x) ** p).components

    def slope(x):
        return (tq.QuaternionTensor(x) ** p.item() * tq.QuaternionTensor(x).log()).components

    for inner, outer in itertools.product((torch.func.jacfwd, torch.func.jacrev), repeat=2):
        torch.testing.assert_close(inner(power, 1)(x, p), slope(x))
        if x[0] > 0:
            expected = torch.func.jacrev(slope)(x)
            torch.testing.assert_close(outer(inner(power, 1), 0)(x, p), expected)
            torch.testing.assert_close(outer(inner(power, 0), 1)(x, p), expected)
    torch.testing.assert_close(torch.autograd.functional.jacobian(power, (x, p))[1], slope(x))
