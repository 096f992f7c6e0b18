"""Inverses, systems, Cholesky factors and exponentials, in bundles and alone."""

import pytest
import torch
from torch import linalg

import torchquat as tq
from tests.backend_choice import every_native_path, using
from tests.reference import quaternions
from tests.samples import DTYPES, HARD_MATRICES, randn

# Alone; a bundle with spare lanes; many bundles; too large for one; past a group of columns.
SHAPES = [(1, 1), (3, 5), (9, 1), (11, 3), (37, 4), (8, 16), (9, 17), (1, 70)]
every_case = pytest.mark.parametrize(("count", "n"), SHAPES)
every_dtype = pytest.mark.parametrize("dtype", DTYPES, ids=str)


pytestmark = every_native_path


@pytest.fixture(autouse=True)
def on_the_path(path):
    with using(path):
        yield


def by_torch(function, *operands):
    with using("torch"):
        return function(*(each.double() for each in operands))


def assert_near(found, expected, bound, dims=(-2, -1)):
    error = linalg.vector_norm(found - expected, dim=dims) / linalg.vector_norm(expected, dim=dims)
    assert (error <= bound * torch.finfo(found.dtype).eps).all()


@every_case
@every_dtype
def test_inverses_and_solutions_keep_their_digits_under_grading(count, n, dtype):
    A, B = randn(count, n, n, dtype=dtype), randn(count, n, 11, dtype=dtype)
    bound = 4 * n * linalg.cond(A.double())
    columns = 2.0 ** torch.randint(-40, 40, (count, 1, n))
    assert_near(linalg.inv(A * columns) * columns.mT, by_torch(linalg.inv, A), bound)
    assert_near(linalg.solve(A * columns, B) * columns.mT, by_torch(linalg.solve, A, B), bound)
    assert_near(
        linalg.solve(A.mT, B[0]), by_torch(linalg.solve, A.mT, B[0]), 4 * n * linalg.cond(A.mT)
    )


@every_dtype
@pytest.mark.parametrize("count", [1, 9])
def test_hard_matrices_are_singular_for_every_back_end_or_for_none(count, dtype):
    square = [a for a in HARD_MATRICES.values() if a.shape[0] == a.shape[1] > 0]
    singular = 0
    for a in square:
        A = randn(count, *a.shape[:2], dtype=dtype)
        A[-1] = quaternions(a, dtype)
        for function in (linalg.inv_ex, lambda A: linalg.solve_ex(A, A)):
            with using("torch"):
                expected = function(A)
            found = function(A)
            assert torch.equal(found[1], expected[1])
            assert torch.equal(found[0].isfinite(), expected[0].isfinite())
        singular += bool(found[1].any())
    assert 0 < singular < len(square)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_matrix_that_is_not_finite_spoils_no_other(bad):
    A = randn(9, 3, 3)
    expected = linalg.inv(A)
    A[4, 0, 2] = bad
    found, others = linalg.inv_ex(A).inverse, torch.arange(9) != 4
    assert torch.equal(found[others], expected[others]) and not found[4].isfinite().all()


@every_case
@every_dtype
def test_cholesky_reads_one_triangle_and_reports_the_same_failure(count, n, dtype):
    A = randn(count, n, n, dtype=dtype)
    A = (A @ A.mH + n * tq.eye(n)).tril() + torch.full((n, n), torch.nan).triu(1)
    assert_near(linalg.cholesky(A), by_torch(linalg.cholesky, A), 10)
    A[-1, n // 2, n // 2] = -1
    assert linalg.cholesky_ex(A).info.tolist() == [0] * (count - 1) + [n // 2 + 1]


@every_case
@every_dtype
def test_exponentials_of_many_sizes_in_one_batch(count, n, dtype):
    sizes = torch.logspace(-3, 1, count)[:, None, None].flip(0) / n**0.5
    A = randn(count, n, n, dtype=dtype) * sizes
    bound = 1 if dtype == torch.float32 else 2000  # the reference rounds in float64 too
    assert_near(linalg.matrix_exp(A), by_torch(linalg.matrix_exp, A), bound)
    assert (linalg.matrix_exp(0 * A) == tq.eye(n)).all()


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
def test_the_gradient_of_the_exponential_at_any_size(size):
    A, G = randn(9, 3, 3).requires_grad_(), randn(9, 3, 3)
    (found,) = torch.autograd.grad(linalg.matrix_exp(A), A, size * G)
    (expected,) = torch.autograd.grad(linalg.matrix_exp(A), A, G, create_graph=True)
    assert_near(found / size, expected, 1000)


@every_dtype
@pytest.mark.parametrize("shape", [(9, 2, 3, 5), (8, 1, 1, 1), (21, 6, 6, 6)])
def test_bundled_products_in_every_form(shape, dtype):
    count, m, k, n = shape
    A, B = randn(count, m, k, dtype=dtype), randn(k, n, dtype=dtype)

    def with_gradients(A, B):
        product = A.requires_grad_() @ B.requires_grad_()
        return product, *torch.autograd.grad(product, (A, B), product.detach())

    for found, expected in zip(with_gradients(A, B), by_torch(with_gradients, A, B), strict=True):
        assert_near(found, expected, 10)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 7, 8])
@every_dtype
def test_values_of_many_tiny_matrices_are_those_of_the_reference(n, dtype):
    A = randn(40, n, n, dtype=dtype)
    A[1, :, -1], A[2] = A[1, :, 0], 0.7 * tq.eye(n, dtype=dtype)
    for function, matrices in ((linalg.svdvals, A), (linalg.eigvalsh, A + A.mH)):
        assert_near(function(matrices), by_torch(function, matrices), 4 * n, dims=-1)
    assert_near(linalg.svdvals(A[:, :2]), by_torch(linalg.svdvals, A[:, :2]), 4 * n, dims=-1)


@every_dtype
def test_values_of_tiny_diagonal_matrices_are_exact_at_any_grading(dtype):
    values = torch.tensor([-3.0, -1e-30, 0.0, 0.7], dtype=dtype).expand(9, 4)
    A = tq.as_quaternion(torch.diag_embed(values))
    assert torch.equal(linalg.eigvalsh(A), values)
    found, expected = linalg.svdvals(A), values.abs().sort(descending=True).values
    assert torch.allclose(found, expected, rtol=2 * torch.finfo(dtype).eps, atol=0)


@pytest.mark.parametrize("function", [linalg.svdvals, linalg.eigvalsh])
def test_nan_in_one_of_many_tiny_matrices_acts_as_it_does_alone(function):
    def outcome(matrices):
        try:
            return bool(function(matrices)[0].isnan().any())
        except linalg.LinAlgError:
            return "raises"

    A = randn(9, 3, 3)
    A[0, 1, 0] = torch.nan
    assert outcome(A) == outcome(A[:1]) is not False
