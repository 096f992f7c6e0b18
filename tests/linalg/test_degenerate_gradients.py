"""At repeated values and low rank a derivative matches central differences, or it raises."""

import pytest
import torch
from torch import linalg

import torchquat as tq
from tests.samples import DTYPES, randn, with_eigenvalues, with_singular_values

Q = tq.QuaternionTensor


def spectrum(values, m, n):
    return tq.from_numpy(with_singular_values(values, m, n))


def eye(m, n=None):
    return tq.eye(m, n or m, dtype=torch.float64)


def of_svd(function, full=False):
    return lambda A: function(*linalg.svd(A, full))


def of_eigh(function):
    return lambda A: function(*linalg.eigh(A + A.mH))


def weighted(function, weights=None):
    def loss(a):
        output = function(Q(a))
        given = randn(*output.shape, seed=7) if weights is None else weights
        return (output.components * given.components.to(a.dtype)).sum()

    return loss


def assert_gradient(function, A, dtype=torch.float64, weights=None, along=None):
    loss, a = weighted(function, weights), A.components
    point = a.to(dtype, copy=True).requires_grad_()
    (gradient,) = torch.autograd.grad(loss(point), point)
    for seed in range(3):
        way = (along or (lambda E: E))(randn(*A.shape, seed=seed)).components
        slope = (loss(a + 1e-5 * way) - loss(a - 1e-5 * way)) / 2e-5
        tolerance = 1e-6 if dtype == torch.float64 else 2e-3
        assert abs((gradient * way).sum() - slope) <= tolerance * (1 + gradient.norm())


def assert_refused(function, A, match, weights=None):
    point = A.components.clone().requires_grad_()
    value = weighted(function, weights)(point)
    with pytest.raises(torch.linalg.LinAlgError, match=match):
        value.backward()


