"""The exponential of badly scaled matrices, against mpmath."""

import math

import mpmath
import numpy as np
import pytest
import torch

import torchquat as tq
from tests.backend_choice import every_backend, using
from tests.reference import distance, phi
from tests.samples import randn


def badly_scaled(kind, n=3):
    A, scales = randn(n, n, seed=2), torch.logspace(0, 12, n, dtype=torch.float64)
    stiff = torch.diag(torch.logspace(0, 12, n, dtype=torch.float64))
    return {
        "similar": lambda: scales[:, None] * A / scales,
        "triangular": lambda: A.tril() * scales[:, None] / scales,
        "chain": lambda: A.triu().tril() + 1e9 * A.triu(1).tril(1),
        "corner": lambda: A.triu() + 1e15 * A.triu(n - 1),
        "stiff": lambda: A - stiff,
        "decayed": lambda: A - stiff - 60 * tq.eye(n, dtype=torch.float64),
    }[kind]()


def exact_exponential(M):
    with mpmath.workdps(120):
        return np.array(mpmath.expm(mpmath.matrix(M.tolist())).tolist(), dtype=complex)


@every_backend
@pytest.mark.parametrize("kind", ["similar", "triangular", "chain", "corner", "stiff", "decayed"])
def test_the_exponential_of_a_badly_scaled_matrix_and_its_gradient(kind, backend):
    A, weight = badly_scaled(kind).requires_grad_(), randn(3, 3)
    with using(backend):
        found = torch.linalg.matrix_exp(torch.stack([A, *[weight] * 8]))[0]
        (gradient,) = torch.autograd.grad(found, A, weight)
    assert distance(phi(found), exact_exponential(phi(A))) < 1e-12
    block = np.block([[phi(A.mH), phi(weight)], [np.zeros((6, 6)), phi(A.mH)]])
    assert distance(phi(gradient), exact_exponential(block)[:6, 6:]) < 1e-11


def test_the_exponential_reaches_the_end_of_a_long_chain():
    n, step = 24, tq.QuaternionTensor(torch.tensor([0.0, 0, 1e8, 0], dtype=torch.float64))
    corner = torch.linalg.matrix_exp(torch.diag(step.expand(n - 1), 1))[0, -1]
    assert torch.allclose(corner, step ** (n - 1) / float(math.factorial(n - 1)), rtol=1e-12)
