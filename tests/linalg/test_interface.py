"""What the table doesn't reach: shape rules, errors, and the largest sizes."""

import math

import numpy as np
import pytest
import torch
from torch import linalg

import torchquat as tq
from tests.reference import array, distance, hamilton, phi, quaternions, singular_values, volume
from tests.samples import DTYPES, HARD_MATRICES, randn, with_singular_values


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ((3,), (3,)),
        ((3,), (2, 3, 4)),
        ((5, 2, 3), (3,)),
        ((2, 1, 4, 3), (5, 3, 2)),
        ((4, 3), (2, 3, 2)),
        ((2, 4, 3), (3, 2)),
        ((1, 9), (2, 9, 5)),
        ((2, 0), (0, 3)),
    ],
)
def test_matmul_broadcasts_like_torch(left, right):
    A, B = randn(*left), randn(*right)
    a, b = array(A if A.ndim > 1 else A[None]), array(B if B.ndim > 1 else B[:, None])
    expected = hamilton(a[..., None, :], b[..., None, :, :, :]).sum(-3)
    assert (A @ B).shape == (A.real @ B.real).shape
    np.testing.assert_allclose(array(A @ B).ravel(), expected.ravel(), atol=1e-13)
    inputs = A.components.requires_grad_(), B.components.requires_grad_()
    assert torch.autograd.gradcheck(
        lambda a, b: (tq.QuaternionTensor(a) @ tq.QuaternionTensor(b)).components,
        inputs,
        fast_mode=True,
    )


@pytest.mark.parametrize("dtype", DTYPES)
def test_large_products_stay_accurate(dtype):
    A, B = randn(2, 300, 270, dtype=dtype), randn(270, 281, dtype=dtype)
    assert distance(phi(A @ B), phi(A) @ phi(B)) < 20 * torch.finfo(dtype).eps


def test_plain_matrices_multiply_on_either_side():
    A, z = randn(3, 3), torch.randn(3, 3, dtype=torch.complex128)
    Z = torch.zeros_like(A) + z
    assert torch.equal(z @ A, Z @ A) and torch.equal(A @ z, A @ Z)
    assert torch.allclose(linalg.solve(z, A), linalg.inv(Z) @ A)


def test_the_named_products():
    A, x, y = randn(3, 3), randn(3), randn(3)
    assert torch.allclose(torch.mm(A, A), torch.bmm(A[None], A[None])[0])
    assert torch.allclose(torch.mv(A, x), (A * x).sum(1))
    assert torch.allclose(torch.dot(x, y), (x * y).sum())
    assert torch.allclose(torch.vdot(x, y), (x.conj() * y).sum())
    assert torch.equal(torch.inverse(input=A), linalg.inv(A=A))
    assert torch.allclose(torch.outer(x, y), x[:, None] * y)
    assert torch.allclose(linalg.multi_dot([x, A, A, y]), x @ A @ A @ y)


def test_solve_takes_vectors_and_broadcasts():
    A = randn(3, 3, 3)
    for B in (randn(3), randn(3, 3), randn(3, 2), randn(2, 1, 3, 2)):
        assert linalg.solve(A, B).shape == linalg.solve(A.real, B.real).shape
    b = randn(3, 3)
    assert torch.allclose((A @ linalg.solve(A, b)[..., None])[..., 0], b)
    assert torch.allclose(linalg.solve(A[0], b[0], left=False) @ A[0], b[0])
    assert torch.allclose(linalg.lstsq(A, b).solution, linalg.solve(A, b))


