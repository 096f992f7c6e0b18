import numpy as np
import pytest
import torch

import torchquat as tq
from tests.reference import adjoint, distance, phi, quaternions
from tests.samples import DEVICES, randn, with_singular_values

METHODS = ["rect_maxvol", "maxvol", "random", "norm"]


def ill_conditioned(count, m, n, condition=1e6):
    """Orthonormal factors from the polar decomposition of Gaussian Φs."""
    factors = [np.linalg.svd(phi(randn(count, side, n)), full_matrices=False) for side in (m, n)]
    left, right = (u @ vh for u, _, vh in factors)
    values = np.tile(np.logspace(0, -np.log10(condition), n), 2)
    return tq.from_complex(torch.from_numpy((left * values) @ right))


@pytest.mark.parametrize("method", METHODS)
def test_the_papers_bounds(method):
    A = ill_conditioned(3, 150, 10)
    result = tq.preconditioner(A, method=method, tau=1.2)
    for a, t, rows in zip(A, result.matrix, result.rows, strict=True):
        rows = rows[rows >= 0]
        values, selected = np.linalg.svd(phi(a) @ phi(t), compute_uv=False), phi(a[rows]) @ phi(t)
        assert values.min() >= 1 - 1e-8
        assert (
            distance(selected if method == "maxvol" else adjoint(selected) @ selected, np.eye(20))
            < 1e-8
        )
        if method == "rect_maxvol":
            assert values.max() / values.min() <= np.sqrt(10 + (150 - len(rows)) * 1.2**2)


def test_the_papers_large_case():
    A = ill_conditioned(15, 600, 40)
    assert np.median(np.linalg.cond(phi(A) @ phi(tq.preconditioner(A).matrix))) <= 3.638
    b = A @ randn(15, 40, 1)
    result = tq.lsqr(A, b, rtol=1e-12, max_iter=50)
    assert result.converged.all()
    assert all(
        distance(*pair) <= 1e-12 for pair in zip(phi(A) @ phi(result.solution), phi(b), strict=True)
    )


@pytest.mark.parametrize("method", [*METHODS, None, "ready", "matrix"])
@pytest.mark.parametrize("device", DEVICES)
def test_lsqr_agrees_with_a_direct_solve(method, device):
    A, b = ill_conditioned(2, 80, 8, 1e3).to(device), randn(80, 3, device=device)
    b[:, 1], b[:, 2] = 0, b[:, 2] * 1e-40
    ready = tq.preconditioner(A)
    result = tq.lsqr(
        A, b, preconditioner={"ready": ready, "matrix": ready.matrix}.get(method, method)
    )
    assert result.converged.all() and result.iterations.shape == (2, 3)
    assert (result.iterations[:, 1] == 0).all() and (result.solution[..., 1] == 0).all()
    for column in (0, 2):
        x, rhs = phi(result.solution[1, :, column, None]), phi(b[:, column, None])
        assert distance(x, np.linalg.lstsq(phi(A[1]), rhs, rcond=None)[0]) < 1e-8
        assert result.residual[1, column].item() == pytest.approx(distance(phi(A[1]) @ x, rhs))


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_float32_at_any_scale_and_with_columns_in_any_units(scale):
    units = torch.logspace(0, -8, 6)
    A, x = randn(100, 6, dtype=torch.float32), randn(6, dtype=torch.float32)
    result = tq.lsqr(A * units * scale, A @ x * scale)
    assert result.converged and result.iterations.shape == ()
    assert torch.allclose(result.solution * units, x, atol=1e-5)


@pytest.mark.parametrize("decades", [7, 8])
def test_graded_columns_are_scaled_though_the_first_pause_comes_too_early(decades):
    A, b = randn(300, 20, seed=0), randn(300, seed=1)
    graded = (A * torch.logspace(0, -decades, 20)).float()
    result = tq.lsqr(tq.SparseMatrix.from_dense(graded), b.float())
    best = A @ torch.linalg.lstsq(A, b).solution
    assert result.converged and (graded @ result.solution - best).norm() < 1e-4 * best.norm()


def test_lsqr_says_when_it_did_not_converge():
    A = ill_conditioned(1, 300, 20)[0]
    result = tq.lsqr(A, A @ randn(20), preconditioner=None, max_iter=30)
    assert not result.converged and result.iterations == 30 and result.residual > 1e-9


@pytest.mark.parametrize("method", METHODS)
def test_rank_deficiency_is_named(method):
    with pytest.raises(torch.linalg.LinAlgError, match=r"rank-deficient.*rank is 3.*5 columns"):
        tq.lsqr(randn(40, 3) @ randn(3, 5), randn(40), preconditioner=method)


