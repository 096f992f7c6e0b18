"""The table of operations. A new row gets every check in ``test_operations.py``."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from torch import linalg

import torchquat as tq
from tests.reference import (
    adjoint,
    array,
    distance,
    moduli,
    phi,
    quaternions,
    singular_values,
    unphi,
)


def same(a):
    return a


def anything(a, eps):
    return True


def is_square(a, eps):
    return a.shape[0] == a.shape[1]


def is_filled(a, eps):
    return a.size > 0


def is_invertible(a, eps):
    return is_square(a, eps) and (a.size == 0 or np.linalg.cond(phi(a)) < 0.01 / eps)


def has_clear_rank(a, eps):
    """No singular value is near the threshold, where rounding decides."""
    values = singular_values(a)
    return not (
        (values > eps * values[:1]) & (values < 200 * eps * max(a.shape) * values[:1])
    ).any()


def is_well_conditioned(a, eps):
    return a.size > 0 and np.linalg.cond(phi(a)) < 1e3


@dataclass(frozen=True)
class Operation:
    """``run(A)`` calls it, and ``errors(A, result)`` should each be a few times n·eps.

    ``prepare`` turns a hard matrix into a fit input, if that ``applies``. ``invariant(result)``
    lists tensors free of arbitrary phases, to differentiate and to compare; ``smooth(A)`` is the
    differentiable counterpart of ``prepare``.
    """

    name: str
    run: Callable
    errors: Callable
    applies: Callable = anything
    prepare: Callable = same
    smooth: Callable = same
    invariant: Callable = lambda result: list(result) if isinstance(result, tuple) else [result]
    shapes: tuple = ((4, 4), (5, 3), (3, 5))
    like_complex: bool = True
    batched: bool = True


SQUARE = ((4, 4),)


def size(M):
    scale = np.abs(M).max(initial=0)
    return scale and scale * np.linalg.norm(M / scale)


def ratio(error, scale):
    return error / scale if error else 0.0


def unit_scale(a):
    return a / (size(a) or 1)


def numbers(tensor):
    return tensor.detach().cpu().double().numpy()


def other(A, rows, columns):
    """A fixed second operand, complex if A is. It is complex-valued for a constant such A."""
    values = np.random.default_rng(7).standard_normal((rows, columns, 4))
    if A.is_complex():
        return torch.tensor(values[..., 0] + 1j * values[..., 1], device=A.device)
    is_plain = type(A.components) is torch.Tensor and not (A.is_meta or A.requires_grad)
    if is_plain and not torch.func.debug_unwrap(A.components)[..., 2:].any():
        values[..., 2:] = 0
    return quaternions(values, A.dtype, A.device)


def not_orthonormal(Q):
    return distance(adjoint(phi(Q)) @ phi(Q), np.eye(2 * Q.shape[1]))


def diagonal_phi(values, m, n):
    middle = np.zeros((m, n, 4))
    middle[range(len(values)), range(len(values)), 0] = numbers(values)
    return phi(middle)


def solve_error(A, X, B):
    return ratio(size(A @ X - B), size(A) * size(X) + size(B))


def qr_errors(A, result):
    Q, R = result[:2]
    diagonal = array(R.diagonal())
    assert (R.tril(-1) == 0).all() and (diagonal[:, 1:] == 0).all() and (diagonal[:, 0] >= 0).all()
    return [distance(phi(Q) @ phi(R), phi(A)), not_orthonormal(Q)]


def qr_invariant(result):
    """torch's R has a real diagonal of either sign."""
    Q, R = result
    signs = R.diagonal(dim1=-2, dim2=-1).real.sign()
    return [Q * signs[..., None, :], R * signs[..., None]]


def pivoted_qr_errors(A, result):
    assert sorted(result.pivots.tolist()) == list(range(A.shape[1]))
    rises = np.diff(array(result.R.diagonal())[:, 0]).max(initial=0)
    return [*qr_errors(A[:, result.pivots], result), ratio(rises, size(phi(A)))]