def test_torch_and_torchquat_call_the_same_function():
    from torchquat._tensor.dispatch import TABLE

    shared = [name for name in tq.linalg.__all__ if name.islower() and hasattr(linalg, name)]
    assert len(shared) > 25
    assert all(TABLE[getattr(linalg, name)] is getattr(tq.linalg, name) for name in shared)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda: linalg.inv(torch.stack((tq.eye(2), tq.zeros(2, 2)))),
            linalg.LinAlgError,
            "element 1.*singular",
        ),
        (lambda: linalg.solve(tq.zeros(2, 2), tq.randn(2)), linalg.LinAlgError, "singular"),
        (lambda: linalg.cholesky(-tq.eye(2)), linalg.LinAlgError, "positive-definite"),
        (lambda: linalg.svd(tq.eye(2) * torch.nan), linalg.LinAlgError, "NaN"),
        (lambda: linalg.eigvals(tq.eye(2) * torch.inf), linalg.LinAlgError, "NaN or Inf"),
        (lambda: linalg.inv(tq.randn(2, 3)), RuntimeError, "square.* 2 by 3"),
        (lambda: linalg.qr(tq.randn(3)), RuntimeError, "2 dimensions"),
        (lambda: linalg.qr(tq.eye(2), "full"), RuntimeError, "mode"),
        (lambda: linalg.solve(tq.eye(2), tq.randn(3, 1)), RuntimeError, "incompatible shapes"),
        (lambda: tq.randn(2, 3) @ tq.randn(2, 3), RuntimeError, r"\(2, 3\) and \(2, 3\)"),
        (lambda: linalg.qr(tq.eye(2).half()), TypeError, "float32 or float64"),
        (lambda: tq.linalg.inv(torch.eye(4)), TypeError, "QuaternionTensor"),
        (lambda: linalg.det(tq.eye(2)), TypeError, "study_det.*log_volume"),
        (lambda: torch.slogdet(tq.eye(2)), TypeError, "study_det.*log_volume"),
        (lambda: tq.linalg.svd_lowrank(tq.eye(2), 3), ValueError, "rank must be from 1 to 2"),
        (
            lambda: (
                linalg.qr(tq.randn(3, 2, requires_grad=True), "complete").R.real.sum().backward()
            ),
            RuntimeError,
            "reduced",
        ),
    ],
)
def test_errors_name_the_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_info_counts_quaternion_rows():
    A = tq.eye(4) * torch.tensor([1.0, 1, 0, 1])
    assert linalg.inv_ex(A).info == linalg.cholesky_ex(A).info == linalg.solve_ex(A, A).info == 3
    assert linalg.cond(A, 1) == linalg.cond(A) == torch.inf


def test_only_one_triangle_is_read():
    A = randn(4, 4)
    H = A @ A.mH
    junk = H + A.triu(1) + tq.eye(4) * 1j
    assert torch.allclose(linalg.cholesky(junk), linalg.cholesky(H))
    assert torch.allclose(linalg.eigh(junk).eigenvalues, linalg.eigvalsh(junk.mH, "U"))
    assert torch.allclose(linalg.eigvalsh(junk), linalg.eigvalsh(H))
    assert torch.allclose(linalg.pinv(junk, hermitian=True), linalg.inv(H))


@pytest.mark.parametrize(("dtype", "gap"), [(torch.float32, 3e-3), (torch.float64, 1e-7)], ids=str)
def test_cholesky_is_right_after_a_small_pivot(dtype, gap):
    X = randn(8, 12)
    X[1] = X[0] + gap * X[1]
    gram = (X @ X.mH).to(dtype)
    L = linalg.cholesky(gram)
    assert distance(phi(L @ L.mH), phi(gram)) < 10 * torch.finfo(dtype).eps


def test_qr_mode_r():
    A = randn(5, 3)
    Q, R = linalg.qr(A, mode="r")
    assert Q.shape == (0,) and torch.equal(R, linalg.qr(A).R)


def test_tolerances_of_rank_follow_torch():
    d = torch.tensor([1, 1e-2, 1e-4, 1e-20], dtype=torch.float64)
    A = tq.eye(4, dtype=torch.float64) * d
    for options in (
        {},
        {"atol": 1e-3},
        {"rtol": 0.1},
        {"atol": 1e-30},
        {"atol": torch.tensor(1e-5)},
    ):
        assert linalg.matrix_rank(A, **options) == linalg.matrix_rank(d.diag(), **options)
        assert torch.allclose(linalg.pinv(A, **options), linalg.pinv(d.diag(), **options))


def test_norms_take_torchs_dims():
    z = torch.randn(2, 3, 4, dtype=torch.complex128)
    A = tq.zeros(2, 3, 4, dtype=torch.float64) + z
    for call in (
        lambda x: linalg.norm(x, dim=(0, 2), keepdim=True),
        lambda x: linalg.norm(x, "nuc", (2, 0), True),
        lambda x: linalg.norm(x, 1, 1),
        lambda x: linalg.norm(x[0], 2),
        lambda x: linalg.vector_norm(x, 0),
        lambda x: linalg.vector_norm(x[0, 0, 0]),
        lambda x: linalg.vector_norm(x, keepdim=True),
        lambda x: x.norm(),
        lambda x: torch.norm(x, 1, dim=(1, 2)),
    ):
        torch.testing.assert_close(call(A), call(z))


