"""Closed-form gradients and direct calls, beside the general ways that they stand in for."""

import contextlib

import mpmath
import pytest
import torch
import torch.nn.functional as F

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
CALLS = [
    *(lambda q, d=d, f=f: f(q, d) for d in DIMS for f in (torch.sum, torch.mean, torch.cumsum)),
    *(
        lambda q, d=d, f=f: f(q, d)
        for d in DIMS
        for f in (torch.squeeze, torch.unsqueeze, torch.unbind)
    ),
    *(
        lambda q, d=d, f=f: f(q, 0, d)
        for d in DIMS
        for f in (torch.flatten, torch.movedim, torch.transpose)
    ),
    *(
        lambda q, d=d, f=f: f(q, 2, dim=d)
        for d in DIMS
        for f in (torch.chunk, torch.split, torch.diff)
    ),
    *(lambda q, d=d: q.index_add(d, torch.tensor([0]), q.narrow(d, 0, 1)) for d in DIMS),
    *(lambda q, d=d: torch.fft.fftshift(q, d) for d in (None, -1, (0, 1), 3)),
    *(
        lambda q, s=s, f=f: f(q, s)
        for s in ((-1,), (2, -1), (4,), ())
        for f in (torch.reshape, torch.Tensor.view)
    ),
    *(
        lambda q, f=f: f((q, q))
        for f in (torch.hstack, torch.vstack, torch.dstack, torch.column_stack)
    ),
    *(lambda q, pad=pad: F.pad(q, pad) for pad in ((1, 2), (0, 1, 1, -1), (1,) * 6, (1,))),
    *(torch.sum, torch.flatten, torch.ravel, torch.t, torch.flipud, torch.fliplr),
    lambda q: q.sum((0, -1), keepdim=True),
    lambda q: q.sum(()),
    lambda q: q.sum(0, dtype=torch.float64),
    lambda q: q.permute(-1, 0),
    lambda q: q.expand(2, -1, -1),
    lambda q: q.expand(-1),
    lambda q: q.unflatten(-1, (1, -1)),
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
        # Beside the cut the formula divides a sine's rounding by 1e-9.
        assert torch.allclose(found, expected, rtol=1e-6 if exponent_is_learned else 1e-12)


@pytest.mark.parametrize("exponent", [torch.rand(1000), randn(1000, seed=1).float()])
def test_a_power_keeps_only_its_operands(exponent):
    q, kept = randn(1000).float().requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: kept.append(t.nbytes) or t, lambda t: t
    ):
        q ** exponent.detach().requires_grad_()
    assert sum(kept) <= q.nbytes + exponent.nbytes
