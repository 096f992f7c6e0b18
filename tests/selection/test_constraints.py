"""Units, candidates, weights and noise, against NumPy on Φ."""

import dataclasses
import itertools

import numpy as np
import pytest
import torch
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import PolynomialFeatures

import torchquat as tq
from tests.backend_choice import every_backend, using
from tests.processes import one_process_group
from tests.reference import array, distance, phi, unphi
from tests.samples import DEVICES, DTYPES, randn

both = pytest.mark.parametrize("select", [tq.maxvol, tq.rect_maxvol])
every_dtype = pytest.mark.parametrize("dtype", DTYPES, ids=str)


def expected(a, rows, weights=None, noise=0):
    """Φ of the coefficients, and the moduli that the bounds refer to."""
    w = np.ones(len(a)) if weights is None else np.asarray(weights, float)
    k, x = a.shape[1], a * w[:, None, None]
    stack = np.concatenate((x[rows], noise * np.eye(k)[..., None] * [1, 0, 0, 0]))
    scales = np.abs(np.concatenate((x, stack))).max((0, 2), keepdims=True) + 1e-300
    stacked = unphi(phi(x / scales) @ np.linalg.pinv(phi(stack / scales), 1e-12))
    ratios = (w[rows] / w[:, None])[..., None]
    return phi(stacked[:, : len(rows)] * ratios), np.linalg.norm(stacked, axis=-1)


def assert_kept_promises(picked, A, limit, weights=None, noise=0, roundings=2000):
    rows = [row for row in picked.rows.tolist() if row >= 0]
    coefficients, sizes = expected(array(A), rows, weights, noise)
    allowed = roundings * torch.finfo(A.dtype).eps
    assert len(set(rows)) == len(rows)
    if picked.coefficients is not None and rows:
        assert distance(phi(picked.coefficients[:, : len(rows)]), coefficients) < allowed
    is_rect = isinstance(picked, tq.RectMaxVolResult)
    bound = (
        np.delete(np.linalg.norm(sizes, axis=1), rows).max(initial=0) if is_rect else sizes.max()
    )
    assert picked.bound.item() == pytest.approx(bound, rel=allowed)
    assert picked.converged == (bound <= limit * (1 + allowed))


def item(result, at):
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    return type(result)(**{k: None if v is None else v[at] for k, v in fields.items()})


@both
@pytest.mark.parametrize("degree", [1, 2])
def test_a_real_table_in_float32(select, degree):
    table = load_breast_cancer().data
    table = table if degree == 1 else PolynomialFeatures(2).fit_transform(table[:, [0, 3, 4, 9]])
    A = tq.as_quaternion(table).float()
    picked = select(A)
    assert picked.converged and picked.rank == A.shape[1]
    assert_kept_promises(picked, A, 1.05 if select is tq.maxvol else 1, roundings=1e5)


@both
@every_dtype
@pytest.mark.parametrize("rank", [3, 6])
@pytest.mark.parametrize("m", [90, 100_000])
def test_the_units_of_the_columns_change_nothing(select, dtype, rank, m):
    A = (randn(m, rank) @ randn(rank, 6)).to(dtype)
    span = 50 if dtype == torch.float32 else 340  # 200 decades
    units = torch.linspace(-span, span, 6, dtype=dtype).round().exp2()
    picked, scaled = select(A), select(A * units)
    assert picked.rank == scaled.rank == rank and torch.equal(picked.rows, scaled.rows)
    assert scaled.converged and torch.equal(picked.coefficients, scaled.coefficients)


@pytest.mark.parametrize("name", ["maxvol", "rect_maxvol"])
def test_the_distributed_selectors_ignore_units_and_give_the_bound(name):
    A = randn(80, 5) * torch.logspace(-100, 100, 5, dtype=torch.float64)
    with one_process_group():
        picked = getattr(tq.distributed, name)(A)
    assert picked.rank == 5
    assert_kept_promises(picked, A, 1.05 if name == "maxvol" else 1)


