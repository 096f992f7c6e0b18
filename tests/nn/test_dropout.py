import pytest
import torch

import torchquat as tq
from tests.nn.layouts import both_kinds, plain
from tests.samples import randn


@both_kinds
@pytest.mark.parametrize("p", [0.25, 0.9])
@pytest.mark.parametrize(
    ("shape", "dim", "axis"),
    [((80, 60), None, -1), ((6, 5, 10, 16), None, -3), ((6, 8, 100), 1, -2), ((6, 8, 100), -1, -1)],
)
def test_whole_quaternions_are_dropped_independently(call, p, shape, dim, axis):
    A = randn(*shape).requires_grad_()
    y = call(tq.nn.Dropout(p, dim=dim), A, axis).components
    kept = y[..., :1] != 0
    torch.testing.assert_close(y, A.components * kept / (1 - p))
    assert kept.double().mean().item() == pytest.approx(1 - p, abs=0.02)
    for along in range(len(shape)):
        agree = (kept == kept.roll(1, along)).double().mean().item()
        assert agree == pytest.approx(p**2 + (1 - p) ** 2, abs=0.03)
    y.sum().backward()
    torch.testing.assert_close(A.grad.components, kept.expand_as(y).double() / (1 - p))


@pytest.mark.parametrize("inplace", [False, True])
def test_a_seed_gives_both_kinds_the_mask_of_torchs_dropout(inplace):
    A = randn(2, 3, 4, 5).requires_grad_()
    torch.manual_seed(1)
    factors = torch.nn.functional.dropout(torch.ones(A.shape, dtype=A.dtype), 0.3)
    for form in (lambda q: q.clone(), lambda q: plain(q, -3)):
        torch.manual_seed(1)
        x = form(A)
        y = tq.nn.Dropout(0.3, inplace)(x)
        assert (y is x) == inplace and torch.allclose(y, form(A * factors))
        (gradient,) = torch.autograd.grad(y.real.sum(), A)
        torch.testing.assert_close(gradient.real, factors)


def test_eval_and_the_extreme_probabilities():
    for x in (tq.randn(3, 2), torch.randn(3, 8)):
        assert tq.nn.Dropout().eval()(x) is x and tq.nn.Dropout(0)(x) is x
        assert torch.equal(tq.nn.Dropout(1)(x), 0 * x)


@both_kinds
def test_a_component_that_is_not_finite_behaves_as_in_torch(call):
    values = torch.tensor([torch.inf, 1, torch.nan, 1e-40]).repeat(20, 1, 1)
    y = call(tq.nn.Dropout(), tq.QuaternionTensor(values), -1).components
    assert set(y[..., 1].flatten().tolist()) == {0, 2}
    torch.testing.assert_close(y, values * y[..., 1:2], equal_nan=True, atol=0, rtol=0)


@pytest.mark.parametrize("x", [tq.randn(0, 3), tq.randn(()), torch.ones(0, 8), torch.ones(2, 0)])
def test_degenerate_shapes(x):
    assert tq.nn.Dropout()(x).shape == x.shape


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: tq.nn.Dropout(1.5), ValueError, "between 0 and 1"),
        (lambda: tq.nn.Dropout(float("nan")), ValueError, "p must be finite"),
        (lambda: tq.nn.Dropout("half"), TypeError, "p must be a real number"),
        (lambda: tq.nn.Dropout(dim=1.0), TypeError, "dim must be an integer"),
        (lambda: tq.nn.Dropout().eval()(torch.ones(4, 4, 4)), ValueError, "give Dropout dim=1"),
        (lambda: tq.nn.Dropout()(torch.ones(4, 6)), ValueError, "multiple of 4 along axis 1"),
        (lambda: tq.nn.Dropout()(torch.ones(4, 4).long()), TypeError, r"not torch\.int64"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
