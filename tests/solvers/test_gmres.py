import io

import mpmath
import numpy as np
import pytest
import torch

import torchquat as tq
from tests.reference import distance, phi, quaternions
from tests.samples import DEVICES, HARD_MATRICES, randn

FORMS = {
    "dense": lambda A: A,
    "sparse": tq.SparseMatrix.from_dense,
    "function": lambda A: lambda x: A @ x,
}
SQUARE = [name for name, a in HARD_MATRICES.items() if 0 < a.shape[0] == a.shape[1] < 20]


def shifted(n, **options):
    return randn(n, n, **options) + 4 * n**0.5 * tq.eye(n, device=options.get("device"))


def true_residual(A, result, b):
    return distance(phi(A) @ phi(result.solution[:, None]), phi(b[:, None]))


@mpmath.workdps(50)
def exact_residual(A, result, b):
    """In float64 the product with a huge x would be no more accurate than the solver's."""
    A, x, b = (mpmath.matrix(phi(a).tolist()) for a in (A, result.solution[:, None], b[:, None]))
    return float(mpmath.mnorm(A * x - b, "f") / mpmath.mnorm(b, "f"))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("restart", [None, 4])
@pytest.mark.parametrize("device", DEVICES)
def test_it_agrees_with_a_direct_solve(form, restart, device):
    A, b = shifted(20, device=device), randn(2, 20, 3, device=device)
    b[..., 1], b[..., 2] = 0, b[..., 2] * 1e-200
    result = tq.gmres(FORMS[form](A), b, restart=restart)
    assert result.converged.all() and result.iterations.shape == (2, 3)
    assert (result.iterations[:, 1] == 0).all() and (result.residual[:, 1] == 0).all()
    for column in range(3):
        expected = np.linalg.solve(phi(A), phi(b[..., column, None]))
        assert distance(phi(result.solution[..., column, None]), expected) < 1e-9


@pytest.mark.parametrize("steps", [1, 2, 5])
def test_each_step_is_the_best_in_the_quaternion_krylov_space(steps):
    A, b = randn(9, 9), randn(9)
    a, rhs = phi(A), phi(b[:, None])
    images = np.hstack([np.linalg.matrix_power(a, k + 1) @ rhs for k in range(steps)])
    least = distance(images @ np.linalg.lstsq(images, rhs, rcond=None)[0], rhs)
    result = tq.gmres(A, b, max_iter=steps)
    assert not result.converged and result.iterations == steps
    assert result.residual.item() == pytest.approx(least) == true_residual(A, result, b)


def test_it_stops_at_the_first_step_that_suffices():
    A, b = shifted(40), randn(40)
    result = tq.gmres(A, b, rtol=1e-6)
    assert (
        result.converged and not tq.gmres(A, b, rtol=1e-6, max_iter=result.iterations - 1).converged
    )


@pytest.mark.parametrize("name", SQUARE)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_residual_and_the_flag_are_true_on_hard_matrices(name, dtype):
    A = quaternions(HARD_MATRICES[name], dtype)
    b = randn(len(A), dtype=dtype)
    result = tq.gmres(A, b, rtol=1e-4, max_iter=60)
    # No residual can be computed better than this.
    terms = (abs(A).double() @ abs(result.solution).double()).norm() / b.norm()
    rounding = 4 * torch.finfo(dtype).eps * (1 + terms.item())
    residual = exact_residual(A, result, b)
    assert abs(result.residual - residual) <= rounding and residual <= 1 + 1e-6
    assert result.converged == (result.residual <= 1e-4)
    assert not result.converged or residual <= 1.1e-4
    assert result.converged or np.linalg.cond(phi(A)) > 1e3


def test_breakdown_at_the_solution():
    A = quaternions(np.eye(8)[..., None] * np.repeat([[1, 0, 0, 0], [3, 0, 0, 0]], 4, 0))
    result = tq.gmres(A, randn(8))
    assert result.converged and result.iterations == 2


def test_a_singular_system():
    basis = torch.linalg.qr(randn(12, 12)).Q
    A = (basis[:, :8] * torch.linspace(1, 2, 8)) @ basis[:, :8].mH
    inside, outside = A @ randn(12), basis[:, 8:] @ randn(4)
    assert tq.gmres(A, inside).converged
    result = tq.gmres(A, inside + outside)
    assert not result.converged and result.iterations < 100
    least = (outside.norm() / (inside + outside).norm()).item()
    assert result.residual.item() == pytest.approx(least)
    assert true_residual(A, result, inside + outside) == pytest.approx(least)


def test_stagnation_and_a_nilpotent_matrix_end_early():
    cycle, b = tq.eye(6).roll(1, 0) * 1j, tq.eye(6)[0]
    stuck = tq.gmres(cycle, b, restart=3)
    assert not stuck.converged and stuck.residual == 1 and stuck.iterations == 3
    assert tq.gmres(cycle, b).converged
    cycle[0] = 0
    result = tq.gmres(cycle, b)
    assert not result.converged and result.residual == 1 and (result.solution == 0).all()
    nothing = tq.gmres(cycle, b, max_iter=0)
    assert not nothing.converged and nothing.residual == 1 and nothing.iterations == 0


