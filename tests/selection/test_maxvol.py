"""MaxVol and Greedy MaxVol against the paper's statements and its literal pseudocode."""

import numpy as np
import pytest
import torch

import torchquat as tq
from tests import reference
from tests.reference import (
    array,
    column_coefficients,
    distance,
    moduli,
    phi,
    quaternions,
    row_coefficients,
)
from tests.samples import (
    DEVICES,
    DTYPES,
    HARD_MATRICES,
    data_files,
    photograph,
    randn,
    with_singular_values,
)

FILLED = {name: a for name, a in HARD_MATRICES.items() if a.size}


def largest_coefficient(A, picked):
    a, rank = array(A), int(picked.rank)
    rows, cols = picked.rows[:rank].tolist(), picked.cols[:rank].tolist()
    return max(
        moduli(side(a, rows, cols)).max() for side in (row_coefficients, column_coefficients)
    )


def assert_distinct(indices, size):
    assert indices.dtype == torch.int64
    assert len(set(indices.tolist())) == len(indices) and 0 <= indices.min() <= indices.max() < size


@pytest.mark.parametrize("seed", range(3))
def test_each_swap_multiplies_the_volume_by_the_largest_coefficient(seed):
    torch.manual_seed(seed)
    A, rows = randn(60, 5), list(range(5))
    final = tq.maxvol(A, rows=rows, eps=0)
    assert final.swaps >= 3
    for budget in range(1, int(final.swaps) + 1):
        largest = moduli(row_coefficients(array(A), rows, range(5))).max()
        step = tq.maxvol(A, rows=range(5), eps=0, max_swaps=budget)
        assert reference.volume(A[step.rows]) / reference.volume(A[rows]) == pytest.approx(largest)
        assert step.swaps == budget and step.converged == (budget == final.swaps)
        rows = step.rows.tolist()


@pytest.mark.parametrize("inverse", ["phi", "newton_schulz"])
@pytest.mark.parametrize("eps", [0.0, 0.05, 0.3])
@pytest.mark.parametrize("device", DEVICES)
def test_greedy_maxvol_picks_what_algorithm_1_picks(inverse, eps, device):
    A, start = randn(6, 40, 30, device=device), ([3, 1, 4, 15, 9, 2], [2, 7, 1, 8, 28, 18])
    picked = tq.greedy_maxvol(A, 6, eps=eps, init=start, inverse=inverse)
    for item, a in enumerate(array(A)):
        found = picked.rows[item].tolist(), picked.cols[item].tolist(), picked.swaps[item]
        assert found == reference.algorithm_1(a, *start, eps)
    assert picked.converged.all() and picked.rows.device == A.device


def test_the_norm_start_is_the_longest_rows_and_columns():
    A = tq.from_rgb(photograph(step=8)).double()
    squares = (array(A) ** 2).sum(-1)
    start = [np.argsort(-squares.sum(axis))[:8].tolist() for axis in (1, 0)]
    picked = tq.greedy_maxvol(A, 8, init="norm")
    assert (picked.rows.tolist(), picked.cols.tolist(), picked.swaps) == reference.algorithm_1(
        array(A), *start, 0.05
    )
    assert torch.equal(picked.core, A[picked.rows][:, picked.cols])


def test_a_shortlist_raises_the_volume_at_each_swap_and_the_literal_order_stays_reachable():
    A, rows = randn(20_000, 8), list(range(8))
    reference.swap_phase(lambda: moduli(row_coefficients(array(A), rows, range(8))), rows, 0.05)
    assert tq.maxvol(A, rows=range(8), literal=True).rows.tolist() == rows
    fast = tq.maxvol(A, rows=range(8))
    assert fast.converged and moduli(row_coefficients(array(A), fast.rows, range(8))).max() <= 1.05
    steps = [tq.maxvol(A, rows=range(8), max_swaps=n).rows for n in range(int(fast.swaps) + 1)]
    assert np.diff([np.log(reference.volume(A[step])) for step in steps]).min() > np.log(1.05)


@pytest.mark.parametrize("literal", [False, True])
def test_blocked_pivots_and_shortlists_end_in_a_dominant_core(literal):
    A = tq.from_rgb(
        torch.cat(
            [
                photograph(name, 2)[:, :150]
                for name in (
                    "astronaut",
                    "coffee",
                    "chelsea",
                    "rocket",
                    "retina",
                    "hubble_deep_field",
                )
            ],
            2,
        )
    ).double()
    picked = tq.greedy_maxvol(A, 80, literal=literal)
    assert picked.converged and picked.rank == 80 and picked.swaps > 0
    assert largest_coefficient(A, picked) <= 1.05


