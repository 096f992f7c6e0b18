"""``converged`` speaks of A, whatever the preconditioner."""

import numpy as np
import pytest
import torch

import torchquat as tq
from tests.reference import distance, phi
from tests.samples import randn

FORMS = {
    "dense": lambda A: A,
    "sparse": tq.SparseMatrix.from_dense,
    "functions": lambda A: (lambda x: A @ x, lambda y: A.mH @ y),
}
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
every_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def scaling(n, factor, dtype):
    """The identity, but for one random direction."""
    basis = torch.linalg.qr(randn(n, n)).Q
    scales = torch.tensor([1.0] * (n - 1) + [factor], dtype=torch.float64)
    return (basis * scales @ basis.mH).to(dtype)


def error(result, A, b):
    best = np.linalg.pinv(phi(A.double())) @ phi(b.double())
    return distance(phi(result.solution.double()), best)


def right_hand_sides(A):
    """One that has a solution, one that hasn't, and zero."""
    b = randn(*A.shape[:-1], 3, dtype=A.dtype)
    b[..., 0], b[..., 2] = A @ randn(A.shape[-1], dtype=A.dtype), 0
    return b


@every_form
@every_dtype
@pytest.mark.parametrize("power", [0.8, 2, -0.8, None], ids=["small", "singular", "large", "zero"])
def test_lsqr_goes_on_without_a_preconditioner_that_hides_the_error(form, dtype, power):
    A, eps = randn(60, 10, dtype=dtype), torch.finfo(dtype).eps
    T = scaling(10, eps**power, dtype) if power else tq.zeros(10, 10, dtype=dtype)
    b = right_hand_sides(A)
    result = tq.lsqr(form(A), b, preconditioner=form(T))
    assert result.converged.all() and error(result, A, b) < (2e-5 if eps > 1e-10 else 1e-10)


def test_a_poor_preconditioner_changes_nothing_for_the_rest_of_a_batch():
    A = randn(2, 60, 10)
    b, good = right_hand_sides(A), tq.preconditioner(A[0]).matrix
    result = tq.lsqr(A, b, preconditioner=torch.stack((good, scaling(10, 0, torch.float64))))
    assert result.converged.all() and error(result, A, b) < 1e-10
    assert torch.equal(result.iterations[0], tq.lsqr(A[0], b[0], preconditioner=good).iterations)


def test_a_preconditioner_of_another_matrix_is_checked_too():
    A, b = randn(60, 10), randn(60, 1)
    other = tq.preconditioner(A @ scaling(10, 1e13, torch.float64))
    result = tq.lsqr(A, b, preconditioner=other)
    assert result.converged and error(result, A, b) < 1e-10


def test_steps_that_run_out_before_a_is_solved_do_not_converge():
    A, b, T = randn(60, 10), randn(60, 1), tq.eye(10, dtype=torch.float64)
    T[1:] = 0
    result = tq.lsqr(A, b, preconditioner=T, max_iter=2)
    assert not result.converged and result.iterations == 2 and error(result, A, b) > 0.01


@every_form
@pytest.mark.parametrize(("dtype", "weight"), [(torch.float32, 1e4), (torch.float64, 1e10)])
def test_with_heavy_rows_only_a_sound_preconditioner_converges(form, dtype, weight):
    A, b = randn(60, 10, dtype=dtype), randn(60, 1, dtype=dtype)
    A[:3] *= weight
    T = tq.preconditioner(A).matrix
    result = tq.lsqr(form(A), b, preconditioner=T)
    assert result.converged and error(result, A, b) < 100 * weight * torch.finfo(dtype).eps
    T[:, -1] = 0
    result = tq.lsqr(form(A), b, preconditioner=T)
    assert not result.converged


@every_dtype
def test_the_rounding_of_a_huge_solution_excuses_no_large_residual(dtype):
    A = randn(60, 4) @ randn(4, 10)
    null = torch.linalg.svd(A).Vh[-1:]
    b = (A @ randn(10, 8)).to(dtype)
    for factor in (0.01, 0.1, 1, 10):
        T = tq.eye(10) + null.mH @ null * (factor / torch.finfo(dtype).eps)
        result = tq.lsqr(A.to(dtype), b, preconditioner=T.to(dtype), max_iter=40)
        assert (result.residual[result.converged] <= 10 * torch.finfo(dtype).eps ** 0.4).all()


@every_dtype
@pytest.mark.parametrize("factor", [0, 1e-13, 1e-5, 1e13])
def test_gmres_reports_the_residual_of_a(dtype, factor):
    A, b = randn(10, 10, dtype=dtype) + 10 * tq.eye(10), randn(10, 1, dtype=dtype)
    result = tq.gmres(A, b, preconditioner=scaling(10, factor, dtype), rtol=1e-4)
    residual = distance(phi(A.double()) @ phi(result.solution.double()), phi(b.double()))
    assert result.residual.item() == pytest.approx(residual, abs=1e-6)
    assert result.converged.item() == (residual <= 1e-4)