@pytest.mark.parametrize("form", FORMS)
def test_a_preconditioner_saves_steps_and_leaves_the_residual_true(form):
    units = randn(30) * torch.logspace(0, 4, 30)
    A, b = shifted(30) * units, randn(30)
    M = FORMS[form](tq.eye(30) * units.reciprocal())
    result = tq.gmres(A, b, restart=8, max_iter=60, preconditioner=M)
    assert result.converged and true_residual(A, result, b) <= 1e-10
    assert not tq.gmres(A, b, restart=8, max_iter=60).converged


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_float32_at_any_scale(form, scale):
    A, x = shifted(10, dtype=torch.float32) * scale, randn(10, dtype=torch.float32)
    with torch.autocast("cpu"):
        result = tq.gmres(FORMS[form](A), A @ x)
    assert result.converged and torch.allclose(result.solution, x, atol=1e-4)


def test_a_solution_beyond_the_dtypes_range_is_not_converged():
    for solve in (tq.gmres, tq.lsqr):
        for scale in (1e-30, 1e30):
            result = solve(tq.eye(3) * scale, tq.randn(3) / scale)
            assert not result.converged and result.residual.isnan()


def test_the_items_of_a_batch_are_on_their_own():
    A = torch.stack((shifted(9), 2 * tq.eye(9).double(), 0 * shifted(9), randn(9, 9)))
    b = randn(4, 9)
    result = tq.gmres(A, b, restart=5, max_iter=70)
    assert result.converged.tolist() == [True, True, False, False]
    for item in range(4):
        alone = tq.gmres(A[item], b[item], restart=5, max_iter=70)
        assert torch.allclose(result.solution[item], alone.solution, atol=1e-6)
        assert item == 3 or result.iterations[item] == alone.iterations
    assert tq.gmres(A[:0], b[:0]).solution.shape == (0, 9)
    assert tq.gmres(A[0], randn(9, 0)).converged.shape == (0,)


def test_a_function_may_write_into_its_argument_and_use_autograd():
    def hessian_product(v):
        x = torch.ones_like(v.components, requires_grad=True)
        (slope,) = torch.autograd.grad(x.pow(3).sum(), x, create_graph=True)
        return v.copy_(tq.QuaternionTensor(torch.autograd.grad(slope, x, v.components)[0]))

    b = randn(5).requires_grad_()
    result = tq.gmres(hessian_product, b)
    assert torch.allclose(result.solution * 6, b)


def test_a_function_that_is_not_linear_over_the_quaternions_gets_no_false_flag():
    b = randn(6)
    result = tq.gmres(lambda x: x.conj() * 1j, b, max_iter=20)
    residual = (result.solution.conj() * 1j - b).norm() / b.norm()
    assert result.residual.item() == pytest.approx(residual.item()) and not result.converged


def test_results_load_with_weights_only():
    A, b, file = shifted(4), randn(4), io.BytesIO()
    known = torch.ones(4, 4, dtype=torch.bool)
    torch.save(
        [tq.gmres(A, b), tq.lsqr(A, b), tq.complete(A, known, 4), tq.preconditioner(A)], file
    )
    *solved, completed, ready = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert all(torch.allclose(A @ result.solution, b) for result in solved)
    assert torch.allclose(completed.reconstruct(), A)
    assert ready.to(torch.float32).matrix.dtype == torch.float32


def test_errors():
    A, b = shifted(4), randn(4)
    for arguments, options, kind, message in (
        ((A[:3], b[:3]), {}, ValueError, "square A"),
        ((A, b[:3]), {}, ValueError, r"b must have shape \(\.\.\., 4\)"),
        ((A * np.nan, b), {}, ValueError, "A has NaN"),
        ((tq.SparseMatrix.from_dense(A * np.nan), b), {}, ValueError, "A has NaN"),
        ((A, b * np.inf), {}, ValueError, "b has NaN"),
        ((A.numpy(), b), {}, TypeError, "SparseMatrix or a function, not ndarray"),
        ((A.real.to_sparse(), b), {}, TypeError, "not a sparse tensor"),
        ((lambda x: x[:3], b), {}, ValueError, r"A must return shape \(4,\)"),
        ((lambda x: x.components, b), {}, TypeError, "the result of A must be a Quat"),
        ((lambda x: x * np.nan, b), {}, ValueError, "A gave NaN"),
        ((lambda x: x + 1, b), {}, ValueError, "A must be linear"),
        ((lambda x: 3 * x + x.roll(1, 1), A), {}, ValueError, "flatten b"),
        ((lambda x: 3 * x + 1e-5 * x.flip(0), randn(2, 4, 1)), {}, ValueError, "flatten b"),
        ((A, b), {"restart": 0}, ValueError, "restart must be at least 1"),
        ((A, b), {"rtol": -1}, ValueError, "rtol must be finite"),
        ((A, b), {"preconditioner": A[:3, :3]}, ValueError, "preconditioner must have shape"),
        ((A, b), {"preconditioner": "maxvol"}, TypeError, "preconditioner must be a Quat"),
    ):
        with pytest.raises(kind, match=message):
            tq.gmres(*arguments, **options)
