import numpy as np
import pytest
import torch

import torchquat as tq
from tests.reference import algorithm_2, array, distance, moduli, phi, quaternions, row_coefficients
from tests.samples import DEVICES, DTYPES, HARD_MATRICES, randn


def longest_unselected(coefficients, rows):
    return np.delete(np.linalg.norm(moduli(coefficients), axis=1), rows).max(initial=0)


@pytest.mark.parametrize("tau", [0.5, 1.0, 2.0])
@pytest.mark.parametrize("start", [[0, 1, 2, 3], [9, 8, 7, 6, 5, 4]])
@pytest.mark.parametrize("device", DEVICES)
def test_it_picks_what_algorithm_2_picks(tau, start, device):
    A, cols = randn(4, 80, 9, device=device), [7, 0, 2, 5]
    picked = tq.rect_maxvol(A, tau=tau, rows=start, cols=cols)
    assert picked.converged.all() and picked.rows.shape[1] == picked.count.max()
    for a, rows, count, coefficients in zip(
        array(A), picked.rows.tolist(), picked.count, picked.coefficients, strict=True
    ):
        assert rows[:count] == algorithm_2(a, start, cols, tau, 80)
        assert set(rows[count:]) <= {-1} and (coefficients[:, count:] == 0).all()
        assert (
            distance(phi(coefficients[:, :count]), row_coefficients(a, rows[:count], cols)) < 1e-12
        )


def test_a_shortlist_keeps_the_literal_order():
    A = randn(20_000, 3)
    start = tq.maxvol(A).rows.tolist()
    rows = tq.rect_maxvol(A, tau=0.45).rows.tolist()
    assert len(rows) > 10 and rows == algorithm_2(array(A), start, range(3), 0.45, 20_000)


@pytest.mark.parametrize("name", [name for name, a in HARD_MATRICES.items() if a.size])
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_promises_hold_on_hard_matrices(name, dtype):
    A, eps = quaternions(HARD_MATRICES[name], dtype), torch.finfo(dtype).eps
    A = torch.cat((A, randn(2 * A.shape[1], A.shape[0], dtype=dtype) @ A, A))
    for start in (None, [0]):
        picked = tq.rect_maxvol(A, rows=start)
        rows = picked.rows.tolist()
        assert picked.converged and len(set(rows)) == picked.count >= A.shape[1] and min(rows) >= 0
        assert longest_unselected(phi(picked.coefficients), rows) <= 1 + 100 * eps
        assert distance(phi(picked.coefficients) @ phi(A[rows]), phi(A)) < 100 * eps


def test_at_low_rank_the_coefficients_are_those_of_the_pseudoinverse():
    A = randn(50, 3) @ randn(3, 6)
    picked = tq.rect_maxvol(A, tau=0.6)
    assert picked.rank == 3
    assert (
        distance(phi(picked.coefficients), phi(A) @ np.linalg.pinv(phi(A[picked.rows]), 1e-10))
        < 1e-12
    )


def test_limits_on_the_number_of_rows():
    A = randn(100, 5)
    cut = tq.rect_maxvol(A, tau=0.1, max_rows=7)
    assert cut.count == 7 and not cut.converged
    assert tq.rect_maxvol(A, tau=10, min_rows=30).count == 30
    assert tq.rect_maxvol(A, tau=0).count == 100
    assert tq.rect_maxvol(tq.zeros(9, 2), min_rows=4).rows.tolist() == [0, 1, 2, 3]


def test_a_poor_start_is_kept_and_completed():
    A = randn(60, 4, dtype=torch.float32)
    A[1], A[2:4] = A[0], A[2:4] * 1e-3
    picked = tq.rect_maxvol(A, rows=[0, 1, 2, 3])
    assert picked.rows[:4].tolist() == [0, 1, 2, 3] and picked.converged
    assert longest_unselected(row_coefficients(array(A), picked.rows, range(4)), picked.rows) <= 1
    with pytest.raises(ValueError, match="raise max_rows"):
        tq.rect_maxvol(A, rows=[0, 1, 2, 3], max_rows=4)