def lu_errors(A, result):
    P, L, U = result
    assert (L.triu(1) == 0).all() and (L.diagonal() == 1).all() and (U.tril(-1) == 0).all()
    assert not_orthonormal(P) == 0
    return [distance(phi(P) @ phi(L) @ phi(U), phi(A)), moduli(phi(L)).max(initial=1) - 1]


def svd_errors(A, result):
    U, S, Vh = result
    product = phi(U) @ diagonal_phi(S, U.shape[1], Vh.shape[0]) @ phi(Vh)
    values = distance(numbers(S), singular_values(A))
    return [distance(product, phi(A)), not_orthonormal(U), not_orthonormal(Vh.mH), values]


def svd_invariant(result):
    U, S, Vh = result
    U, Vh = U[..., : S.shape[-1]], Vh[..., : S.shape[-1], :]
    weights = torch.arange(1, S.shape[-1] + 1, device=S.device)
    return [S, (U * weights) @ Vh, (U * weights) @ U.mH, (Vh.mH * weights) @ Vh]


def hermitian(a):
    return unphi(phi(a) + adjoint(phi(a))) / 2


def gram(a):
    return unphi(phi(unit_scale(a)) @ adjoint(phi(unit_scale(a))))


def is_definite(a, eps):
    return a.shape[0] == 0 or (a.size > 0 and a.any() and np.linalg.cond(phi(gram(a))) < 0.05 / eps)


def eigh_errors(A, result):
    values, V = result
    product = phi(V) @ diagonal_phi(values, *A.shape) @ adjoint(phi(V))
    return [distance(product, phi(A)), not_orthonormal(V), *eigvalsh_errors(A, values)]


def eigvalsh_errors(A, values):
    return [distance(numbers(values), np.linalg.eigvalsh(phi(A))[::2])]


def eigh_invariant(result):
    values, V = result
    return [values, (V * torch.arange(1, V.shape[-1] + 1, device=V.device)) @ V.mH]


def eigvals_errors(A, values):
    """With their conjugates they must be Φ's; errors are weighed by the eigenvalues' condition."""
    ours = values.cpu().numpy().astype(complex)
    assert (ours.imag >= 0).all() and ours.shape == A.shape[:1]
    if not ours.size:
        return [0]
    theirs, vectors = np.linalg.eig(phi(A))
    gaps = np.abs(np.concatenate((ours, ours.conj()))[:, None] - theirs)
    worst = gaps[scipy.optimize.linear_sum_assignment(gaps)].max()
    return [ratio(worst, size(phi(A)) * np.linalg.cond(vectors))]


def eig_errors(A, result):
    values, V = result
    residual = phi(A) @ phi(V) - phi(V) @ np.diag([*values.tolist(), *values.conj().tolist()])
    lengths = np.linalg.norm(moduli(phi(V)), axis=0)
    return [ratio(size(residual), size(phi(A))), size(lengths - 1), *eigvals_errors(A, values)]


def eig_invariant(result):
    """v i vᴴ is the same for each complex multiple of v."""
    values, V = result
    return [values.real, values.imag, (V * (1j * values + 2)[..., None, :]) @ V.mH]


def null_space_errors(A, N):
    assert N.shape == (A.shape[1], A.shape[1] - reference_pinv(A)[1])
    return [ratio(size(phi(A) @ phi(N)), size(phi(A))), not_orthonormal(N)]


def lu_solve(left, flip):
    def run(A):
        B = other(A, *((A.shape[-1], 2) if left else (2, A.shape[-1])))
        return linalg.lu_solve(*linalg.lu_factor(A), B, left=left, adjoint=flip)

    def errors(A, X):
        M, B = adjoint(phi(A)) if flip else phi(A), phi(other(A, *X.shape))
        return [solve_error(M, phi(X), B) if left else solve_error(M.T, phi(X).T, B.T)]

    return Operation(f"lu_solve-{left=}-{flip=}", run, errors, is_invertible, shapes=SQUARE)


