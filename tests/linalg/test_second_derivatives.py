"""Second derivatives, at generic points and at structured ones."""

import pytest
import torch
from torch import linalg

import torchquat as tq
from tests.linalg.operations import OPERATIONS
from tests.samples import randn
from tests.tensor.test_modes import FIRST, SECOND

STRUCTURES = {
    "generic": lambda A: A,
    "real": lambda A: tq.QuaternionTensor(A.components * torch.tensor([1, 0, 0, 0])),
    "pure": lambda A: tq.QuaternionTensor(A.components * torch.tensor([0, 1, 1, 1])),
    "diagonal": lambda A: A.tril().triu(),
    "banded": lambda A: A.tril(1).triu(-1),
}
# Sums and extremes of moduli have a kink at each zero entry.
KINKED = (
    "matrix_norm-1",
    "matrix_norm--1",
    "matrix_norm-inf",
    "matrix_norm--inf",
    "vector_norm-1",
    "cond-1",
)
REFUSAL = "second derivative isn't implemented"


def plain(tensor):
    return getattr(tensor, "components", tensor)


def curved(numbers):
    return (numbers + torch.arange(len(numbers)).cos()).square().sum()


def lift(matrix):
    return tq.zeros(matrix.shape, dtype=matrix.dtype) + matrix


def second(function, at=0.0):
    s = torch.tensor(at, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(function(s), s, create_graph=True)
    return torch.autograd.grad(slope, s)[0].item()


def is_smooth(op, structure, shape):
    if structure == "real" and op.name in ("eig", "eigvals"):
        return False
    if structure in ("diagonal", "banded"):
        has_zero_row = shape[0] > shape[1] + (structure == "banded")
        return op.name not in KINKED and not (op.name.startswith("vector_norm") and has_zero_row)
    return True


@pytest.mark.parametrize(
    "op", [op for op in OPERATIONS if op.name != "matrix_rank"], ids=lambda op: op.name
)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_every_operation_wherever_it_is_smooth(op, structure):
    for shape in op.shapes:
        if not is_smooth(op, structure, shape):
            continue
        A, direction = STRUCTURES[structure](randn(*shape)), randn(*shape)

        def along(s, A=A, direction=direction):
            parts = op.invariant(op.run(op.smooth(A + s[0] * direction + s[1] * direction.conj())))
            return curved(torch.cat([plain(part).flatten() for part in parts]))

        assert torch.autograd.gradgradcheck(
            along, torch.zeros(2, dtype=torch.float64, requires_grad=True), fast_mode=True
        )


D, E = torch.tensor([[2.0, 0], [0, 1]]).double(), torch.tensor([[0.0, 1], [1, 0]]).double()


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda A: linalg.svdvals(A)[0], 2),
        (lambda A: linalg.svd(A).S[0], 2),
        (lambda A: linalg.matrix_norm(A, 2), 2),
        (lambda A: linalg.eigvalsh(A)[0], -2),
        (lambda A: linalg.eigh(A).eigenvalues[0], -2),
        (lambda A: linalg.matrix_norm(A) ** 2, 4),
        (lambda A: abs(A).square().sum(), 4),
        (lambda A: linalg.svdvals(A).square().sum(), 4),
    ],
)
def test_known_curvatures(function, expected):
    assert second(lambda s: function(lift(D + s * E))) == pytest.approx(expected)


@pytest.mark.parametrize("shape", [(3, 3), (4, 3), (3, 4)])
def test_repeated_values_give_the_right_curvature_or_an_error(shape):
    A, direction = linalg.svd(randn(*shape), False), randn(*shape)

    def with_values(values, function):
        return lambda s: function((A.U * torch.tensor(values)) @ A.Vh + s * direction)

    for values, function in (
        ([1.0, 1, 1], lambda A: linalg.matrix_norm(A, "nuc")),
        ([2.0, 1, 1], lambda A: linalg.matrix_norm(A, 2) ** 2),
        ([2.0, 0, 0], lambda A: linalg.svdvals(A)[0] ** 2),
    ):
        f, h = with_values(values, function), torch.tensor(1e-4, dtype=torch.float64)
        assert second(f) == pytest.approx((f(h) - 2 * f(0 * h) + f(-h)).item() / 1e-8, rel=1e-5)
    for values, function in (
        ([1.0, 1, 1], lambda A: (linalg.svdvals(A) - 1).square().sum()),
        ([2.0, 1, 0], lambda A: linalg.svdvals(A) @ linalg.svdvals(A)),
        ([1.0, 1, 0.5], lambda A: linalg.matrix_norm(A, 2)),
        ([2.0, 1, 1], lambda A: linalg.eigvalsh(A @ A.mH).square().sum()),
    ):
        with pytest.raises(RuntimeError, match=REFUSAL):
            second(with_values(values, function))