REPEATED = {
    "unitary": spectrum([1] * 5, 5, 5),
    "identity": 3 * eye(4),
    "tall": spectrum([3, 3, 3, 1, 1], 8, 5),
    "wide": spectrum([2, 2, 0.5], 3, 7),
    "close": spectrum([2 + 1e-13, 2, 1 + 1e-6, 1], 4, 4),
    "a batch": torch.stack((spectrum([2, 2, 1], 3, 3), randn(3, 3, seed=1))),
}
OF_SINGULAR_VALUES = {
    "product": lambda U, S, Vh: (U * S[..., None, :]) @ Vh,
    "polar": lambda U, S, Vh: U @ Vh,
    "shrunk": lambda U, S, Vh: (U * (S[..., None, :] - 0.7).relu()) @ Vh,
    "inverse": lambda U, S, Vh: (Vh.mH / S[..., None, :]) @ U.mH,
    "root": lambda U, S, Vh: (U * S[..., None, :].sqrt()) @ U.mH,
    "polar and norm": lambda U, S, Vh: U @ Vh + S.sum(),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("function", OF_SINGULAR_VALUES.values(), ids=OF_SINGULAR_VALUES)
@pytest.mark.parametrize("A", REPEATED.values(), ids=REPEATED)
def test_functions_of_repeated_singular_values(A, function, dtype):
    assert_gradient(of_svd(function), A, dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "function",
    [
        lambda L, V: (V * L.exp()) @ V.mH,
        lambda L, V: (V * (L + 5).rsqrt()) @ V.mH,
        lambda L, V: V[:, -2:] @ V[:, -2:].mH,
    ],
    ids=["exp", "whitening", "projector"],
)
@pytest.mark.parametrize("values", [[-1, -1, -1, 1, 1], [0, 0, 0, 0.5, 1]], ids=str)
def test_functions_of_repeated_eigenvalues(values, function, dtype):
    assert_gradient(of_eigh(function), tq.from_numpy(with_eigenvalues(values)), dtype)


@pytest.mark.parametrize(
    "values", [torch.logspace(1.5, -4, 24).tolist(), [30, 9, 3]], ids=["a photograph's", "low rank"]
)
def test_whitening_data_whose_small_eigenvalues_cluster(values):
    """The loss reaches them faintly, and the function's slope differs from one to the next."""

    def whitened(A):
        L, V = linalg.eigh(A @ A.mH)
        return (V / (L + 1)) @ V.mH @ A

    A, G = spectrum(values, 24, 24).requires_grad_(), randn(24, 24, seed=7)
    (expected,) = torch.autograd.grad(linalg.solve(A @ A.mH + eye(24), A), A, G)
    (found,) = torch.autograd.grad(whitened(A.float()), A, G.float())
    assert (found - expected).norm() <= 2e-3 * expected.norm()


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_loss_within_the_span_of_a_matrix_of_low_rank(dtype):
    small = torch.rand(1, 3, 8, 8, generator=torch.Generator().manual_seed(0), dtype=dtype)
    smooth = torch.nn.functional.interpolate(small, size=64, mode="bicubic")[0]
    a = tq.from_rgb(smooth).components.clone().requires_grad_()
    rebuilt = of_svd(OF_SINGULAR_VALUES["product"])(Q(a))
    (gradient,) = torch.autograd.grad(rebuilt.components.square().sum(), a)
    assert (gradient - 2 * a).norm() <= 100 * torch.finfo(dtype).eps * a.norm()


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_limit_does_not_depend_on_the_scale(scale):
    A, G = (REPEATED["tall"].float() * scale).requires_grad_(), randn(8, 5).float()
    (gradient,) = torch.autograd.grad(of_svd(OF_SINGULAR_VALUES["product"])(A), A, G)
    assert torch.allclose(gradient, G, atol=1e-4)


@pytest.mark.parametrize("dtype", DTYPES)
def test_vectors_of_a_matrix_of_low_rank(dtype):
    A = spectrum([3, 2, 1], 7, 4)
    assert_gradient(of_svd(lambda U, S, Vh: (U[:, :2] * S[:2]) @ Vh[:2]), A, dtype)
    assert_gradient(of_svd(lambda U, S, Vh: Vh[3:].mH @ Vh[3:]), A, dtype)
    assert_gradient(of_svd(lambda U, S, Vh: U[:, :1] @ Vh[:1]), eye(4, 3) * (eye(3)[0]), dtype)


@pytest.mark.parametrize("shape", [(6, 3), (2, 5)])
def test_the_extra_vectors_of_a_full_svd_move(shape):
    def projectors(U, S, Vh):
        rest = U[:, len(S) :] if len(U) > len(S) else Vh[len(S) :].mH
        return rest @ rest.mH

    assert_gradient(of_svd(projectors, True), A := randn(*shape))
    loss = weighted(of_svd(projectors, True))
    point = A.components.clone().requires_grad_()
    assert torch.autograd.gradcheck(loss, point, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(loss, point, fast_mode=True)


def test_what_the_backward_pass_cannot_know_is_refused():
    product, one_entry = of_svd(OF_SINGULAR_VALUES["product"]), torch.outer(eye(3)[0], eye(3)[1])
    assert_refused(product, eye(3), "isn't determined", one_entry)
    assert_refused(product, 0 * eye(3), "isn't determined")
    assert_gradient(of_svd(OF_SINGULAR_VALUES["polar"]), eye(3), weights=one_entry)
    two_terms = of_svd(lambda U, S, Vh: torch.stack((U @ Vh, (U * S) @ Vh)))
    assert_refused(two_terms, REPEATED["unitary"], "isn't determined")
    logarithm = of_eigh(lambda L, V: (V * L.log()) @ V.mH)
    assert_refused(logarithm, eye(3) / 2, "isn't determined", torch.ones_like(eye(3)))


@pytest.mark.parametrize(
    ("function", "A", "match"),
    [
        (of_svd(lambda U, S, Vh: U[:, :1] @ Vh[:1]), REPEATED["tall"], "isn't determined"),
        (of_svd(lambda U, S, Vh: U @ Vh), spectrum([2, 1], 3, 3), "isn't determined"),
        (of_svd(lambda U, S, Vh: U @ U.mH), spectrum([2, 1], 5, 3), "isn't determined"),
        (of_eigh(lambda L, V: V[:, :1] @ V[:, :1].mH), eye(3), "isn't determined"),
        (of_svd(lambda U, S, Vh: U), randn(3, 3, seed=0), "factor of modulus 1"),
        (of_eigh(lambda L, V: V), randn(3, 3, seed=0), "factor of modulus 1"),
        (lambda A: linalg.eig(A)[1], randn(3, 3, seed=0), "factor of modulus 1"),
        (lambda A: linalg.eig(A)[1], eye(3), "repeat"),
        (of_svd(lambda U, S, Vh: U[:, 2:], True), randn(4, 2, seed=0), "which basis"),
        (tq.linalg.null_space, randn(2, 4, seed=0), "which basis"),
        (lambda A: torch.matmul(*linalg.qr(A)), spectrum([2, 1], 5, 3), "dependent"),
        (lambda A: linalg.lu(A)[1], spectrum([2, 1], 4, 4), "dependent"),
    ],
)
def test_a_gradient_that_does_not_exist_is_refused(function, A, match):
    assert_refused(function, A, match)


def test_forward_mode_and_second_derivatives_are_refused_at_a_repeat():
    loss, a = weighted(of_svd(OF_SINGULAR_VALUES["product"])), REPEATED["tall"].components
    with pytest.raises(torch.linalg.LinAlgError, match="forward mode"):
        torch.func.jvp(loss, (a,), (a,))
    with pytest.raises(RuntimeError, match="second derivative"):
        torch.autograd.functional.hvp(loss, a, a)
    norm, slope = torch.func.jvp(lambda a: linalg.svdvals(Q(a)).sum(), (a,), (a,))
    assert torch.allclose(norm, slope)


@pytest.mark.parametrize("way", ["vmap", pytest.param("compiled", marks=pytest.mark.slow)])
def test_the_limit_and_the_refusal_hold_when_transformed(way):
    def gradient(function, a):
        loss = weighted(of_svd(function), G)
        if way == "vmap":
            return torch.func.vmap(torch.func.grad(loss))(a[None])[0]
        torch.compiler.reset()
        compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
        return torch.autograd.grad(compiled(a := a.clone().requires_grad_()), a)[0]

    G, a = randn(8, 5), REPEATED["tall"].components
    torch.testing.assert_close(gradient(OF_SINGULAR_VALUES["product"], a), G.components)
    with pytest.raises(torch.linalg.LinAlgError, match="isn't determined"):
        gradient(lambda U, S, Vh: U[:, :1] @ Vh[:1], a)


@pytest.mark.parametrize("A", [spectrum([2, 1], 5, 4), randn(5, 4, seed=0) * eye(4)[:2].sum(0)])
def test_the_independent_part_of_a_qr_has_its_gradient(A):
    def leading(A):
        Q, R = linalg.qr(A)
        return Q[:, :2] @ R[:2]

    assert_gradient(leading, A)


@pytest.mark.parametrize("values", [[3, 2, 0.2, 0.1], [2, 2, 0.1, 0.1]], ids=str)
def test_a_tolerance_that_cuts_off_real_values(values):
    A, b = spectrum(values, 6, 4), randn(6, 2)
    assert_gradient(lambda A: linalg.pinv(A, rtol=0.3), A)
    assert_gradient(lambda A: linalg.lstsq(A, b, rcond=0.3).solution, A)
    assert_gradient(lambda A: (N := tq.linalg.null_space(A, rtol=0.3)) @ N.mH, A)


def truncated(rank, **options):
    return lambda A: OF_SINGULAR_VALUES["product"](*tq.linalg.svd_lowrank(A, rank, **options))


LOW_RANK = {
    "rank 6": (randn(36, 6, seed=0) @ randn(6, 28, seed=1) / 30, 2),
    "its own rank": (spectrum([3, 2, 1], 20, 30), 3),
    "repeated": (spectrum([2, 2, 1], 20, 16), 2),
    "smooth": (spectrum(torch.logspace(0, -19, 20, dtype=torch.float64), 24, 20), 2),
    "flat": (torch.ones_like(eye(16)) * (0.2j + 0.1), 1),
    "full": (randn(30, 20, seed=0) / 10, 3),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("A", "rank"), LOW_RANK.values(), ids=LOW_RANK)
def test_svd_lowrank(A, rank, dtype):
    assert_gradient(truncated(rank), A, dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("level", [0, 0.5])
def test_svd_lowrank_of_a_flat_patch_at_a_higher_rank(level, dtype):
    A = torch.ones_like(eye(16)) * level * (1 + 1j)
    assert_gradient(truncated(4), A, dtype, along=lambda E: (E @ A + A @ E) / 16)