def reference_pinv(A):
    threshold = torch.finfo(A.dtype).eps * max(A.shape)
    values = singular_values(A)
    kept = values[values > threshold * values[:1]]
    return np.linalg.pinv(phi(A), threshold), len(kept), kept[0] / kept[-1] if len(kept) else 1


def pinv_errors(A, X):
    expected, _, condition = reference_pinv(A)
    return [distance(phi(X), expected) / condition]


def lstsq_errors(A, result):
    inverse, rank, condition = reference_pinv(A)
    B = phi(other(A, A.shape[0], 2))
    assert result.rank == rank
    return [ratio(size(phi(result.solution) - inverse @ B), size(inverse) * size(B) * condition)]


def inverse_errors(A, X):
    eye = np.eye(2 * len(A))
    return [solve_error(phi(A), phi(X), eye), solve_error(phi(X), phi(A), eye)]


def triangular(upper, left, unit):
    def run(A):
        B = other(A, *((A.shape[-1], 2) if left else (2, A.shape[-1])))
        return linalg.solve_triangular(A, B, upper=upper, left=left, unitriangular=unit)

    def errors(A, X):
        a = (
            array(A)
            * (np.triu if upper else np.tril)(np.ones(A.shape), unit * (1 if upper else -1))[
                ..., None
            ]
        )
        T, B = phi(a) + unit * np.eye(2 * len(A)), phi(other(A, *X.shape))
        return [solve_error(T, phi(X), B) if left else solve_error(T.T, phi(X).T, B.T)]

    def applies(a, eps):
        return (
            is_square(a, eps)
            and len(a) < 20
            and np.abs(a.diagonal()).max(0).all()
            and (not unit or size(a) < 1e3)
            and (a.size == 0 or np.abs(a).max(2).min() > 1e-6 * np.abs(a).max())
        )

    return Operation(
        f"solve_triangular-{upper=}-{left=}-{unit=}", run, errors, applies, shapes=SQUARE
    )


def matrix_norm(order):
    def errors(A, value):
        values = singular_values(A)
        special = {2: values[0], -2: values[-1], "nuc": values.sum()}
        expected = special[order] if order in special else np.linalg.norm(moduli(phi(A)), order)
        return [ratio(abs(value.item() - expected), size(phi(A)))]

    return Operation(
        f"matrix_norm-{order}", lambda A: linalg.matrix_norm(A, order), errors, is_filled
    )


def vector_norm(order):
    def errors(A, values):
        return [distance(numbers(values), np.linalg.norm(moduli(phi(A)), order, axis=-1))]

    return Operation(
        f"vector_norm-{order}", lambda A: linalg.vector_norm(A, order, -1), errors, is_filled
    )


def cond(order):
    def errors(A, value):
        expected = np.linalg.cond(phi(A))
        if order is not None:
            expected = np.prod(
                [np.linalg.norm(moduli(M), order) for M in (phi(A), np.linalg.inv(phi(A)))]
            )
        return [abs(value.item() / expected - 1) / expected]

    def applies(a, eps):
        return a.size > 0 and is_invertible(a, eps)

    return Operation(
        f"cond-{order}", lambda A: linalg.cond(A, order), errors, applies, shapes=SQUARE
    )


def log_volume_errors(A, value):
    logs = np.log(singular_values(A))
    return [abs(value.item() - logs.sum()) / (np.linalg.cond(phi(A)) + np.abs(logs).max())]


def power(n):
    def errors(A, result):
        expected = np.linalg.matrix_power(phi(A), n)
        return [
            ratio(size(phi(result) - expected), size(phi(A)) ** n)
            if n >= 0
            else distance(phi(result), expected) / np.linalg.cond(phi(A)) ** -n
        ]

    def applies(a, eps):
        return is_square(a, eps) and (n >= 0 or is_well_conditioned(a, eps))

    return Operation(
        f"matrix_power-{n}",
        lambda A: linalg.matrix_power(A, n),
        errors,
        applies,
        unit_scale,
        shapes=SQUARE,
    )