def test_real_eigenvalues_have_a_first_derivative_only():
    s = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(linalg.eigvals(lift(D + s * D)).real.sum(), s, create_graph=True)
    assert slope.item() == pytest.approx(3)
    with pytest.raises(RuntimeError, match=REFUSAL):
        slope.backward()


@pytest.mark.filterwarnings("ignore:.*jit.script")
@pytest.mark.parametrize(("outer", "inner"), SECOND)
def test_every_pair_of_modes_is_right_or_refuses(outer, inner):
    zero, eye = torch.zeros((), dtype=torch.float64), torch.eye(2, dtype=torch.float64)
    assert outer(inner(lambda s: linalg.svdvals(lift(D + s * (E + D)))[0]))(
        zero
    ).item() == pytest.approx(2)
    for at_a_repeat in (
        lambda s: (linalg.svdvals(lift(eye + s * E)) - 1).square().sum(),
        lambda s: (linalg.svdvals(lift(D - eye + s * E)) - 0.5).square().sum(),
        lambda s: linalg.eigvalsh(lift(eye + s * E)).square().sum(),
        lambda s: linalg.eigvals(lift(D + s * E)).real[0],
    ):
        with pytest.raises(RuntimeError, match=REFUSAL):
            outer(inner(at_a_repeat))(zero)


@pytest.mark.filterwarnings("ignore:.*jit.script")
@pytest.mark.parametrize("mode", FIRST)
def test_a_first_derivative_needs_no_gap(mode):
    def nuclear_norm(s):
        return linalg.matrix_norm(lift(torch.eye(2, dtype=torch.float64) + s * (D + E)), "nuc")

    assert mode(nuclear_norm)(torch.zeros((), dtype=torch.float64)).item() == pytest.approx(3)


POINTS = [
    [0.5, -1, 2, 0.3],
    [2, 0, 0, 0],
    [2, 1e-9, 0, 0],
    [2, 0.0199, 0, 0],
    [2, 0, 0.0201, 0],
    [0, 1, -2, 0],
    [-1, 0, 0, 1],
]
ENTRYWISE = {
    "exp": (torch.exp, [[0, 0, 0, 0], [-3, 0, 0, 0]]),
    "log": (torch.log, []),
    "sqrt": (torch.sqrt, []),
    "abs": (torch.abs, [[-3, 0, 0, 0]]),
    "squared abs": (lambda q: abs(q) ** 2, [[0, 0, 0, 0]]),
    "sgn": (torch.sgn, [[-3, 0, 0, 0]]),
    "reciprocal": (torch.reciprocal, [[-3, 0, 0, 0]]),
    "quotient": (lambda q: (q + 1j) / q, [[-3, 0, 0, 0]]),
    "cube": (lambda q: q**3, [[0, 0, 0, 0]]),
    "tensor square": (lambda q: q ** torch.tensor(2.0), [[0, 0, 0, 0], [-3, 0, 0, 0]]),
    "real power": (lambda q: q**0.7, []),
    "real base": (lambda q: 2**q, [[0, 0, 0, 0]]),
    "power": (lambda q: q**q, []),
}


@pytest.mark.parametrize("name", ENTRYWISE)
def test_entrywise_functions_on_and_near_the_real_axis(name):
    function, more = ENTRYWISE[name]
    x = torch.tensor([*POINTS, *more], dtype=torch.float64, requires_grad=True)

    def of_components(x):
        return plain(function(tq.QuaternionTensor(x)))

    torch.testing.assert_close(of_components(x), of_components(x.detach()), rtol=1e-14, atol=1e-14)
    assert torch.autograd.gradcheck(of_components, x, fast_mode=True, atol=1e-8, rtol=1e-6)
    assert torch.autograd.gradgradcheck(of_components, x, fast_mode=True, atol=1e-7, rtol=1e-6)


def test_the_curvature_of_a_rotation():
    assert second(lambda s: (lift(s) * 1j).exp().real) == pytest.approx(-1)


@pytest.mark.parametrize("structure", ["generic", "real", "pure", "banded"])
def test_what_the_table_leaves_out(structure):
    A, direction, u = STRUCTURES[structure](randn(4, 4)), randn(4, 4), randn(4)
    for function in (
        tq.linalg.volume,
        tq.linalg.study_det,
        lambda A: tq.metrics.relative_frobenius(A, A.mT),
        lambda A: tq.metrics.relative_spectral(A, A.mT + direction),
        lambda A: tq.metrics.psnr(A, direction),
        lambda A: tq.linalg.sherman_morrison(A, u, u),
        lambda A: tq.maxvol(A[:, :2]).coefficients,
        lambda A: tq.rect_maxvol(A[:, :2], min_rows=3).coefficients,
        lambda A: tq.cur(A, 2).reconstruct(),
        lambda A: tq.nn.CUR(2, core="cross")(A),
    ):
        s = torch.zeros((), dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradgradcheck(
            lambda s, f=function: curved(plain(f(A + s * direction)).flatten()), s
        )
