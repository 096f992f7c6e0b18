import numpy as np
import pytest
import torch

import torchquat as tq
from tests.reference import adjoint, distance, phi
from tests.samples import DEVICES, randn


def low_rank(m, n, rank, smallest=1.0, **options):
    values = torch.logspace(0, np.log10(smallest), rank).to(options.get("device"))
    return (randn(m, rank, **options) * values) @ randn(rank, n, **options)


def error(result, A):
    return distance(phi(result.reconstruct()), phi(A))


@pytest.mark.parametrize("device", DEVICES)
def test_a_low_rank_matrix_is_recovered_and_the_rest_is_never_read(device):
    A, known = low_rank(200, 160, 5, device=device), torch.rand(200, 160) < 0.4
    damaged = A.clone()
    damaged.components[~known] = torch.nan
    result = tq.complete(damaged, known, 5)
    assert result.converged and result.residual <= 1e-10 and error(result, A) < 1e-9
    assert np.allclose(result.S.cpu(), np.linalg.svd(phi(A), compute_uv=False)[:10:2])
    for factor in (phi(result.U), adjoint(phi(result.Vh))):
        assert distance(adjoint(factor) @ factor, np.eye(10)) < 1e-13


@pytest.mark.parametrize(
    ("rank", "asked", "smallest", "share"),
    [(4, 4, 1e-6, 0.5), (2, 6, 1, 0.5), (2, 2, 1, 0.25), (3, 40, 1, 1)],
    ids=["ill-conditioned", "rank too high", "few known", "all known"],
)
def test_hard_recoveries(rank, asked, smallest, share):
    A = low_rank(40, 50, rank, smallest)
    result = tq.complete(A, torch.rand(40, 50) < share, asked)
    assert result.converged and error(result, A) < 1e-8


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_float32_at_any_scale(scale):
    A = low_rank(30, 24, 2, dtype=torch.float32) * scale
    result = tq.complete(A, torch.rand(30, 24) < 0.6, 2)
    assert result.converged and result.S.dtype == torch.float32 and error(result, A) < 1e-4


def blocks(links=0):
    known = torch.block_diag(torch.ones(15, 12), torch.ones(15, 12)).bool()
    known[range(links), range(12, 12 + links)] = True
    return known


def test_entries_that_nothing_links_are_refused():
    A, known = low_rank(30, 24, 2), torch.rand(30, 24) < 0.7
    with pytest.raises(ValueError, match="row 3 has no known entry"):
        tq.complete(A, known & (torch.arange(30) != 3)[:, None], 2)
    with pytest.raises(ValueError, match="column 0 has no known entry"):
        tq.complete(A.expand(2, -1, -1), torch.stack((known, known & (torch.arange(24) > 0))), 2)
    with pytest.raises(ValueError, match="links row 0 to row 15"):
        tq.complete(A, blocks(), 2)


def with_one_entry_in_a_row():
    known = torch.rand(30, 24) < 0.7
    known[1] = torch.arange(24) == 5
    return known


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "mask",
    [
        with_one_entry_in_a_row,
        lambda: blocks(1),
        lambda: blocks(3),
        lambda: (torch.arange(30)[:, None] - torch.arange(24)) % 24 < 3,
    ],
    ids=["a short row", "one link", "three links", "too few in all"],
)
def test_a_fit_that_the_known_entries_leave_free_has_not_converged(mask, dtype):
    assert not tq.complete(low_rank(30, 24, 2, dtype=dtype), mask(), 2, max_iter=100).converged


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_few_entries_are_enough_for_the_rank_that_the_matrix_has(dtype):
    A = low_rank(30, 24, 1, dtype=dtype)
    result = tq.complete(A, with_one_entry_in_a_row(), 1)
    assert result.converged and error(result, A) < 1e-3


def test_a_column_that_is_known_only_in_zero_rows_is_free():
    A, known = low_rank(30, 24, 2), torch.rand(30, 24) < 0.8
    A[:5], known[:, 0] = 0, torch.arange(30) < 5
    assert not tq.complete(A, known, 2).converged


def test_noise_gives_a_stationary_fit_and_a_spent_budget_says_so():
    A, known = low_rank(30, 24, 2) + 0.1 * randn(30, 24), torch.rand(30, 24) < 0.6
    for max_iter, converged in ((0, False), (3, False), (500, True)):
        result = tq.complete(A, known, 2, max_iter=max_iter)
        misfit, size = phi((A - result.reconstruct()) * known), np.linalg.norm(phi(A * known))
        assert result.residual.item() == pytest.approx(np.linalg.norm(misfit) / size)
        slopes = misfit @ adjoint(phi(result.Vh)), adjoint(phi(result.U)) @ misfit
        assert result.converged == converged == (max(map(np.linalg.norm, slopes)) <= 1e-10 * size)
        assert converged or result.iterations == max_iter


def test_the_items_of_a_batch_are_on_their_own():
    A = torch.stack(
        [low_rank(12, 10, 1), 0 * randn(12, 10), 0 * randn(12, 10), low_rank(12, 10, 2)]
    )
    known = torch.rand(4, 12, 10) < 0.8
    result = tq.complete(A.reshape(2, 2, 12, 10), known.view(2, 2, 12, 10), 2)
    assert result.converged.tolist() == [[True, True], [True, True]]
    fits = result.reconstruct().reshape(4, 12, 10)
    assert (fits[1:3] == 0).all() and torch.allclose(fits[::3], A[::3])
    assert result.iterations[0, 0] == tq.complete(A[0], known[0], 2).iterations
    assert tq.complete(A[:0], known[0], 2).reconstruct().shape == (0, 12, 10)


def test_errors():
    A, known = randn(6, 5), torch.ones(6, 5, dtype=torch.bool)
    for arguments, kind, message in (
        ((A, known.float(), 2), TypeError, "known must be boolean"),
        ((A, known.numpy(), 2), TypeError, "known must be a boolean tensor"),
        ((A, known.T, 2), ValueError, r"known must have shape \(6, 5\)"),
        ((A, known[:1], 2), ValueError, r"known must have shape \(6, 5\)"),
        ((A, known, 6), ValueError, "rank must be from 1 to 5"),
        ((A * torch.inf, known, 2), ValueError, "among its known entries"),
        ((A.real, known, 2), TypeError, "A must be a QuaternionTensor"),
    ):
        with pytest.raises(kind, match=message):
            tq.complete(*arguments)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("kind", ["row", "column", "both", "graded"])
def test_large_rows_and_columns_do_not_hide_the_others(dtype, kind):
    A, rows, columns = low_rank(60, 50, 3, dtype=dtype), torch.ones(60, 1), torch.ones(50)
    rows[7], columns[9] = (1 if kind == other else 2e4 for other in ("column", "row"))
    sizes = torch.logspace(0, 8, 60)[:, None] if kind == "graded" else rows * columns
    result = tq.complete(A * sizes, torch.rand(60, 50) < 0.5, 3)
    found = phi(result.reconstruct() / sizes)
    assert result.converged and distance(found, phi(A)) < (1e-4 if dtype == torch.float32 else 1e-8)
