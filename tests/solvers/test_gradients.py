"""The solvers' derivatives are those of the direct solutions, or they raise."""

import pytest
import torch

import torchquat as tq
from tests.samples import DEVICES, randn, with_singular_values
from tests.solvers.test_poor_preconditioners import every_form

Q = tq.QuaternionTensor


def gmres(A, b, **options):
    return tq.gmres(A[0] if isinstance(A, tuple) else A, b, **options)


def gradients(function, *inputs):
    inputs = [x.detach().requires_grad_() for x in inputs]
    output = function(*inputs)
    loss = (output * randn(*output.shape, seed=5).to(output.device)).real.sum()
    return [g.components for g in torch.autograd.grad(loss, inputs)]


def assert_same_gradients(function, reference, *inputs, tolerance=1e-7):
    for found, expected in zip(
        *(gradients(f, *inputs) for f in (function, reference)), strict=True
    ):
        assert (found - expected).norm() <= tolerance * expected.norm()


def least_squares(A, b):
    return torch.linalg.lstsq(A, b, rcond=1e-13).solution


def regular(*shape):
    return randn(*shape) + 8 * tq.eye(shape[-1])


@pytest.mark.filterwarnings("error:Converting a tensor with requires_grad")
@every_form
@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("columns", [(), (3,)], ids=str)
@pytest.mark.parametrize("scale", [1, 1e-100])
def test_gmres(form, columns, scale, device):
    A, b = scale * regular(9, 9).to(device), randn(9, *columns, device=device)
    assert_same_gradients(lambda A, b: gmres(form(A), b).solution, torch.linalg.solve, A, b)


MATRICES = {
    "tall": randn(20, 5, seed=0),
    "square": randn(6, 6, seed=0),
    "wide": randn(4, 9, seed=0),
    "singular": tq.from_numpy(with_singular_values([3, 2, 1], 9, 6)),
    "ill-conditioned": tq.from_numpy(with_singular_values([1, 0.1, 1e-2, 1e-4], 12, 4)),
    "huge": 1e100 * randn(8, 3, seed=0),
}


@every_form
@pytest.mark.parametrize("A", MATRICES.values(), ids=MATRICES)
def test_lsqr(form, A):
    b = randn(len(A), 2)
    assert_same_gradients(lambda A, b: tq.lsqr(form(A), b).solution, least_squares, A, b)


@every_form
def test_lsqr_with_short_columns(form):
    units, b = torch.logspace(0, -15, 4, dtype=torch.float64), randn(20)
    assert_same_gradients(
        lambda A, b: tq.lsqr(form(A * units), b).solution * units, least_squares, randn(20, 4), b
    )


@pytest.mark.parametrize(("solver", "m"), [(tq.gmres, 6), (tq.lsqr, 15)])
@pytest.mark.parametrize(("of_a", "of_b"), [((2,), (2,)), ((), (3,)), ((2, 1), (3,))], ids=str)
def test_batches_broadcast(solver, m, of_a, of_b):
    A, b = randn(*of_a, m, 6) + 8 * tq.eye(m, 6), randn(*of_b, m, 2)
    assert_same_gradients(
        lambda A, b: solver(A, b).solution, lambda A, b: torch.linalg.pinv(A) @ b, A, b
    )


@pytest.mark.parametrize("solver", [gmres, tq.lsqr])
def test_in_float32_and_with_a_plain_right_hand_side(solver):
    A, b = regular(9, 9).float(), torch.randn(9, requires_grad=True)
    found, expected = (
        torch.autograd.grad(x.norm(), b)[0]
        for x in (solver(A, b).solution, torch.linalg.solve(A, b))
    )
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-5)


@every_form
@pytest.mark.parametrize("solver", [gmres, tq.lsqr])
def test_a_preconditioner_serves_the_backward_pass_and_gets_no_gradient(solver, form):
    A = tq.from_numpy(with_singular_values(torch.logspace(0, -4, 12), 12, 12))
    M = (torch.linalg.inv(A) @ (tq.eye(12) + 1e-3 * randn(12, 12))).requires_grad_()

    def solution(A, b):
        given = form(M)[0] if solver is gmres and isinstance(form(M), tuple) else form(M)
        return solver(A, b, preconditioner=given, max_iter=8).solution

    assert_same_gradients(solution, torch.linalg.solve, A, b := randn(12))
    assert not torch.autograd.grad(solution(A, b).norm(), M)[0].any()


def test_the_residual_of_lsqr_has_its_gradient():
    def reference(A, b):
        return (b - A @ least_squares(A, b)).norm() / b.norm()

    assert_same_gradients(lambda A, b: tq.lsqr(A, b).residual, reference, randn(9, 3), randn(9))


@pytest.mark.parametrize("mode", [torch.func.grad, torch.func.jvp])
@pytest.mark.parametrize(
    ("solver", "A"),
    [(tq.gmres, MATRICES["square"]), *((tq.lsqr, MATRICES[name]) for name in ("tall", "wide"))],
)
def test_other_modes(solver, A, mode):
    a, b, way = A.components, randn(len(A)), randn(*A.shape).components

    def slope(solve):
        def loss(a):
            return solve(Q(a), b).real.sum()

        return mode(loss, (a,), (way,))[1] if mode is torch.func.jvp else mode(loss)(a)

    torch.testing.assert_close(slope(lambda A, b: solver(A, b).solution), slope(least_squares))


@pytest.mark.parametrize("solver", [tq.gmres, tq.lsqr])
def test_no_derivative_is_silently_wrong(solver):
    A, b = regular(9, 9).requires_grad_(), randn(9)
    for field in ("solution", "residual"):
        early = getattr(solver(A, b, max_iter=1, preconditioner=None), field)
        with pytest.raises(torch.linalg.LinAlgError, match="hasn't converged"):
            (early.norm() + A.norm()).backward()
    (gradient,) = torch.autograd.grad(solver(A, b).solution.norm() + A.norm(), A, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivative"):
        gradient.norm().backward()


def test_an_arbitrary_solution_has_a_gradient_only_where_the_choice_does_not_matter():
    A, T, b = MATRICES["wide"], regular(9, 9), randn(4).requires_grad_()
    with pytest.raises(torch.linalg.LinAlgError, match="many x fit"):
        tq.lsqr(A, b, preconditioner=T).solution.norm().backward()
    assert_same_gradients(
        lambda b: A @ tq.lsqr(A, b, preconditioner=T).solution, lambda b: 1 * b, b
    )


@pytest.mark.parametrize(
    "hide", [lambda x: x.detach(), lambda x: tq.from_numpy(x.numpy())], ids=["detached", "NumPy"]
)
def test_a_function_that_leaves_autograd(hide):
    A, b = regular(9, 9), randn(9).requires_grad_()
    with pytest.raises(RuntimeError, match="autograd can't pass"):
        tq.gmres(lambda x: x + A @ hide(x), b).solution.norm().backward()
    assert_same_gradients(
        lambda b: tq.gmres(A, b, preconditioner=hide).solution,
        lambda b: torch.linalg.solve(A, b),
        b,
    )
    assert not tq.gmres(lambda x: A @ hide(x), b.detach()).solution.requires_grad
