import numpy as np
import pytest
import torch

import torchquat as tq
from tests.reference import distance, phi
from tests.samples import photograph
from torchquat._cur.rank_search import FrobeniusError, RankSearch, decibels
from torchquat._selection.registry import METHODS


@pytest.mark.parametrize("core", ["projection", "cross"])
@pytest.mark.parametrize("optimism", [2, 200])
def test_a_prediction_that_is_too_good_still_meets_the_target(core, optimism):
    class Optimistic(FrobeniusError):
        def predict(self, residual, step):
            return super().predict(residual, step) + optimism

    A = tq.from_rgb(photograph(step=8)).double()
    a, choose = A.components[None], METHODS["maxvol"].with_options()
    rows, cols, is_met = RankSearch(a, choose, core, Optimistic(a, core, a.dtype)).reach(
        decibels(0.2), 64
    )
    found = tq.nn.CUR(cols.shape[1], core=core)(A, (rows[0], cols[0]))
    assert is_met and distance(phi(found), phi(A)) <= 0.2
    assert optimism > 2 or cols.shape[1] < 64


def hilbert(n, dtype):
    t = torch.arange(n, dtype=torch.float64)
    return tq.as_quaternion(1 / (t[:, None] + t + 1)).to(dtype)


@pytest.mark.parametrize("core", ["projection", "cross"])
def test_a_target_near_the_rounding_of_float32_is_met_at_a_low_rank(core):
    A = hilbert(200, torch.float32).requires_grad_()
    result = tq.cur(A, rtol=1e-6, core=core)
    assert len(result.cols) <= 12 and result.U.dtype == result.reconstruct().dtype == torch.float32
    assert distance(phi(result.reconstruct().double()), phi(A.double())) <= 1e-6
    assert torch.autograd.grad(result.reconstruct().norm(), A)[0].isfinite().all()


@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float32, 1e-9), (torch.float64, 1e-18)])
def test_a_target_below_rounding_raises(dtype, rtol):
    with pytest.raises(ValueError, match=f"can't be met in {dtype}"):
        tq.cur(hilbert(20, dtype), rtol=rtol)


@pytest.mark.parametrize("core", ["projection", "cross", "never formed"])
@pytest.mark.parametrize("rank", [14, 20, 60])
@pytest.mark.parametrize(("dtype", "most"), [(torch.float32, 3e-4), (torch.float64, 2e-8)])
def test_the_product_of_the_factors_keeps_half_of_the_digits(dtype, most, rank, core):
    left, right = tq.randn(2, 100, dtype=dtype).sgn()
    A = left[:, None] * hilbert(100, dtype) * right
    if core == "never formed":
        result = tq.cross(lambda rows, cols: A[rows][:, cols], A.shape, rank)
    else:
        result = tq.cur(A, rank, core=core)
    assert distance(phi((result.C @ result.U @ result.R).double()), phi(A.double())) < most


def test_only_the_core_that_needs_it_is_damped():
    A = torch.stack((hilbert(30, torch.float64), tq.randn(30, 30, dtype=torch.float64)))
    result = tq.cur(A, 16)
    C, R = (np.linalg.pinv(phi(x[1])) for x in (result.C, result.R))
    assert distance(phi(result.U[1]), C @ phi(A[1]) @ R) < 1e-13