@every_dtype
@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("m", [60, 6000])
def test_every_combination_in_a_batch(dtype, device, m):
    A = randn(2, m, 4, dtype=dtype, device=device)
    masks = [None, torch.rand(2, m, device=device) < 0.4]
    all_weights = [None, 10 ** torch.rand(2, m, dtype=torch.float64, device=device) / 3]
    for candidates, weights, keeps in itertools.product(masks, all_weights, (True, False)):
        shared = {"candidates": candidates, "weights": weights, "coefficients": keeps}
        runs = [(tq.maxvol, more) for more in ({}, {"rows": [5, 1, 2, 3]}, {"max_swaps": 0})]
        for noise, start, most in itertools.product((None, 0.3), (None, [7, 2]), (None, 6)):
            runs.append((tq.rect_maxvol, {"noise": noise, "rows": start, "max_rows": most}))
        for select, options in runs:
            picked, noise = select(A, **shared, **options), options.get("noise") or 0
            assert (picked.coefficients is not None) == keeps and (picked.rank == 4).all()
            required = options["rows"] or [] if select is tq.rect_maxvol else []
            for at in range(2):
                one, own = item(picked, at), None if weights is None else weights[at].cpu()
                assert_kept_promises(one, A[at], 1.05 if select is tq.maxvol else 1, own, noise)
                rows = one.rows[one.rows >= 0]
                assert rows[: len(required)].tolist() == required
                assert len(rows) <= (options.get("max_rows") or m)
                assert candidates is None or candidates[at, rows[len(required) :]].all()
                if (
                    candidates is None
                    and not options.get("max_rows")
                    and "max_swaps" not in options
                ):
                    assert one.converged


def test_candidates_serve_the_forbidden_rows_if_they_can():
    A, allowed = randn(400, 3), torch.arange(400) >= 5
    A[:5] *= 3
    served = tq.rect_maxvol(A, candidates=allowed)
    assert served.converged and tq.rect_maxvol(A[5:]).count < served.count < 100
    assert_kept_promises(served, A, 1)
    A[:5] *= 1000
    hopeless = tq.rect_maxvol(A, candidates=allowed)
    assert not hopeless.converged and hopeless.count < 12
    assert_kept_promises(hopeless, A, 1)


@both
def test_spare_slots_of_a_low_rank_go_to_candidates(select):
    A, allowed = randn(30, 2) @ randn(2, 5), torch.arange(30) % 4 == 3
    picked = select(A, candidates=allowed)
    assert picked.rank == 2 and allowed[picked.rows].all() and len(picked.rows.unique()) >= 5
    assert torch.allclose(picked.coefficients @ A[picked.rows], A)
    assert select(0 * A, candidates=allowed).rows.tolist() == [3, 7, 11, 15, 19]


@every_dtype
@pytest.mark.parametrize("noise", [1e-5, 0.1, 1e3])
@pytest.mark.parametrize("shape", [(40, 6), (3, 6)])
def test_noise_lets_fewer_rows_do(dtype, noise, shape):
    A = randn(*shape, dtype=dtype) * torch.logspace(0, -3, 6, dtype=dtype)
    for most in (2, None):
        picked = tq.rect_maxvol(A, noise=noise, max_rows=most)
        assert picked.rank == min(shape) and picked.coefficients.shape == (len(A), picked.count)
        assert_kept_promises(picked, A, 1, noise=noise, roundings=1e5)
    assert picked.converged and (picked.count == 0) == (noise > 1)


def test_with_noise_and_weights_the_coefficients_are_the_documented_ones():
    A, weights = randn(30, 5), 1 + torch.rand(30, dtype=torch.float64)
    picked = tq.rect_maxvol(A, noise=0.7, weights=weights, max_rows=3)
    s = phi((A * weights[:, None])[picked.rows])
    formula = phi(A) @ s.conj().T @ np.linalg.inv(s @ s.conj().T + 0.49 * np.eye(6))
    assert distance(phi(picked.coefficients / weights[picked.rows]), formula) < 1e-13


@pytest.mark.parametrize("noise", [None, 0.4])
def test_the_coefficients_have_derivatives_in_the_matrix_and_the_weights(noise):
    def coefficients(x, weights):
        A, allowed = tq.QuaternionTensor(x), torch.arange(9) > 0
        options = {"weights": weights, "candidates": allowed, "noise": noise, "min_rows": 3}
        return tq.rect_maxvol(A, **options).coefficients.components

    leaves = randn(9, 2).components, 1 + torch.rand(9, dtype=torch.float64)
    assert torch.autograd.gradcheck(
        coefficients, [x.requires_grad_() for x in leaves], fast_mode=True
    )


