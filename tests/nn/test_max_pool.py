from fractions import Fraction

import numpy as np
import pytest
import torch

import torchquat as tq
from tests.nn.layouts import both_kinds, plain
from tests.reference import array
from tests.samples import randn

OPTIONS = [
    {"kernel_size": 2},
    {"kernel_size": 3, "stride": 2, "padding": 1},
    {"kernel_size": (2, 3), "stride": (3, 2), "ceil_mode": True},
    {"kernel_size": (3, 2), "stride": 1, "padding": (0, 1), "dilation": (2, 3)},
]
every_window = pytest.mark.parametrize("options", OPTIONS, ids=str)


def pooled(a, kernel_size, stride=None, padding=0, dilation=1, ceil_mode=False):
    """Window by window, with the squared moduli as exact fractions."""
    arguments = kernel_size, stride or kernel_size, padding, dilation
    shape = torch.max_pool2d(torch.zeros(a.shape[:-1]), *arguments, ceil_mode).shape
    kernel, stride, padding, dilation = (np.broadcast_to(each, 2) for each in arguments)
    result = np.zeros((*shape, 4))
    for place in np.ndindex(*shape):
        pixels = (stride * place[-2:] - padding + dilation * tap for tap in np.ndindex(*kernel))
        window = [a[*place[:-2], *at] for at in pixels if ((at >= 0) & (at < a.shape[-3:-1])).all()]
        result[place] = max(window, key=lambda q: sum(Fraction(c) ** 2 for c in q), default=0)
    return result


@both_kinds
@every_window
def test_the_largest_modulus_is_kept_and_the_first_of_equal_ones(call, options):
    layer = tq.nn.MaxPool2d(**options)
    with_ties = tq.QuaternionTensor(torch.randint(-2, 3, (2, 2, 6, 7, 4)).float())
    for A in (randn(2, 2, 6, 7), with_ties, with_ties[0].mT):
        np.testing.assert_array_equal(array(call(layer, A, -3)), pooled(array(A), **options))


@both_kinds
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_moduli_of_every_size_in_one_image(call, dtype):
    info = torch.finfo(dtype)
    powers = torch.linspace(np.log2(info.tiny) - 3, np.log2(info.max) - 1e-3, 60, dtype=float)
    sizes = (2**powers).repeat_interleave(2)[:, None]  # one for each row of windows
    a = ((2 * torch.rand(1, 120, 8, 4, dtype=float) - 1) * sizes[..., None]).to(dtype)
    a[0, :, 7] = a[0, :, 7].flip(0)  # the last windows hold very different sizes
    A = tq.QuaternionTensor(a)
    np.testing.assert_array_equal(array(call(tq.nn.MaxPool2d(2), A, -3)), pooled(array(A), 2))


@both_kinds
def test_nan_comes_before_inf_and_inf_before_the_rest(call):
    huge, inf, nan = [3e38] * 4, [1, -torch.inf, 2, 3], [4, torch.inf, torch.nan, 5]
    rows = torch.tensor([[[huge, inf, huge], [inf, nan, inf], [nan, huge, inf], [[0] * 4] * 3]])
    y = call(tq.nn.MaxPool2d((1, 3)), tq.QuaternionTensor(rows), -3).components[0, :, 0]
    torch.testing.assert_close(y, torch.tensor([inf, nan, nan, [0] * 4]), equal_nan=True)


@both_kinds
def test_a_window_that_holds_only_padding_gives_zero(call):
    A = randn(1, 2, 2, 2).requires_grad_()
    y = call(tq.nn.MaxPool2d(2, padding=1, dilation=3), A, -3)
    y.components.sum().backward()
    assert y.shape == (1, 2, 1, 1) and not y.components.any() and not A.grad.components.any()


@every_window
def test_positive_real_entries_get_torchs_values_indices_and_gradient(options):
    x = torch.rand(2, 3, 6, 7, requires_grad=True)
    expected, places = torch.nn.MaxPool2d(**options, return_indices=True)(x)
    found, indices = tq.nn.MaxPool2d(**options, return_indices=True)(tq.as_quaternion(x))
    torch.testing.assert_close((found.real, indices), (expected, places))
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), x) for y in (found.real, expected)))


def test_the_indices_of_a_plain_tensor_unpool_whole_quaternions():
    A = randn(2, 3, 4, 6)
    restored = torch.nn.MaxUnpool2d(2)(*tq.nn.MaxPool2d(2, return_indices=True)(plain(A, -3)))
    largest = torch.max_pool2d(abs(A), 2).repeat_interleave(2, -1).repeat_interleave(2, -2)
    assert torch.equal(restored, plain(A * (abs(A) == largest), -3))


def test_it_commutes_with_rotations():
    layer, A, p, q = tq.nn.MaxPool2d(2), randn(2, 3, 4, 4), randn(1).sgn(), randn(1).sgn()
    assert torch.allclose(layer(p * A * q), p * layer(A) * q)


def test_derivatives_and_vmap():
    layer, x = tq.nn.MaxPool2d(3, 1, 1), plain(randn(2, 2, 3, 4), -3).requires_grad_()
    assert torch.autograd.gradcheck(layer, x, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(layer, x, fast_mode=True)
    assert torch.equal(torch.vmap(layer)(x), layer(x))


@both_kinds
def test_an_empty_batch(call):
    assert call(tq.nn.MaxPool2d(2), randn(0, 3, 4, 6), -3).shape == (0, 3, 2, 3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: tq.nn.MaxPool2d(0), ValueError, "kernel_size must be at least 1"),
        (lambda: tq.nn.MaxPool2d(2, (1, 1, 1)), ValueError, "stride must be a number, or 2"),
        (lambda: tq.nn.MaxPool2d(3, padding=2), ValueError, "at most half of kernel_size"),
        (lambda: tq.nn.MaxPool2d(2)(torch.ones(1, 3, 4, 4)), ValueError, r"\(N, 4·C, H, W\)"),
        (lambda: tq.nn.MaxPool2d(2)(tq.randn(4, 4)), ValueError, r"\(N, C, H, W\)"),
        (lambda: tq.nn.MaxPool2d(2)(torch.ones(4, 2, 2).byte()), TypeError, r"not torch\.uint8"),
        (lambda: tq.nn.MaxPool2d(3)(tq.randn(1, 2, 2)), RuntimeError, "too small"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