def cholesky_errors(A, L):
    assert (L.triu(1) == 0).all() and (L.diagonal().vector == 0).all()
    return [distance(phi(L) @ adjoint(phi(L)), phi(A))]


def positive(A):
    return A @ A.mH


def symmetric(A):
    return A + A.mH


OPERATIONS = [
    Operation(
        "matmul",
        lambda A: A @ other(A, A.shape[-1], 3),
        lambda A, P: [solve_error(phi(A), phi(other(A, A.shape[-1], 3)), phi(P))],
    ),
    Operation(
        "matmul-both_sides",
        lambda A: A.mT @ A,
        lambda A, P: [solve_error(phi(A.mT), phi(A), phi(P))],
        prepare=unit_scale,
    ),
    Operation(
        "vecdot",
        lambda A: linalg.vecdot(A, other(A, *A.shape[-2:]), dim=-2),
        lambda A, d: [
            ratio(
                size(array(d) - unphi(adjoint(phi(A)) @ phi(other(A, *A.shape))).diagonal().T),
                size(phi(A)),
            )
        ],
    ),
    Operation(
        "multi_dot",
        lambda A: linalg.multi_dot([other(A, 2, A.shape[0]), A, other(A, A.shape[1], 9)]),
        lambda A, P: [
            distance(phi(P), phi(other(A, 2, A.shape[0])) @ phi(A) @ phi(other(A, A.shape[1], 9)))
        ],
        batched=False,
    ),
    Operation("inv", linalg.inv, inverse_errors, is_invertible, shapes=SQUARE),
    Operation(
        "inv_ex", lambda A: linalg.inv_ex(A).inverse, inverse_errors, is_invertible, shapes=SQUARE
    ),
    Operation(
        "solve",
        lambda A: linalg.solve(A, other(A, A.shape[-1], 5)),
        lambda A, X: [solve_error(phi(A), phi(X), phi(other(A, *X.shape)))],
        is_invertible,
        shapes=SQUARE,
    ),
    Operation(
        "solve_ex-right",
        lambda A: linalg.solve_ex(A, other(A, 3, A.shape[-1]), left=False).result,
        lambda A, X: [solve_error(phi(A).T, phi(X).T, phi(other(A, *X.shape)).T)],
        is_invertible,
        shapes=SQUARE,
    ),
    triangular(upper=True, left=True, unit=False),
    triangular(upper=False, left=True, unit=True),
    triangular(upper=True, left=False, unit=True),
    triangular(upper=False, left=False, unit=False),
    Operation("qr", linalg.qr, qr_errors, invariant=qr_invariant),
    Operation(
        "qr-complete",
        lambda A: linalg.qr(A, "complete"),
        qr_errors,
        invariant=qr_invariant,
        shapes=((3, 4),),
    ),
    Operation(
        "qr_pivoted",
        tq.linalg.qr_pivoted,
        pivoted_qr_errors,
        invariant=lambda result: result[:2],
        like_complex=False,
    ),
    # LAPACK pivots complex matrices by |Re| + |Im|, so its factors differ.
    Operation("lu", linalg.lu, lu_errors, invariant=lambda result: result[1:], like_complex=False),
    Operation(
        "cholesky", linalg.cholesky, cholesky_errors, is_definite, gram, positive, shapes=((3, 5),)
    ),
    Operation(
        "cholesky_ex-upper",
        lambda A: linalg.cholesky_ex(A, upper=True).L,
        lambda A, U: cholesky_errors(A, U.mH),
        is_definite,
        gram,
        positive,
        shapes=((3, 5),),
    ),
    Operation(
        "cholesky_solve",
        lambda A: torch.cholesky_solve(other(A, A.shape[-1], 2), linalg.cholesky(A)),
        lambda A, X: [solve_error(phi(A), phi(X), phi(other(A, *X.shape)))],
        is_definite,
        gram,
        positive,
        shapes=((3, 5),),
    ),
    Operation(
        "cholesky_inverse",
        lambda A: torch.cholesky_inverse(linalg.cholesky(A, upper=True), upper=True),
        inverse_errors,
        is_definite,
        gram,
        positive,
        shapes=((3, 5),),
    ),
    *(lu_solve(left, flip) for left in (True, False) for flip in (False, True)),
    Operation("svd", linalg.svd, svd_errors, invariant=svd_invariant),
    Operation(
        "svd-reduced",
        lambda A: linalg.svd(A, full_matrices=False),
        svd_errors,
        invariant=svd_invariant,
    ),
    Operation(
        "svd_lowrank",
        lambda A: tq.linalg.svd_lowrank(A, min(A.shape[-2:])),
        svd_errors,
        is_filled,
        invariant=svd_invariant,
        like_complex=False,
    ),
    Operation("svdvals", linalg.svdvals, lambda A, S: [distance(numbers(S), singular_values(A))]),
    Operation(
        "eigh", linalg.eigh, eigh_errors, is_square, hermitian, symmetric, eigh_invariant, SQUARE
    ),
    Operation(
        "eigh-upper",
        lambda A: linalg.eigh(A, "U"),
        eigh_errors,
        is_square,
        hermitian,
        symmetric,
        eigh_invariant,
        SQUARE,
    ),
    Operation(
        "eigvalsh", linalg.eigvalsh, eigvalsh_errors, is_square, hermitian, symmetric, shapes=SQUARE
    ),
    Operation(
        "eigvals",
        linalg.eigvals,
        eigvals_errors,
        is_square,
        invariant=lambda values: [values.real.sort().values, values.imag.abs().sort().values],
        shapes=SQUARE,
    ),
    Operation(
        "eig",
        linalg.eig,
        eig_errors,
        is_square,
        invariant=eig_invariant,
        shapes=SQUARE,
        like_complex=False,
    ),
    Operation(
        "null_space",
        tq.linalg.null_space,
        null_space_errors,
        has_clear_rank,
        invariant=lambda N: [N @ N.mH],
        shapes=((3, 5),),
        like_complex=False,
    ),
    Operation("pinv", linalg.pinv, pinv_errors, has_clear_rank),
    Operation(
        "newton_schulz_pinv",
        lambda A: tq.linalg.newton_schulz_pinv(A).pinv,
        pinv_errors,
        has_clear_rank,
        like_complex=False,
    ),
    Operation(
        "lstsq",
        lambda A: linalg.lstsq(A, other(A, A.shape[-2], 2), driver="gelsd"),
        lstsq_errors,
        has_clear_rank,
        invariant=lambda result: [
            result.solution,
            *([result.residuals] if result.residuals.numel() else []),
        ],
    ),
    Operation(
        "matrix_rank",
        linalg.matrix_rank,
        lambda A, rank: [abs(rank.item() - reference_pinv(A)[1])],
        has_clear_rank,
    ),
    *map(cond, (None, 1, "fro")),
    *map(matrix_norm, ("fro", "nuc", 1, -1, 2, -2, np.inf, -np.inf)),
    *map(vector_norm, (1, 2, 3, np.inf)),
    Operation(
        "norm",
        linalg.norm,
        lambda A, value: [distance(numbers(value), np.array(size(array(A))))],
        batched=False,
    ),
    Operation(
        "log_volume",
        tq.linalg.log_volume,
        log_volume_errors,
        is_well_conditioned,
        like_complex=False,
    ),
    Operation(
        "matrix_exp",
        linalg.matrix_exp,
        lambda A, E: [distance(phi(E), scipy.linalg.expm(phi(A))) if A.numel() else 0],
        is_square,
        lambda a: 4 * unit_scale(a),
        shapes=SQUARE,
    ),
    *map(power, (0, 1, 5, -2)),
]
