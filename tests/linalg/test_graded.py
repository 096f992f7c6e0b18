"""Forward errors against mpmath. A residual can't see the small parts of a graded matrix."""

import functools

import mpmath
import numpy as np
import pytest
import scipy.optimize
import torch
from torch import linalg

import torchquat as tq
from tests.backend_choice import every_backend, using
from tests.hard import graded_matrices, lifted, roundings_off
from tests.linalg.spectra import hard_spectra
from tests.reference import moduli, phi, quaternions
from tests.samples import DTYPES, randn

pytestmark = [every_backend, pytest.mark.xdist_group("graded")]
every_dtype = pytest.mark.parametrize("dtype", DTYPES, ids=str)


@pytest.fixture(autouse=True)
def _on_the_backend(backend):
    with using(backend):
        yield


def as_array(matrix):
    return np.array(matrix.tolist(), dtype=complex)


@functools.cache
def solved_exactly(dtype):
    """Each graded matrix, with the inverse, the eigenpairs and the log-volume of its Φ."""
    cases = []
    with mpmath.workdps(80):
        for name, A in graded_matrices(4, 18, dtype):
            exact = mpmath.matrix(phi(A).tolist())
            values, vectors = mpmath.eig(exact)
            volume = float(mpmath.log(abs(mpmath.det(exact)))) / 2
            parts = as_array(exact**-1), np.array(values, dtype=complex), as_array(vectors), volume
            cases.append((name, A, *parts))
    return cases


def relative_errors(found, exact):
    """Of each eigenvalue beside its own size, and the exact one that it stands for."""
    errors = np.abs(np.asarray(found, complex)[:, None] - exact) / np.abs(exact)
    rows, columns = scipy.optimize.linear_sum_assignment(errors)
    return errors[rows, columns], columns


@every_dtype
def test_each_entry_of_an_inverse(dtype):
    eye = tq.eye(4, dtype=dtype)
    for name, A, inverse, _, _, volume in solved_exactly(dtype):
        by_lu = linalg.lu_solve(*linalg.lu_factor(A), eye)
        for found in (linalg.inv(A), linalg.solve(A, eye), by_lu):
            errors = moduli(phi(found) - inverse) / moduli(inverse)
            assert errors.max() < 200 * torch.finfo(dtype).eps, name
        assert tq.linalg.log_volume(A).item() == pytest.approx(volume, rel=1e-5, abs=1e-4), name


@every_dtype
def test_each_eigenvalue_and_vector(dtype, backend):
    # The torch kernel starts from LAPACK's vectors, whose own values are up to 7000 eps off here.
    bound = (1000 if backend == "torch" else 100) * torch.finfo(dtype).eps
    for name, A, _, exact, vectors, _ in solved_exactly(dtype):
        values, V = linalg.eig(A)
        errors, partners = relative_errors(values, exact)
        assert errors.max() < bound and torch.equal(values, linalg.eigvals(A)), name
        expected = np.hypot(*np.abs(vectors[:, partners]).reshape(2, 4, 4))
        expected /= np.linalg.norm(expected, axis=0)
        assert np.abs(moduli(phi(V)) - expected).max() < bound, name


def test_eigenvalues_that_the_norm_would_hide():
    for dtype, large in ((torch.float32, 1e4), (torch.float64, 1e8)):
        A = lifted([[1, large], [1 / large, 1]], dtype)
        for values in (linalg.eig(A)[0].real, tq.linalg.schur(A).T.diagonal().real.sort().values):
            assert values.tolist() == pytest.approx([0, 2], abs=10 * torch.finfo(dtype).eps)
    roots, companion = 1000.0 * np.arange(1, 6), np.eye(5, k=-1)
    companion[0] = -np.poly(roots)[1:]
    for matrix in (companion, companion.T, companion[::-1, ::-1]):
        np.testing.assert_allclose(linalg.eig(lifted(matrix, torch.float64))[0], roots, rtol=1e-12)


