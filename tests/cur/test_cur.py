import numpy as np
import pytest
import torch

import torchquat as tq
from tests.reference import distance, phi, quaternions
from tests.samples import (
    DEVICES,
    DTYPES,
    HARD_MATRICES,
    awkward_images,
    data_files,
    photograph,
    randn,
)
from torchquat._selection.registry import METHODS

CORES = ["projection", "cross"]
BASELINES = {"grid", "random", "norm", "leverage", "tensor_cur"}
pinv = np.linalg.pinv


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("core", CORES)
@pytest.mark.parametrize("device", DEVICES)
def test_the_factors_are_their_definitions(method, core, device):
    A = randn(20, 15, device=device) * 1e-7
    result = tq.cur(A, 5, method=method, core=core)
    assert torch.equal(result.C, A[:, result.cols]) and torch.equal(result.R, A[result.rows])
    C, R = phi(result.C), phi(result.R)
    U = pinv(phi(result.C[result.rows])) if core == "cross" else pinv(C) @ phi(A) @ pinv(R)
    assert distance(phi(result.U), U) < 1e-12
    assert distance(phi(result.reconstruct()), C @ U @ R) < 1e-12
    assert torch.allclose(
        result.reconstruct(rows=[3, 1], cols=slice(2)), result.reconstruct()[[3, 1], :2], atol=0
    )


@pytest.mark.parametrize("method", [name for name in METHODS if name not in BASELINES])
@pytest.mark.parametrize("core", CORES)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_recovery_is_exact_at_or_above_the_rank(method, core, dtype):
    eps = torch.finfo(dtype).eps
    images = awkward_images()
    exact = ["black", "flat", "letterboxed", "duplicate_rows", "ramp", "one_pixel"]
    cases = [
        (
            tq.from_rgb(torch.stack([images[name] for name in exact])).to(dtype),
            24 if dtype == torch.float64 else 8,
        )
    ]
    cases.append((torch.stack([randn(30, r) @ randn(r, 25) for r in (1, 3, 6)]).to(dtype), 6))
    cases += [
        (quaternions(a[None], dtype), min(a.shape[:2])) for a in HARD_MATRICES.values() if a.size
    ]
    for A, rank in cases:
        result = tq.cur(A, rank, method=method, core=core)
        assert all(
            len(set(each)) == len(each) for each in (*result.rows.tolist(), *result.cols.tolist())
        )
        for found, expected in zip(phi(result.reconstruct()), phi(A), strict=True):
            assert distance(found, expected) < 200 * eps


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_stability_bounds(seed):
    torch.manual_seed(seed)
    A = randn(40, 5) @ randn(5, 30) + 0.1 * randn(40, 30)
    result = tq.cur(A, 5, core="cross")
    C = phi(result.C)
    error, best = (
        np.linalg.norm(phi(A) - M) for M in (phi(result.reconstruct()), C @ pinv(C) @ phi(A))
    )
    interpolation = np.linalg.norm(C @ pinv(phi(result.C[result.rows])), 2)
    assert best <= error <= (1 + interpolation) * best <= (1 + 1.05 * np.sqrt(40 * 5)) * best


