"""Classic matrices on which elimination grows, pivots mislead or digits run out."""

import mpmath
import numpy as np
import torch

import torchquat as tq
from tests.reference import hamilton, moduli, phi, quaternions


def kahan(m, n, c):
    return (np.eye(m, n) - c * np.tri(m, n, -1)) * (0.999 * np.sqrt(1 - c * c)) ** np.arange(n)


def wilkinson(m, n):
    """Well-conditioned, but its last column doubles at each step of partial pivoting."""
    a = np.eye(m, n) - 0.999 * np.tri(m, n, -1)
    a[:, -1] = 1
    return a


def nearly_repeated(m, n):
    rng = np.random.default_rng(m)
    return rng.standard_normal((n // 2, n))[np.arange(m) % (n // 2)] + 1e-5 * rng.standard_normal(
        (m, n)
    )


def graded(m, n):
    gaussian = np.random.default_rng(m).standard_normal((m, n))
    return gaussian * np.logspace(0, -9, m)[:, None] * np.logspace(-9, 0, n)


FAMILIES = {
    "kahan": lambda m, n: kahan(m, n, 0.5),
    "gentle_kahan": lambda m, n: kahan(m, n, 0.36),
    "upper_kahan": lambda m, n: kahan(n, m, 0.36).T,
    "wilkinson": wilkinson,
    "upper_wilkinson": lambda m, n: wilkinson(n, m).T,
    "hilbert": lambda m, n: 1 / (1 + np.arange(m)[:, None] + np.arange(n)),
    "vandermonde": lambda m, n: np.vander(np.linspace(0.1, 1.5, m), n, increasing=True),
    "graded": graded,
    "nearly_repeated": nearly_repeated,
}


GRADINGS = {
    "rows": lambda d: (d, 1),
    "columns": lambda d: (1, d),
    "both": lambda d: (d**0.5, d**0.5),
    "similar": lambda d: (d, 1 / d),
}


def graded_matrices(n, decades, dtype):
    """D A, A D, √D A √D and D A D⁻¹ for a well-conditioned A; D falls, rises, or is shuffled.

    Each entry determines the inverse and the eigenvalues to nearly its own relative accuracy.
    """
    rng, falling = np.random.default_rng(n), np.logspace(0, -decades, n)
    orders = {"falling": falling, "rising": falling[::-1], "shuffled": rng.permutation(falling)}
    for kind, grading in GRADINGS.items():
        for order, d in orders.items():
            a = rng.standard_normal((n, n, 4)) + np.diag(5.0 + 3 * np.arange(n))[..., None] * [
                1,
                0,
                0,
                0,
            ]
            left, right = (np.broadcast_to(side, n) for side in grading(d))
            yield f"{kind}, {order}", quaternions(a * left[:, None, None] * right[:, None], dtype)


def lifted(matrix, dtype, seed=None):
    """A real matrix as quaternions; with a seed, random units turn its rows and columns."""
    a = np.asarray(matrix, float)[..., None] * [1, 0, 0, 0]
    if seed is not None:
        units = np.random.default_rng(seed).standard_normal((sum(a.shape[:2]), 4))
        units /= np.linalg.norm(units, axis=1, keepdims=True)
        a = hamilton(hamilton(units[: len(a), None], a), units[len(a) :])
    return quaternions(a, dtype)


def variants(family, dtype, shapes):
    for seed, shape in enumerate(shapes):
        yield lifted(FAMILIES[family](*shape), dtype)
        yield lifted(FAMILIES[family](*shape), dtype, seed)


def exact_largest_coefficient(A, rows, cols):
    """Of both sides of the core, in 60 digits."""
    with mpmath.workdps(60):
        inverse, k, largest = mpmath.matrix(phi(A[rows][:, cols]).tolist()) ** -1, len(rows), 0
        for side, factor in ((A[:, cols], inverse), (A[rows].mH, inverse.H)):
            top = mpmath.matrix(phi(side)[: len(side)].tolist()) * factor
            pairs = np.abs(np.array(top.tolist(), dtype=complex))
            largest = max(largest, np.hypot(pairs[:, :k], pairs[:, k:]).max())
    return largest


def roundings_off(found, A):
    error = tq.metrics.relative_frobenius(A.double(), found.double())
    return float(error) / torch.finfo(A.dtype).eps


def assert_interpolates(picked, A):
    assert picked.converged
    assert roundings_off(picked.coefficients.double() @ A[picked.rows].double(), A) < 100
    sizes, slack = (
        np.delete(moduli(phi(picked.coefficients)), picked.rows, 0),
        100 * torch.finfo(A.dtype).eps,
    )
    if isinstance(picked, tq.MaxVolResult):
        assert sizes.max(initial=0) <= 1.05 + slack
    else:
        assert np.linalg.norm(sizes, axis=1).max(initial=0) <= 1 + slack