@every_dtype
def test_a_permuted_triangle_keeps_its_diagonal(dtype):
    values, order = torch.arange(1.0, 13).to(dtype) / 4, torch.randperm(12)
    triangle = (100 * randn(12, 12, dtype=dtype)).tril(-1) + values.diag()
    for A in (triangle, triangle.mH, triangle[order][:, order]):
        T, Z = tq.linalg.schur(A)
        assert torch.equal(T.diagonal().real.sort().values, values)
        assert roundings_off(Z @ T @ Z.mH, A) < 4
        assert torch.equal(linalg.eig(A)[0], values + 0j)


@every_dtype
def test_equal_real_parts_come_in_one_order(dtype):
    for seed in range(5):
        A = quaternions(hard_spectra(6, seed)["hidden_skew"], dtype) + 3 * tq.eye(6)
        values = linalg.eig(A)[0]
        assert (values.imag.diff() > 0).all() and torch.equal(values, linalg.eigvals(A))
        assert torch.equal(values, linalg.eigvals(A.requires_grad_()))


@pytest.mark.parametrize("hide", [False, True])
def test_the_gradient_of_vectors_at_real_eigenvalues(hide):
    weights = torch.rand(4, 4, dtype=torch.float64)

    def loss(x):
        return (abs(linalg.eig(tq.QuaternionTensor(x))[1]) ** 2 * weights).sum()

    for _ in range(4):
        A, Q = randn(4, 4).tril(-1) + torch.arange(1.0, 5).diag(), linalg.qr(randn(4, 4)).Q
        x = (Q @ A @ Q.mH if hide else A).components.requires_grad_()
        assert torch.autograd.gradcheck(loss, x, fast_mode=True, check_forward_ad=True)


def test_a_small_imaginary_part_beside_a_large_eigenvalue_has_its_gradient():
    x = torch.tensor([[[1e9, 0, 0, 0], [1, 2, 3, 4]], [[1e-3, 0, 0, 0], [1, 0, 1e-2, 0]]])
    linalg.eig(tq.QuaternionTensor(x.requires_grad_()))[0].imag[0].backward()
    assert x.grad[1, 1].tolist() == pytest.approx([0, 0, 1, 0], abs=1e-5)


@pytest.mark.parametrize("small", [1e-16, 1e-30])
def test_small_pivots_are_not_zero(small):
    rows = torch.tensor([[1], [small], [small]])
    A, x = lifted([[1, 1, 1], [1, 3, 2], [1, 2, 4]], torch.float32, 0) * rows, randn(3, 1).float()
    Q, R = linalg.qr(A)
    by_qr = linalg.solve_triangular(R, Q.mH @ (A @ x), upper=True)
    for found in (linalg.lu_solve(*linalg.lu_factor(A), A @ x), by_qr):
        assert roundings_off(found, x) < 100


@every_dtype
def test_each_entry_of_a_cholesky_factor(dtype):
    sizes = torch.logspace(0, -15, 40, dtype=torch.float64)[torch.randperm(40), None]
    X = randn(40, 80)
    exact = tq.from_complex(torch.from_numpy(phi(X @ X.mH)))
    L = linalg.cholesky((exact * sizes * sizes.T).to(dtype)).double() / sizes
    assert roundings_off((L @ L.mH).to(dtype), exact.to(dtype)) < 10
    assert not L.triu(1).any() and (L.diagonal().real > 0).all()


def test_cholesky_names_the_first_minor_that_fails():
    X = randn(40, 60)
    A = (X @ X.mH).repeat(4, 1, 1)
    A[1, 0, 0], A[2, 35, 35], A[3, 7, 2] = -1, 0, torch.nan
    assert linalg.cholesky_ex(A).info.tolist() == [0, 1, 36, 8]


def test_sums_of_a_million_terms():
    A, eps = randn(1_000_000, 3, dtype=torch.float32) + 3, torch.finfo(torch.float32).eps
    Q, R = linalg.qr(A)
    assert abs(Q.double().mH @ Q.double() - tq.eye(3)).max() < 20 * eps
    gram = phi(A).conj().T @ phi(A)
    exact = np.linalg.eigvalsh(gram)[::-2] ** 0.5
    for values in (linalg.svdvals(R), linalg.svdvals(A.mH), linalg.svd(A, False).S):
        np.testing.assert_allclose(values, exact, rtol=20 * eps)
    assert linalg.norm(A).item() == pytest.approx(np.linalg.norm(exact), rel=4 * eps)
