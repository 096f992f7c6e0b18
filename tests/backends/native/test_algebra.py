import math

import mpmath
import numpy as np
import torch

import torchquat as tq
from tests.backend_choice import every_backend, every_native_path, on_both, using
from tests.backends.cases import assert_near, draws, every_dtype
from tests.reference import array, quaternions
from tests.samples import randn
from torchquat._kernels.algebra.gemm import gemm
from torchquat._kernels.algebra.scaling import finite_scale


@every_native_path
@every_dtype
def test_entrywise_functions_agree(path, dtype):
    for draw in draws(20):
        m, n = draw.size(0), draw.size(0)
        p = draw.matrix(*draw.batch(), m, n, dtype=dtype, scale=draw.scale())
        q = draw.matrix(*draw.choice([(m, n), (1, n), (m, 1), (1, 1)]), dtype=dtype)
        assert torch.equal(*on_both(path, lambda: p * q))
        for function in (lambda: p / q, lambda: q / p, lambda: abs(p), q.exp):
            assert_near(*on_both(path, function), 8)


@every_backend
@every_dtype
def test_exp_is_right_to_its_conditioning_at_every_size(backend, dtype):
    q = randn(300) * torch.logspace(-9, 7, 300, dtype=torch.float64)
    q.real = (
        torch.linspace(-1, 1, 300)[torch.randperm(300)] * 0.98 * math.log(torch.finfo(dtype).max)
    )
    q = q.to(dtype)
    with using(backend):
        found = array(q.exp())
    with mpmath.workdps(40):
        for value, (w, *vector) in zip(found, array(q), strict=True):
            angle = mpmath.norm(vector)
            unit = [mpmath.cos(angle), *(mpmath.sinc(angle) * x for x in vector)]
            error = mpmath.norm([x / mpmath.exp(w) - y for x, y in zip(value, unit, strict=True)])
            assert error < torch.finfo(dtype).eps * (4 + 2 * angle)


@every_backend
@every_dtype
def test_an_extreme_entry_is_right_and_leaves_its_neighbours_alone(backend, dtype):
    limits, plain = torch.finfo(dtype), randn(37, dtype=dtype)
    for size in (limits.tiny, limits.tiny**0.5, limits.max**0.5, limits.max / 8):
        q = plain.clone()
        q[20] = quaternions(np.array([0, 3, 0, 4]) * size, dtype)
        with using(backend):
            assert_near(abs(q)[20], torch.tensor(5 * size, dtype=dtype), 2)
            assert_near((q / q)[20], quaternions([1, 0, 0, 0], dtype), 4)
            for function in (abs, torch.exp, lambda x: plain / x):
                assert torch.equal(function(q)[:20], function(plain)[:20])


@every_native_path
@every_dtype
def test_products_agree(path, dtype):
    shapes = [[draw.size(0) for _ in range(3)] for draw in draws(45)] + [
        [161, 163, 165],
        [3, 200, 140],
    ] * 3
    for draw, (m, k, n), form in zip(draws(51), shapes, ["AB", "ABh", "AhB"] * 17, strict=True):
        batches = draw.choice([((), ()), ((2,), (2,)), ((2, 1), (1, 3)), ((0,), (1,))])
        a = draw.matrix(*batches[0], *((k, m) if form == "AhB" else (m, k)), dtype=dtype)
        b = draw.matrix(*batches[1], *((n, k) if form == "ABh" else (k, n)), dtype=dtype)
        assert_near(*on_both(path, lambda: gemm(a.components, b.components, form)), 16)


@every_native_path
@every_dtype
def test_scales_agree(path, dtype):
    for draw in draws(20):
        a = draw.matrix(
            5, draw.size(), 17 * draw.size(), dtype=dtype, scale=draw.scale()
        ).components
        a[0] = 0
        for item, bad in enumerate((torch.nan, torch.inf, -torch.inf), 1):
            a[item, draw.randrange(a.shape[1]), -1, 3] = bad
        found, expected = on_both(path, lambda: finite_scale(a))
        torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


def test_a_product_has_derivatives_of_every_kind():
    def multiply(p, q):
        return (tq.QuaternionTensor(p) * tq.QuaternionTensor(q)).components

    inputs = randn(3, 1).components.requires_grad_(), randn(2).components.requires_grad_()
    assert torch.autograd.gradcheck(
        multiply, inputs, check_forward_ad=True, check_batched_grad=True
    )
    assert torch.autograd.gradgradcheck(multiply, inputs, check_fwd_over_rev=True)