@pytest.mark.parametrize("core", CORES)
def test_everything_is_differentiable_twice(core):
    def function(x):
        result = tq.cur(tq.QuaternionTensor(x), 3, core=core)
        return result.reconstruct().components, result.U.components, result.C.components

    x = randn(2, 7, 6).components.requires_grad_()
    assert torch.autograd.gradcheck(function, x, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, x, fast_mode=True)
    (expected,) = torch.autograd.grad(function(x)[0].sum(), x)
    torch.testing.assert_close(torch.func.grad(lambda x: function(x)[0].sum())(x), expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("core", CORES)
def test_a_target_is_met_and_one_rank_less_misses_it(method, core):
    A = tq.from_rgb(photograph(step=10)).double()
    result = tq.cur(A, rtol=0.15, method=method, core=core)
    assert distance(phi(result.reconstruct()), phi(A)) <= 0.15
    assert all(len(set(each.tolist())) == len(each) for each in (result.rows, result.cols))
    if method != "rect_maxvol":
        rank = len(result.cols) - 1
        if core == "cross":  # which selects afresh for each rank
            fewer = tq.cur(A, rank, method=method, core=core).reconstruct()
        else:
            fewer = tq.nn.CUR(rank)(A, (result.rows[:-1], result.cols[:-1]))
        assert distance(phi(fewer), phi(A)) > 0.15


def test_a_target_costs_few_ranks_more_than_knowing_the_rank():
    A = tq.from_rgb(photograph())
    rtol = tq.metrics.relative_frobenius(A, tq.cur(A, 40).reconstruct())
    assert len(tq.cur(A, rtol=rtol).cols) <= 44


def test_targets_in_a_batch_and_out_of_reach():
    A = torch.stack([randn(40, r) @ randn(r, 30) for r in (0, 2, 11)])
    assert tq.cur(A, rtol=1e-10).cols.shape == (3, 11)
    with pytest.raises(ValueError, match="at rank 5, the most allowed"):
        tq.cur(A, 5, rtol=1e-10)


@pytest.mark.parametrize("core", CORES)
def test_tensor_cur_is_a_real_cur_of_each_channel(core):
    image = photograph(step=16).double() / 255
    result = tq.tensor_cur(image, 5, core=core)
    for channel, found in zip(image.numpy(), result.image.numpy(), strict=True):
        C, R = channel[:, result.cols], channel[result.rows]
        U = pinv(C[result.rows]) if core == "cross" else pinv(C) @ channel @ pinv(R)
        assert distance(found, C @ U @ R) < 1e-10


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_quality_on_the_kodak_images(dtype):
    images = [
        tq.from_rgb(tq.io.read_image(path)).to(dtype) for path in data_files("kodak", "*.png")
    ]
    for core, least in (("cross", 18.6), ("projection", 22.9)):
        scores = [
            tq.metrics.psnr(A, tq.cur(A, 50, core=core).reconstruct(), clamp=True) for A in images
        ]
        assert np.mean(scores) >= least


def test_metrics_are_the_papers():
    A, B = randn(2, 5, 6), randn(2, 5, 6)
    for metric, order in (
        (tq.metrics.relative_frobenius, "fro"),
        (tq.metrics.relative_spectral, 2),
    ):
        norms = [np.linalg.norm(M, order, (1, 2)) for M in (phi(A) - phi(B), phi(A))]
        np.testing.assert_allclose(metric(A, B), norms[0] / norms[1])
        assert metric(0 * A, 0 * A).tolist() == [0, 0]
    mse = ((A.numpy() - B.numpy().clip(0, 1))[..., 1:] ** 2).mean((1, 2, 3))
    np.testing.assert_allclose(tq.metrics.psnr(A, tq.to_rgb(B), clamp=True), -10 * np.log10(mse))
    with pytest.raises(ValueError, match="one size"):
        tq.metrics.mse(A, B.mT)


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize(
    "function",
    [
        lambda A: tq.cur(A, 3).reconstruct(),
        lambda A: tq.cur(A, 3, core="cross", method="sketch").U,
        lambda A: tq.cur(A, rtol=0.5).reconstruct(),
        lambda A: tq.from_rgb(tq.tensor_cur(tq.to_rgb(A), 3).image),
        lambda A: tq.cross(lambda rows, cols: A[rows][:, cols], A.shape, 3).reconstruct(),
        lambda A: tq.maxvol(A).coefficients,
        lambda A: tq.rect_maxvol(A).coefficients,
        lambda A: tq.greedy_maxvol(A, 3).core,
    ],
)
def test_under_autocast_half_precision_is_widened(function, half):
    x = torch.randn(12, 7, 4).to(half).requires_grad_()
    expected = function(tq.QuaternionTensor(x.float())).components
    with torch.autocast("cpu", half):
        found = function(tq.QuaternionTensor(x)).components
    torch.testing.assert_close(found, expected, atol=0, rtol=0)
    if expected.requires_grad:
        ours, exact = (torch.autograd.grad(y.sum(), x)[0].float() for y in (found, expected))
        assert (ours - exact).norm() <= torch.finfo(half).eps * exact.norm()
    with pytest.raises(TypeError, match="float32 or float64"):
        function(tq.QuaternionTensor(x))