def test_without_a_preconditioner_low_rank_gives_the_least_norm():
    A, b = randn(40, 3) @ randn(3, 5), randn(40, 1)
    solution = tq.lsqr(A, b, preconditioner=None).solution
    assert distance(phi(solution), np.linalg.pinv(phi(A), 1e-10) @ phi(b)) < 1e-10


def test_other_errors():
    A = tq.eye(30, 3)
    A[3:, 0] = 5
    for call, error, message in (
        (lambda: tq.preconditioner(A, method="norm"), torch.linalg.LinAlgError, "though A is not"),
        (lambda: tq.lsqr(A, tq.zeros(29)), ValueError, r"b must have shape \(\.\.\., 30\)"),
        (lambda: tq.lsqr(A, quaternions(np.full((30, 4), np.nan))), ValueError, "b has NaN"),
        (
            lambda: tq.lsqr(A, tq.zeros(30), preconditioner=tq.eye(2)),
            ValueError,
            "preconditioner must have shape",
        ),
        (
            lambda: tq.lsqr(A, tq.zeros(30), preconditioner="qr"),
            ValueError,
            "preconditioner must be one of",
        ),
    ):
        with pytest.raises(error, match=message):
            call()
    assert tq.lsqr(tq.zeros(0, 9, 2), tq.zeros(0, 9)).solution.shape == (0, 2)


def as_functions(A):
    return lambda x: A @ x, lambda y: A.mH @ y


OTHER_FORMS = [tq.SparseMatrix.from_dense, as_functions]


@pytest.mark.parametrize("form", OTHER_FORMS)
@pytest.mark.parametrize("shape", [(30, 8, 8), (8, 20, 8), (20, 9, 3)], ids=["tall", "wide", "low"])
def test_sparse_matrices_and_functions_give_the_least_norm_solution(form, shape):
    m, n, rank = shape
    A, b = randn(m, rank) @ randn(rank, n), randn(2, m, 2)
    b[0, :, 1] = 0
    result = tq.lsqr(form(A), b)
    assert result.converged.all() and result.iterations[0, 1] == 0
    assert distance(phi(result.solution), np.linalg.pinv(phi(A), 1e-10) @ phi(b)) < 1e-9
    spent = tq.lsqr(form(A), b[1, :, 0], max_iter=1)
    residual = distance(phi(A) @ phi(spent.solution[:, None]), phi(b[1, :, :1]))
    assert not spent.converged and spent.residual.item() == pytest.approx(residual)


@pytest.mark.parametrize("form", OTHER_FORMS)
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_other_forms_of_the_matrix_and_its_preconditioner_at_any_scale(form, scale):
    units = randn(6, dtype=torch.float32) * torch.logspace(0, -8, 6)
    A, x = randn(40, 6, dtype=torch.float32), randn(6, dtype=torch.float32)
    T = form(tq.eye(6) * units.reciprocal())
    result = tq.lsqr(form(A * units * scale), A @ x * scale, preconditioner=T)
    assert result.converged and torch.allclose(units * result.solution, x, atol=1e-5)


@pytest.mark.parametrize("form", OTHER_FORMS)
def test_a_zero_operator(form):
    result = tq.lsqr(form(tq.zeros(5, 3)), tq.randn(5))
    assert result.converged and result.residual == 1 and (result.solution == 0).all()


def test_errors_of_functions():
    A, b = randn(9, 4), randn(9)
    product, adjoint_product = as_functions(A)
    for operator, options, error, message in (
        ((product, lambda y: A.mH @ y + 1), {}, ValueError, "must be linear"),
        (product, {}, TypeError, "a pair of functions"),
        ((product, lambda y: A.mT @ y), {}, ValueError, "isn't the adjoint"),
        ((product, lambda y: A.mH @ y / 2), {}, ValueError, "isn't the adjoint"),
        ((lambda x: x, adjoint_product), {}, ValueError, r"A must return shape \(9,\)"),
        ((product, adjoint_product), {"preconditioner": "maxvol"}, ValueError, "needs a dense A"),
    ):
        with pytest.raises(error, match=message):
            tq.lsqr(operator, b, **options)


@pytest.mark.parametrize("n", [5, 20_000])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_ordinary_mistakes_in_an_adjoint_are_refused(n, dtype):
    weights, b = randn(n, dtype=dtype).sgn(), randn(n, dtype=dtype)
    first_is_lost = torch.arange(n) > 0
    for product, wrong in (
        (lambda x: x, lambda y: y - y.real),
        (lambda x: x, lambda y: y * first_is_lost),
        (lambda x: x, lambda y: 1.001 * y),
        (lambda x: 2 * x + x.roll(1), lambda y: 2 * y + y.roll(1)),
        (lambda x: weights * x, lambda y: y * weights.conj()),
    ):
        with pytest.raises(ValueError, match="isn't the adjoint"):
            tq.lsqr((product, wrong), b)
    assert tq.lsqr((lambda x: weights * x, lambda y: weights.conj() * y), b).converged


