import numpy as np
import torch

import torchquat as tq
from tests.backend_choice import every_native_path, on_both, using
from tests.backends.cases import assert_near, draws, every_dtype
from tests.hard import assert_interpolates
from tests.reference import array, column_coefficients, distance, moduli, phi, row_coefficients
from tests.samples import photograph, randn


@every_native_path
@every_dtype
def test_promises_hold_at_any_shape_rank_and_scale(path, dtype):
    eps = torch.finfo(dtype).eps
    for draw in draws(30):
        k, m = sorted((draw.size(), draw.size()))
        rank = draw.choice([None, 0, 1, k // 2])
        A = draw.matrix(m, k, dtype=dtype, rank=rank, scale=draw.scale())
        rank, size = k if rank is None else rank, draw.randint(1, k)
        with using(path):
            square = tq.maxvol(A, rows=draw.choice([None, draw.sample(range(m), k)]))
            tall, core = tq.rect_maxvol(A, tau=0.8), tq.greedy_maxvol(A, size)
        for picked in (square, tall):
            assert picked.converged and picked.rank == rank
            assert len(set(picked.rows.tolist())) == len(picked.rows) >= k
            assert distance(phi(picked.coefficients) @ phi(A[picked.rows]), phi(A)) < 100 * eps
        assert abs(square.coefficients).max() <= 1.05 + 100 * eps
        others = np.delete(moduli(phi(tall.coefficients)), tall.rows, 0)
        assert np.linalg.norm(others, axis=1).max(initial=0) <= 0.8 + 100 * eps
        assert core.converged and core.rank == min(rank, size)
        for side in (row_coefficients, column_coefficients) if rank else ():
            assert (
                moduli(side(array(A), core.rows.tolist()[:rank], core.cols.tolist()[:rank])).max()
                <= 1.05 + 100 * eps
            )


@every_native_path
def test_from_the_same_start_the_back_ends_pick_the_same(path):
    for draw in draws(12):
        k = draw.choice([1, 3, 8, 17])
        m, n = draw.size(k), draw.size(k)
        A = draw.matrix(*draw.batch(), m, n, dtype=torch.float64)
        rows, cols = draw.sample(range(m), k), draw.sample(range(n), k)
        for select in (
            lambda: tq.maxvol(A[..., :k], rows=rows),
            lambda: tq.rect_maxvol(A, rows=rows, cols=cols, tau=0.7),
        ):
            found, expected = on_both(path, select)
            assert torch.equal(found.rows, expected.rows)
            assert_near(found.coefficients, expected.coefficients, 1e3)
        found, expected = on_both(path, lambda: tq.greedy_maxvol(A, k, init=(rows, cols)))
        assert torch.equal(found.core, expected.core) and torch.equal(found.swaps, expected.swaps)


@every_native_path
def test_the_methods_pick_the_same_in_a_photograph(path):
    A = tq.from_rgb(photograph("coffee", 8)).double()
    for options in (
        {},
        {"swaps": 3},
        {"method": "residual"},
        {"method": "residual", "rounds": 0},
        {"method": "sketch"},
    ):
        found, expected = on_both(path, lambda: tq.select(A, 11, **options))
        assert torch.equal(found.rows, expected.rows) and torch.equal(found.cols, expected.cols)


@every_native_path
def test_shortlists_end_in_dominant_rows_and_columns(path):
    A = randn(6000, 30) * torch.rand(6000, 1) ** 4
    with using(path):
        square, tall = tq.maxvol(A, rows=range(30)), tq.rect_maxvol(A, tau=0.6)
        core = tq.greedy_maxvol(A.mH, 25, init=(range(25), range(25)))
    assert square.swaps > 25 and tall.count > 62 and core.swaps > 20
    for picked in (square, tall):
        assert picked.converged
        assert (
            distance(phi(picked.coefficients), row_coefficients(array(A), picked.rows, range(30)))
            < 1e-13
        )
    assert abs(square.coefficients).max() <= 1.05
    assert (
        core.converged
        and moduli(column_coefficients(array(A.mH), core.rows, core.cols)).max() <= 1.05
    )


def test_many_given_rows_still_give_the_matrix_back():
    A = randn(2000, 300, dtype=torch.float32)
    with using("native"):
        assert_interpolates(tq.maxvol(A, rows=torch.arange(300)), A)
