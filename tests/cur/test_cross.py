import pytest
import torch

import torchquat as tq
from tests.reference import distance, phi
from tests.samples import randn


class Counted:
    def __init__(self, entries):
        self.entries, self.read = entries, 0

    def __call__(self, rows, cols):
        self.read += len(rows) * len(cols)
        return self.entries(rows, cols)


def test_a_smooth_kernel_is_matched_from_a_few_rows_and_columns():
    n, rank = 20_000, 16
    t = torch.linspace(0, 1, n, dtype=torch.float64)
    x = tq.QuaternionTensor(torch.stack((2 + t, t.sin(), t * t, 0 * t), -1))
    y = tq.QuaternionTensor(torch.stack((t, 0 * t, t.cos(), t), -1))
    fetch = Counted(lambda rows, cols: (x[rows, None] + y[cols]).reciprocal())
    result = tq.cross(fetch, (n, n), rank)
    assert result.converged and fetch.read <= (2 * result.sweeps + 1) * n * rank
    rows, cols = torch.randint(n, (2, 100))
    assert distance(phi(result.reconstruct(rows=rows, cols=cols)), phi(fetch(rows, cols))) < 1e-12


@pytest.mark.parametrize("true_rank", [0, 3, 6])
@pytest.mark.parametrize("max_sweeps", [1, 10])
def test_low_rank_is_recovered(true_rank, max_sweeps):
    A = randn(50, true_rank) @ randn(true_rank, 70) * 1e30
    result = tq.cross(lambda rows, cols: A[rows][:, cols], A.shape, 6, max_sweeps=max_sweeps)
    assert torch.equal(result.C, A[:, result.cols]) and torch.equal(result.R, A[result.rows])
    assert distance(phi(result.C @ result.U @ result.R), phi(A)) < 1e-13
    assert max_sweeps == 1 or result.converged == (true_rank > 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_narrow_bump_is_found_or_the_search_says_that_it_failed(dtype):
    verdicts = []
    for centre in torch.linspace(0.07, 0.97, 10):  # 0.37 among them
        for width in (0.01, 0.0005):
            g = torch.exp(-(((torch.linspace(0, 1, 400, dtype=dtype) - centre) / width) ** 2))
            A = (randn(400).sgn().to(dtype) * g)[:, None] * (randn(400).sgn().to(dtype) * g)
            result = tq.cross(lambda rows, cols, A=A: A[rows][:, cols], A.shape, 4)
            is_found = distance(phi(result.reconstruct()), phi(A)) < 100 * torch.finfo(dtype).eps
            assert is_found or not result.converged
            verdicts.append(bool(result.converged))
    assert all(verdicts[::2]) and not all(verdicts)


def test_a_converged_core_is_dominant():
    A = randn(60, 50)
    result = tq.cross(lambda rows, cols: A[rows][:, cols], (60, 50), 5)
    assert result.converged and tq.greedy_maxvol(A, 5, init=(result.rows, result.cols)).swaps == 0


def test_a_wrong_fetch_is_named():
    with pytest.raises(ValueError, match=r"fetch.*\(9, 2\), not \(2, 9\)"):
        tq.cross(lambda rows, cols: tq.zeros(len(cols), len(rows)), (9, 9), 2)
    with pytest.raises(TypeError, match=r"fetch\(rows, cols\) must be a QuaternionTensor"):
        tq.cross(lambda rows, cols: torch.zeros(len(rows), len(cols)), (9, 9), 2)