@pytest.mark.parametrize("name", FILLED)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("device", DEVICES)
def test_promises_hold_on_hard_matrices(name, dtype, device):
    A, eps = quaternions(FILLED[name], dtype, device), torch.finfo(dtype).eps
    A = A if A.shape[0] >= A.shape[1] else A.mH
    m, k = A.shape
    for start in (None, range(k)):
        picked = tq.maxvol(A, rows=start)
        assert_distinct(picked.rows, m)
        assert picked.converged and abs(picked.coefficients).max() <= 1.05 + 100 * eps
        assert torch.equal(picked.coefficients[picked.rows], tq.eye(k, dtype=dtype, device=device))
        assert distance(phi(picked.coefficients) @ phi(A[picked.rows]), phi(A)) < 100 * eps
    units = abs(A).amax(0)
    values = reference.singular_values(A / units.masked_fill(units == 0, 1))
    assert (values > 300 * eps * values[0]).sum() <= picked.rank <= (values > eps * values[0]).sum()
    for init in ("qr", "norm"):
        core = tq.greedy_maxvol(A, (k + 1) // 2, init=init)
        assert_distinct(core.rows, m)
        assert_distinct(core.cols, k)
        assert core.converged and (core.rank == 0 or largest_coefficient(A, core) <= 1.051)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("rank", [12, 70])
def test_a_spectrum_that_falls_through_the_rounding_floor_converges(dtype, rank):
    x = torch.linspace(0, 1, 200, dtype=torch.float64)
    A = (0.2 * randn(6, 1, 1) * x[:, None] + 1 + x * (1 + 0.5j)).reciprocal().to(dtype)
    picked = tq.greedy_maxvol(A, rank)
    assert picked.converged.all() and (picked.rank < rank).all() and picked.swaps.max() < 40


@pytest.mark.parametrize("swaps", [None, 64])
def test_updates_stay_right_where_the_square_of_the_condition_exceeds_float32(swaps):
    A = quaternions(with_singular_values(np.logspace(0, -9, 24), 90, 70), torch.float32)
    indices = tq.select(A, 11, swaps=swaps)  # which no last check sets right
    picked = tq.greedy_maxvol(A.double(), 11, init=(indices.rows, indices.cols), max_sweeps=0)
    assert np.linalg.cond(phi(picked.core)) > 1e4 and largest_coefficient(A, picked) < 1.06


def test_blocked_pivots_find_a_low_rank():
    A = randn(200, 40, dtype=torch.float32) @ randn(40, 150, dtype=torch.float32)
    picked = tq.greedy_maxvol(A, 100)
    assert picked.rank == 40 and picked.converged and largest_coefficient(A, picked) <= 1.051


def test_a_few_rows_among_many_zeros_are_found():
    A = tq.zeros(20_000, 5)
    A[[5, 4101, 8197, 12_293, 19_999]] = tq.eye(5)  # the first four share their place in a chunk
    assert sorted(tq.maxvol(A).rows.tolist()) == [5, 4101, 8197, 12_293, 19_999]


def test_a_budget_that_runs_out_is_reported():
    A = randn(50, 40)
    start = range(6), range(6)
    stopped = tq.greedy_maxvol(A, 6, init=start, max_sweeps=0)
    assert not stopped.converged and stopped.rows.tolist() == list(range(6))


def test_the_perturbation_bound_holds_for_an_inexact_inverse():
    A = randn(30, 20)
    picked = tq.greedy_maxvol(A, 5)
    U = tq.linalg.newton_schulz_pinv(picked.core, max_iter=5).pinv
    eta = np.linalg.norm(phi(U) - np.linalg.inv(phi(picked.core)), 2)
    error = moduli(
        phi(A[:, picked.cols] @ U) - row_coefficients(array(A), picked.rows, picked.cols)
    )
    row_norms = np.linalg.norm(array(A[:, picked.cols]), axis=(1, 2))
    assert eta > 1e-3 and (error <= row_norms[:, None] * eta).all()
    assert np.linalg.norm(error) <= np.linalg.norm(row_norms) * eta


def test_coefficients_are_differentiable():
    x = randn(2, 9, 3).components.requires_grad_()
    for selector in (tq.maxvol, tq.rect_maxvol):
        assert torch.autograd.gradcheck(
            lambda x, f=selector: f(tq.QuaternionTensor(x)).coefficients.components,
            x,
            fast_mode=True,
        )


def test_both_inverses_pick_the_same_on_the_kodak_images():
    for path in data_files("kodak", "*.png"):
        A = tq.from_rgb(tq.io.read_image(path)).double()
        by_phi, by_iteration = (
            tq.greedy_maxvol(A, 50, inverse=i) for i in ("phi", "newton_schulz")
        )
        assert torch.equal(by_phi.rows, by_iteration.rows) and torch.equal(
            by_phi.cols, by_iteration.cols
        )