def test_eigenvalues_with_equal_real_parts_stay_apart():
    S = randn(4, 4)
    D = tq.eye(4, dtype=torch.float64) * torch.tensor([1j, 2j, -3j, 0])
    values = linalg.eigvals(S @ D @ linalg.inv(S))
    np.testing.assert_allclose(sorted(values.imag), [0, 1, 2, 3], atol=1e-12)


@pytest.mark.parametrize("name", ["unitary", "repeated", "low_rank", "zero", "identity"])
def test_values_have_gradients_where_they_repeat(name):
    A = quaternions(HARD_MATRICES[name]).requires_grad_()
    losses = (
        linalg.svd(A).S.square().sum(),
        linalg.svdvals(A).square().sum(),
        linalg.eigh(A @ A.mH)[0].sum(),
    )
    for loss in losses:
        assert torch.allclose(torch.autograd.grad(loss, A)[0], 2 * A, atol=1e-12)


def test_gradient_of_pinv_at_constant_low_rank():
    def function(x, y):
        return linalg.pinv(tq.QuaternionTensor(x) @ tq.QuaternionTensor(y), rtol=1e-10).components

    inputs = [randn(*shape).components.requires_grad_() for shape in ((5, 2), (2, 4))]
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)


def test_volumes():
    A, B = randn(4, 4), randn(4, 4)
    assert tq.linalg.volume(A @ B).item() == pytest.approx(volume(A) * volume(B))
    assert tq.linalg.study_det(A).item() == pytest.approx(abs(np.linalg.det(phi(A))))
    assert tq.linalg.volume(tq.zeros(3, 2)) == tq.linalg.volume(tq.zeros(2, 2)) == 0
    assert tq.linalg.volume(tq.zeros(0, 0)) == 1


def test_log_volume_does_not_overflow_at_1500():
    A = (tq.randn(1500, 1500) / 100).triu(1) + 1e3j * tq.eye(1500)
    assert tq.linalg.log_volume(A.flip(0)).item() == pytest.approx(1500 * math.log(1e3), rel=1e-6)


def test_svd_lowrank_finds_the_leading_values_and_keeps_to_its_generator():
    A = quaternions(with_singular_values(0.8 ** np.arange(50), 60, 50))
    state = torch.get_rng_state()

    def error(**options):
        return distance(tq.linalg.svd_lowrank(A, 5, **options).S.numpy(), singular_values(A)[:5])

    assert error() < 1e-8 < 1e-3 < error(oversampling=0, power_iterations=0)
    seeded = [error(oversampling=1, generator=torch.Generator().manual_seed(s)) for s in (1, 1, 2)]
    assert seeded[0] == seeded[1] != seeded[2] and torch.equal(state, torch.get_rng_state())


def test_newton_schulz_says_how_it_ended():
    A = torch.stack([quaternions(with_singular_values(s, 8, 6)) for s in ([1, 1], [1, 1e-9], [])])
    result = tq.linalg.newton_schulz_pinv(A, max_iter=2000)
    assert result.converged.all() and result.iterations[0] < 10 < result.iterations[1] < 80
    assert linalg.matrix_norm(result.pinv, 2).tolist() == pytest.approx([1, 1e9, 0], rel=1e-5)
    assert tq.linalg.newton_schulz_pinv(A, max_iter=20).converged.tolist() == [True, False, True]


@pytest.mark.parametrize("scale", [2.0**-90, 2.0**90])
def test_the_gradient_of_a_null_space_at_any_scale(scale):
    A, weight = randn(2, 4, dtype=torch.float32).requires_grad_(), randn(4, 4, dtype=torch.float32)
    found, expected = (
        torch.autograd.grad((N := tq.linalg.null_space(A * s)) @ N.mH, A, weight)[0]
        for s in (scale, 1)
    )
    assert torch.allclose(found, expected, atol=1e-5)