def test_functions_with_more_rounding_than_their_dtype_are_accepted():
    A, b = randn(30, 8, dtype=torch.float32), randn(30)
    pair = (lambda x: A @ x.float(), lambda y: A.mH @ y.float())
    assert tq.lsqr(pair, b, rtol=1e-4).converged


@pytest.mark.parametrize("form", [*OTHER_FORMS, lambda A: A])
@pytest.mark.parametrize("large", [1e7, 1e20])
def test_a_long_column_does_not_hide_the_others(form, large):
    sizes = torch.cat((torch.tensor([large]), torch.linspace(1, 2, 19)))
    for A in (tq.eye(20), randn(40, 20, dtype=torch.float32)):
        b = randn(len(A), 1, dtype=torch.float32)
        result = tq.lsqr(form(A * sizes), b, preconditioner=None)
        found = phi(result.solution * sizes[:, None])
        assert result.converged and distance(found, np.linalg.pinv(phi(A)) @ phi(b)) < 1e-4


@pytest.mark.parametrize("form", [*OTHER_FORMS, lambda A: A])
def test_a_long_row_is_not_converged_but_an_empty_row_is(form):
    A, b = randn(20, 20, dtype=torch.float32) + 10 * tq.eye(20), randn(20, dtype=torch.float32)
    A[0] *= 1e8
    result = tq.lsqr(form(A), b)
    assert not result.converged and result.residual > 0.5
    A[0] = 0
    result = tq.lsqr(form(A), b)
    assert result.converged and result.residual.item() == pytest.approx(
        float(abs(b[0]) / b.norm()), rel=1e-4
    )


def test_by_default_a_dense_matrix_may_be_wide_or_singular():
    hard = ill_conditioned(1, 40, 12, 1e5)[0]
    for A in (randn(6, 15), torch.stack((randn(40, 3) @ randn(3, 12), 0 * hard, hard))):
        b = randn(*A.shape[:-1], 1)
        result = tq.lsqr(A, b, max_iter=40)
        assert result.converged.all()
        assert distance(phi(result.solution), np.linalg.pinv(phi(A), 1e-10) @ phi(b)) < 1e-8


def with_spectrum(values, m, n, dtype):
    """A, a right-hand side, and the best A x for the numbers that the dtype holds."""
    A, b = tq.from_numpy(with_singular_values(values, m, n)).to(dtype), randn(m, 1, dtype=dtype)
    basis = np.linalg.svd(phi(A.double()))[0][:, : 2 * len(values)]
    return A, b, basis @ basis.conj().T @ phi(b.double())


@pytest.mark.parametrize(
    "convert", [tq.SparseMatrix.from_dense, torch.clone], ids=["plain", "auto"]
)
@pytest.mark.parametrize(
    ("dtype", "decades", "must_converge"),
    [
        *((torch.float32, decades, decades <= 4) for decades in (2, 4, 5, 7)),
        *((torch.float64, decades, decades <= 9) for decades in (6, 9, 12, 15)),
    ],
)
def test_converged_means_that_a_x_is_right(dtype, decades, must_converge, convert):
    A, b, best = with_spectrum(np.logspace(0, -decades, 10), 60, 10, dtype)
    result = tq.lsqr(convert(A), b)
    assert result.converged or not must_converge
    assert not result.converged or distance(phi(A.double() @ result.solution.double()), best) < 0.02


@pytest.mark.parametrize(("dtype", "least"), [(torch.float32, 1e-4), (torch.float64, 1e-12)])
def test_one_tiny_singular_value_is_found(dtype, least):
    A, b, best = with_spectrum([1, 0.9, 0.8, 0.7, least], 200, 5, dtype)
    result = tq.lsqr(A, b, preconditioner=None)
    assert result.converged and distance(phi(A.double() @ result.solution.double()), best) < 0.01


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("decades", [0.5, 1, 3])
def test_the_search_for_a_hidden_error_leaves_a_null_space_alone(dtype, decades):
    A, b, _ = with_spectrum(np.logspace(0, -decades, 6), 120, 12, dtype)
    least_norm = np.linalg.pinv(phi(A.double()), rcond=1e-5) @ phi(b.double())
    result = tq.lsqr(tq.SparseMatrix.from_dense(A), b)
    assert result.converged and distance(phi(result.solution.double()), least_norm) < 0.01


def test_a_loose_tolerance_ends_the_search_early():
    A, b, best = with_spectrum(np.logspace(0, -1, 30), 90, 30, torch.float64)
    loose, tight = (tq.lsqr(A, b, preconditioner=None, rtol=rtol) for rtol in (1e-4, None))
    assert loose.converged and loose.iterations < tight.iterations
    assert distance(phi(A @ loose.solution), best) < 0.01