@both
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"candidates": torch.arange(8) < 2}, ValueError, "allows 2 rows, but 3 are needed"),
        ({"candidates": torch.arange(8) < 4}, ValueError, "candidates don't span"),
        ({"candidates": [0, 1, 2, 3, 4, 5, 6, 7]}, TypeError, "boolean mask"),
        ({"candidates": [True] * 7}, ValueError, "an entry for each row"),
        *(
            ({"weights": [1] * 7 + [bad]}, ValueError, "positive and finite")
            for bad in (0, -1, np.inf, np.nan)
        ),
        ({"weights": np.ma.masked_less(np.arange(1.0, 9), 2)}, ValueError, "masked"),
        ({"rows": np.ma.masked_less([0, 4, 5], 1)}, ValueError, "masked"),
        ({"weights": [1] * 4 + [1e-30] * 4}, ValueError, "weighted rows don't span"),
        ({"weights": [1] * 7 + [1e-200]}, ValueError, "no weight may be below"),
        ({"weights": [True] * 8}, TypeError, "as candidates"),
        ({"weights": tq.randn(8)}, TypeError, "must be real"),
    ],
)
def test_bad_constraints_are_named(select, options, error, message):
    A = randn(8, 3)
    A[:4] = A[0].clone()
    with pytest.raises(error, match=message):
        select(A, **options)


@both
def test_nan_in_a_forbidden_row_is_refused(select):
    A = randn(8, 3)
    A[0, 0] = torch.inf
    with pytest.raises(ValueError, match="NaN or Inf"):
        select(A, candidates=torch.arange(8) > 0)


def test_rows_come_in_any_usual_form():
    A = randn(3, 50, 3) * torch.rand(3, 50, 1) ** torch.tensor([0, 1, 9])[:, None, None]
    order = np.arange(3)[::-1]
    assert tq.rect_maxvol(A[0], rows=order).rows[:3].tolist() == [2, 1, 0]
    assert tq.maxvol(A[0], rows=order, max_swaps=0).rows.tolist() == [2, 1, 0]
    for select, empty in itertools.product((tq.maxvol, tq.rect_maxvol), ([], np.array([], int))):
        assert torch.equal(select(A, rows=empty).rows, select(A).rows)
    for options in ({}, {"candidates": torch.arange(50) > 0}):
        first = tq.rect_maxvol(A, tau=0.7, **options)
        assert (first.rows < 0).any()
        assert torch.equal(tq.rect_maxvol(A, tau=0.7, rows=first.rows, **options).rows, first.rows)
    for wrong in ([0, -1], [[0, -1, 2]] * 3):
        with pytest.raises(ValueError, match="holds -1"):
            tq.rect_maxvol(A, rows=wrong)


def rebuilds(picked, A):
    return abs(picked.coefficients @ A[picked.rows] - A).max() < 1e-3 * abs(A).max()


@every_backend
@pytest.mark.parametrize("select", [tq.maxvol, tq.rect_maxvol])
def test_costs_are_taken_on_matrices_whose_rank_is_blurred(select, backend):
    t, centres = (torch.linspace(0, 1, n, dtype=torch.float64) for n in (500, 30))
    for width in range(1, 31, 2):
        A = tq.as_quaternion(torch.exp(-width * (t[:, None] - centres) ** 2)).float()
        with using(backend):
            assert rebuilds(select(A, weights=1 / torch.linspace(1, 5, 500)), A)


@pytest.mark.parametrize("select", [tq.maxvol, tq.rect_maxvol])
@pytest.mark.parametrize("faint", [1e-3, 1e-7, 1e-15])
@pytest.mark.parametrize("keeps", [True, False])
def test_faint_candidates_must_span_the_loud_rows(select, faint, keeps):
    spans = tq.randn(2, 3, 8)
    loud, allowed = tq.randn(50, 3) @ spans[0], torch.arange(250) >= 50
    inside, outside = (torch.cat((loud, faint * tq.randn(200, 3) @ span)) for span in spans)
    with pytest.raises(ValueError, match="candidates don't span"):
        select(outside, candidates=allowed, coefficients=keeps)
    assert rebuilds(select(inside, candidates=allowed), inside)


@every_backend
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("k", "rank"), [(2, 1), (3, 1), (8, 3)])
def test_the_rounding_of_a_long_sum_is_no_rank(k, rank, dtype, backend):
    A = tq.randn(20_000, rank, dtype=dtype) @ tq.randn(rank, k, dtype=dtype)
    with using(backend):
        assert tq.maxvol(A).rank == tq.rect_maxvol(A).rank == rank
