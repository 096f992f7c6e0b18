"""Forward mode, and what ``torch.func`` says to a quaternion argument."""

import pytest
import torch
from torch import func, linalg
from torch.autograd import forward_ad

import torchquat as tq
from tests.samples import randn

B = randn(4, 4, seed=1)


def sparse_product(A):
    rows, columns = torch.tensor([[0, 1, 3, 3], [2, 1, 0, 3]])
    return tq.SparseMatrix(torch.stack((rows, columns)), A[0], (4, 4)) @ A


FUNCTIONS = {
    "matmul": lambda A: A @ B @ A.mH,
    "einsum": lambda A: torch.einsum("ij,jk,kl", A, B, A),
    "inv": linalg.inv,
    "solve": lambda A: linalg.solve(A, A @ A + B, left=False),
    "triangular": lambda A: linalg.solve_triangular(A, A + B, upper=True),
    "cholesky": lambda A: torch.cholesky_solve(B, linalg.cholesky(A @ A.mH + tq.eye(4))),
    "lu": lambda A: linalg.lu_solve(*linalg.lu_factor(A), B),
    "lstsq": lambda A: linalg.lstsq(A[:, :2], B).solution,
    "pinv": lambda A: linalg.pinv(A[:3]),
    "qr": lambda A: linalg.qr(A).Q,
    "projection": lambda A: tq.nn.CUR(2)(A[None], ([0, 2], [1, 3])),
    "cross": lambda A: tq.nn.CUR(2, core="cross")(A[None], ([0, 2], [1, 3])),
    "layer": tq.nn.CUR(2),
}
every_function = pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)


def on_components(function):
    return lambda x: function(tq.QuaternionTensor(x)).components


@pytest.mark.parametrize(
    "function", [*FUNCTIONS.values(), sparse_product], ids=[*FUNCTIONS, "sparse"]
)
def test_a_dual_quaternion_carries_the_slope(function):
    A, along, step = randn(4, 4), randn(4, 4), 1e-6
    with forward_ad.dual_level():
        value, slope = forward_ad.unpack_dual(function(forward_ad.make_dual(A, along)))
        assert forward_ad.unpack_dual(A).tangent is None
    expected = (function(A + step * along) - function(A - step * along)) / (2 * step)
    assert torch.allclose(value, function(A)) and torch.allclose(slope, expected, atol=1e-6)


@every_function
def test_hessians_agree_in_every_order_of_the_modes(function):
    x, directions = randn(4, 4).components, torch.randn(4, 4, 4, 2, dtype=torch.float64)

    def loss(t):
        return on_components(function)(x + directions @ t).sin().sum()

    zero = torch.zeros(2, dtype=torch.float64)
    expected = func.jacrev(func.jacrev(loss))(zero)
    for outer, inner in (func.jacfwd, func.jacrev), (func.jacrev, func.jacfwd), [func.jacfwd] * 2:
        torch.testing.assert_close(outer(inner(loss))(zero), expected)


def test_the_layer_has_forward_mode_on_images():
    images = torch.rand(2, 3, 6, 5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(tq.nn.CUR(3), images, fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize(
    "transform",
    [
        func.grad,
        func.vmap,
        func.jacrev,
        func.jacfwd,
        lambda f: func.vmap(f, in_dims=-1),
        lambda f: lambda q: func.vjp(f, q),
        lambda f: lambda q: func.jvp(f, (q,), (q,)),
    ],
)
@pytest.mark.parametrize("function", [lambda q: (q * q).real.sum(), lambda q: (q + q).sum()])
def test_a_transform_asks_for_the_components(transform, function):
    with pytest.raises(RuntimeError, match=r"torch\.func.*pass its \.components"):
        transform(function)(randn(3))


def test_a_transform_may_use_quaternions_that_it_does_not_transform():
    x = randn(3, 4).components
    found = func.vmap(lambda x, A: (A @ tq.QuaternionTensor(x)).components, (0, None))(x, B)
    assert torch.allclose(tq.QuaternionTensor(found), (B @ tq.QuaternionTensor(x).mT).mT)
