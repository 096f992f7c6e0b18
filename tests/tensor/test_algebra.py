import operator

import numpy as np
import pytest
import torch

import torchquat as tq
from tests.reference import array, hamilton, quaternions
from tests.samples import DEVICES, randn

BINARY = [operator.add, operator.sub, operator.mul, operator.truediv]


def peer_library():
    return pytest.importorskip("quaternion")


def as_peer(A):
    return peer_library().as_quat_array(array(A))


def assert_matches(ours, peer):
    np.testing.assert_allclose(
        array(ours), peer_library().as_float_array(peer), rtol=1e-11, atol=1e-12
    )


@pytest.mark.parametrize("seed", range(10))
def test_the_laws_of_a_skew_field(seed):
    torch.manual_seed(seed)
    p, q, r = randn(3, 1), randn(4), randn()
    np.testing.assert_allclose(array(p * q), hamilton(array(p), array(q)))
    assert not torch.allclose(p * q, q * p)
    assert torch.allclose((p * q) * r, p * (q * r))
    assert torch.allclose(p * (q + r), p * q + p * r)
    assert torch.allclose((p * q).conj(), q.conj() * p.conj())
    assert torch.allclose(abs(p * q), abs(p) * abs(q))
    assert torch.allclose(p / q * q, p.expand(3, 4))


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("op", BINARY)
def test_arithmetic_matches_numpy_quaternion(op, device):
    p, q = randn(3, 1, device=device), randn(4, device=device)
    assert_matches(op(p, q), op(as_peer(p), as_peer(q)))


@pytest.mark.parametrize("op", BINARY)
@pytest.mark.parametrize(
    "plain",
    [
        2,
        -1.5,
        1 + 2j,
        np.float64(3),
        torch.tensor(2.0),
        torch.tensor([1, 2, 3, 4]),
        torch.tensor([1j, 2, 3 - 1j, 4]).conj(),
    ],
)
def test_plain_operands_on_either_side(op, plain):
    q = randn(2, 4)
    z = np.asarray(plain.resolve_conj() if torch.is_tensor(plain) else plain, dtype=complex)
    peer = peer_library().as_quat_array(np.stack((z.real, z.imag, 0 * z.real, 0 * z.real), -1))
    assert_matches(op(q, plain), op(as_peer(q), peer))
    assert_matches(op(plain, q), op(peer, as_peer(q)))


@pytest.mark.parametrize("name", ["add", "sub", "mul", "div"])
def test_in_place_forms_write_through(name):
    p, q = randn(3, 2), randn(2)
    expected, storage = getattr(torch, name)(p, q), p.components
    assert getattr(p, f"{name}_")(q) is p
    assert torch.equal(storage, expected.components)
    with pytest.raises(RuntimeError, match="in place"):
        getattr(q, f"{name}_")(p)
    with pytest.raises(RuntimeError, match="plain tensor"):
        getattr(torch.ones(2), f"{name}_")(q)


def test_augmented_assignment_and_its_gradient():
    def update(x, y):
        p = tq.QuaternionTensor(x).clone()
        p *= tq.QuaternionTensor(y)
        p *= p
        p /= 1 + 1j
        p[0] += p[1]
        return p.components

    inputs = [torch.randn(2, 4, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    assert torch.autograd.gradcheck(update, inputs)


def test_dtypes_promote_as_torch_does():
    q = randn(3, dtype=torch.float32)
    assert (q * torch.tensor(2.0, dtype=torch.float64)).dtype == torch.float32
    assert (q * randn()).dtype == torch.float32
    assert (q + torch.ones(3, dtype=torch.float64)).dtype == torch.float64
    assert (q * torch.ones(3, dtype=torch.int64)).dtype == torch.float32


FUNCTIONS = {
    "exp": (torch.exp, np.exp),
    "log": (torch.log, np.log),
    "sqrt": (torch.sqrt, np.sqrt),
    "reciprocal": (torch.reciprocal, np.reciprocal),
    "cube": (lambda q: q**3, lambda q: q * q * q),
    "inverse_square": (lambda q: q**-2, lambda q: 1 / (q * q)),
    "real_power": (lambda q: q**0.7, lambda q: q**0.7),
    "real_base": (lambda q: 2**q, lambda q: np.exp(q * np.log(2))),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_match_numpy_quaternion_and_complex(name):
    ours, peer = FUNCTIONS[name]
    q = randn(20)
    assert_matches(ours(q), peer(as_peer(q)))
    z = torch.tensor([-2, 3, 1j, -1 - 1j, -1 + 1e-30j], dtype=torch.complex128)
    assert torch.allclose(ours(tq.zeros(5, dtype=torch.float64) + z), ours(z))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_have_right_gradients_on_the_real_axis_too(name):
    x = torch.tensor([[0.5, -1, 2, 0.3], [2.0, 0, 0, 0]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda x: FUNCTIONS[name][0](tq.QuaternionTensor(x)).components, x
    )


def test_values_at_zero():
    zero = tq.zeros((), requires_grad=True)
    assert zero.exp() == 1 and zero.sqrt() == 0 and zero**0 == 1 and zero**2.5 == 0
    assert zero.sgn() == 0 and zero.log().real == -torch.inf
    abs(zero).backward()
    assert zero.grad == 0


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_modulus_and_reciprocal_survive_extreme_scales(scale):
    q = quaternions([[0, 3 * scale, 0, 4 * scale]], torch.float32)
    assert abs(q).item() == pytest.approx(5 * scale, rel=1e-6, abs=0)
    assert torch.allclose(q * q.reciprocal(), torch.ones(1), atol=1e-6)


def test_comparisons_are_of_whole_quaternions():
    p, q = quaternions([[1, 2, 3, 4], [1, 0, 0, 0]]), quaternions([[1, 2, 3, 5], [1, 0, 0, 0]])
    assert (p == q).tolist() == (p == 1).tolist() == [False, True]
    assert (p != q).tolist() == [True, False]
    assert not torch.equal(p, q) and torch.equal(p, p.clone())
    assert torch.allclose(p + 1e-7j, p) and not torch.allclose(p, q)
    assert torch.isnan(quaternions([[0, 0, np.nan, 0], [0, 0, 0, 0]])).tolist() == [True, False]
    assert (p == None) is False  # noqa: E711


@pytest.mark.parametrize("name", ["add", "sub", "mul", "truediv", "pow", "matmul"])
def test_an_operand_of_another_type_gets_its_turn(name):
    other = type("Other", (), {f"__r{name}__": lambda self, left: left})()
    A = randn(2, 2)
    assert getattr(operator, name)(A, other) is A
    assert getattr(operator, f"i{name}")(A, other) is A
