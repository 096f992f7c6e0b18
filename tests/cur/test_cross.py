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
    probe = 1.1 * n * rank
    assert result.converged and fetch.read <= (2 * result.sweeps + 1) * n * rank + probe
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


def cross_of(A, rank, **options):
    return tq.cross(lambda rows, cols: A[rows][:, cols], A.shape, rank, **options)


def masked(rank, share):
    A = randn(300, rank) @ randn(rank, 400)
    return A * (torch.rand(300, 1) < share) * (torch.rand(400) < share)


def narrow_gaussian():
    t = torch.linspace(0, 1, 300, dtype=torch.float64)
    kernel = torch.exp(-(((t[:, None] - t) / 0.03) ** 2))
    return randn(300).sgn()[:, None] * kernel * randn(300).sgn()


HIDDEN = {
    "a zero border": (lambda: torch.block_diag(0 * randn(1, 1), randn(2, 2)), 2),
    "half of the lines are zero": (lambda: masked(4, 0.5), 4),
    "most lines are zero": (lambda: masked(4, 0.1), 4),
    "a small block": (
        lambda: torch.block_diag(randn(600, 2) @ randn(2, 600), randn(6, 1) * randn(6)),
        3,
    ),
    "a thin matrix": (lambda: torch.block_diag(randn(3000, 1) * randn(3), randn(30, 1)), 2),
    "many blocks": (lambda: torch.block_diag(*(randn(20, 1) * randn(25) for _ in range(8))), 8),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(("make", "rank"), HIDDEN.values(), ids=HIDDEN)
def test_rank_that_shares_no_line_with_the_first_cross_is_found(make, rank, dtype):
    for _ in range(4):
        A = make().to(dtype)
        result = cross_of(A, rank)
        assert result.converged
        assert distance(phi(result.reconstruct()), phi(A)) < 100 * torch.finfo(dtype).eps


@pytest.mark.parametrize("max_sweeps", [1, 2, 3])
def test_a_search_that_is_cut_short_is_right_or_says_so(max_sweeps):
    for make, rank in HIDDEN.values():
        A = make()
        result = cross_of(A, rank, max_sweeps=max_sweeps)
        assert torch.equal(result.C, A[:, result.cols]) and torch.equal(result.R, A[result.rows])
        assert not result.converged or distance(phi(result.reconstruct()), phi(A)) < 1e-13


@pytest.mark.parametrize("rank", [20, 40, 60])
def test_a_narrow_kernel_is_matched_nearly_as_well_as_by_its_svd(rank):
    A = narrow_gaussian()
    result, values = cross_of(A, rank), torch.linalg.svdvals(tq.to_complex(A))
    best = values[2 * rank :].norm() / values.norm()
    assert distance(phi(result.reconstruct()), phi(A)) < 5 * best


def test_a_converged_core_is_dominant():
    A = randn(60, 50)
    result = tq.cross(lambda rows, cols: A[rows][:, cols], (60, 50), 5)
    assert result.converged and tq.greedy_maxvol(A, 5, init=(result.rows, result.cols)).swaps == 0


def test_a_wrong_fetch_is_named():
    with pytest.raises(ValueError, match=r"fetch.*\(9, 2\), not \(2, 9\)"):
        tq.cross(lambda rows, cols: tq.zeros(len(cols), len(rows)), (9, 9), 2)
    with pytest.raises(TypeError, match=r"fetch\(rows, cols\) must be a QuaternionTensor"):
        tq.cross(lambda rows, cols: torch.zeros(len(rows), len(cols)), (9, 9), 2)
