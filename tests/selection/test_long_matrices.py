"""The search on a shortlist keeps every promise of the search on the whole matrix."""

from unittest import mock

import numpy as np
import pytest
import torch

import torchquat as tq
from tests.backend_choice import every_backend, using
from tests.hard import FAMILIES, assert_interpolates, lifted
from tests.reference import quaternions
from tests.samples import DTYPES, photograph, randn, with_singular_values
from tests.selection.test_constraints import assert_kept_promises, both
from torchquat._kernels.select import shortlist_search
from torchquat._selection.tall_input import TallMatrices

every_dtype = pytest.mark.parametrize("dtype", DTYPES, ids=str)
M = 3000


@pytest.fixture
def short_lists():
    """A few thousand rows then go the way of millions."""
    with (
        mock.patch.object(shortlist_search, "shortlist_length", lambda k: 4 * k),
        mock.patch.object(TallMatrices, "needs_shortlist", lambda *_: True),
    ):
        yield


def with_condition(decades, k=12):
    return randn(M, k) @ quaternions(with_singular_values(np.logspace(0, -decades, k), k, k))


def with_rare_direction(size):
    A = randn(M, 5) @ randn(5, 7)
    A[1234] = randn(7) * size
    return A


def with_rare_large_rows():
    A = with_condition(5)
    A[[77, 2900]] = randn(2, 12)
    return A


MATRICES = {
    "gaussian": lambda: randn(M, 9),
    "one column": lambda: randn(M, 1),
    "real": lambda: tq.as_quaternion(torch.randn(M, 8, dtype=torch.float64)),
    **{f"condition 1e{d}": lambda d=d: with_condition(d) for d in (2, 4, 6, 10, 14, 18)},
    "low rank": lambda: randn(M, 3) @ randn(3, 8),
    "zero": lambda: 0 * randn(M, 4),
    "zero column": lambda: randn(M, 4) * torch.tensor([1, 0, 1, 1]),
    "rare direction": lambda: with_rare_direction(1),
    "faint rare direction": lambda: with_rare_direction(1e-2),
    "rare large rows": with_rare_large_rows,
    "tiled": lambda: randn(30, 10).repeat(M // 30, 1),
    "repeated": lambda: randn(30, 10).repeat_interleave(M // 30, 0),
    "identities": lambda: tq.eye(6, dtype=torch.float64).repeat(M // 6, 1),
    "graded rows": lambda: randn(M, 6) * torch.logspace(0, -30, M, dtype=torch.float64)[:, None],
    "patches": lambda: (
        tq.from_rgb(photograph(step=8)).unfold(0, 4, 1).unfold(1, 4, 1).reshape(-1, 16)
    ),
    "kahan": lambda: randn(M, 30) @ lifted(FAMILIES["kahan"](30, 24), torch.float64, 0),
}


@every_backend
@every_dtype
@pytest.mark.parametrize("name", MATRICES)
def test_coefficients_are_bounded_and_give_the_matrix_back(name, dtype, backend, short_lists):
    A = MATRICES[name]().to(dtype)
    with using(backend):
        for select in (tq.maxvol, tq.rect_maxvol):
            for start in (None, range(A.shape[1])):
                assert_interpolates(picked := select(A, rows=start), A)
            bare = select(A, rows=start, coefficients=False)
            assert bare.converged and torch.equal(bare.rows, picked.rows)
            assert bare.bound.item() == pytest.approx(picked.bound.item(), rel=1e-4)


@both
@every_dtype
@pytest.mark.parametrize(
    ("name", "rank"), [("low rank", 3), ("zero", 0), ("faint rare direction", 6)]
)
def test_the_rank_is_that_of_all_rows(select, dtype, name, rank, short_lists):
    assert select(MATRICES[name]().to(dtype)).rank == rank


@pytest.mark.parametrize("literal", [False, True])
def test_budgets_and_starts(literal, short_lists):
    A = randn(M, 8)
    options = {"literal": literal, "coefficients": False}
    for budget in (0, 1, 3, None):
        picked = tq.maxvol(A, rows=range(8), max_swaps=budget, **options)
        assert picked.swaps == budget or (budget is None and picked.converged)
        assert_kept_promises(picked, A, 1.05)
    again = tq.maxvol(A, rows=picked.rows, **options)
    assert again.swaps == 0 and torch.equal(again.rows, picked.rows)
    if literal:
        assert torch.equal(picked.rows, tq.maxvol(A, rows=range(8), literal=True).rows)


@pytest.mark.parametrize(
    "options", [{"tau": 0, "max_rows": 30}, {"tau": 9, "min_rows": 200}, {"tau": 0.25}]
)
def test_a_selection_is_about_as_good_as_the_papers(options, request):
    A = randn(M, 5)
    literal = tq.rect_maxvol(A, **options)
    request.getfixturevalue("short_lists")
    picked = tq.rect_maxvol(A, **options)
    assert_kept_promises(picked, A, options["tau"])
    assert picked.count <= 1.2 * literal.count and picked.bound <= 1.1 * literal.bound


@every_backend
@both
def test_any_layout_gives_the_same(select, backend, short_lists):
    x = randn(M, 5).components
    with using(backend):
        expected = select(tq.QuaternionTensor(x))
        for strided in (x.permute(2, 1, 0).contiguous().permute(2, 1, 0), x.repeat(1, 2, 1)[:, :5]):
            picked = select(tq.QuaternionTensor(strided))
            assert torch.equal(picked.rows, expected.rows)
            assert torch.allclose(picked.coefficients, expected.coefficients)


@every_backend
@both
def test_a_mapped_file_is_never_copied(select, backend, tmp_path):
    np.save(tmp_path / "a.npy", randn(150_000, 8, dtype=torch.float32).numpy())
    A = tq.from_numpy(np.load(tmp_path / "a.npy", mmap_mode="c"))
    with using(backend), torch.profiler.profile(profile_memory=True) as profile:
        picked = select(A, coefficients=False)
    assert max(event.self_cpu_memory_usage for event in profile.events()) < A.nbytes / 6
    assert picked.converged
    assert_kept_promises(picked, A, 1.05 if select is tq.maxvol else 1)
