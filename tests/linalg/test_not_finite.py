"""NaN or Inf in a matrix shows in the result, or raises an error, whichever LAPACK torch has."""

import itertools
from unittest import mock

import pytest
import torch
from torch import linalg

import torchquat as tq
from tests.backend_choice import every_backend, using
from tests.samples import randn
from tests.tensor.calls import CALLS


def spoiled(a, entry, value):
    a = a.clone()
    a[(0, *entry, 0)] = value
    return a


def is_unread(call, row, column):
    """Some functions read one triangle, or a part of the matrix."""
    before = call.draw(1, 3)
    after = [spoiled(before[0], (row, column), 9), *before[1:]]
    try:
        return all(map(torch.equal, call(*before), call(*after)))
    except linalg.LinAlgError:
        return False


# A minimum may ignore an infinite sum, and cholesky_ex reports in a field that the call leaves out.
EXEMPT = ("linalg.matrix_norm--1", "linalg.matrix_norm--inf", "linalg.cholesky_ex-upper")


@every_backend
@pytest.mark.parametrize("batch", [1, 8])
def test_no_result_hides_it(backend, batch):
    hidden = []
    for call in CALLS:
        if not call.is_linalg or call.name in EXEMPT or call.name.startswith("layer"):
            continue
        a, *others = call.draw(batch, 3)
        for entry, value in itertools.product([(0, 0), (2, 1), (0, 2)], [torch.inf, torch.nan]):
            try:
                with using(backend):
                    results = call(spoiled(a, entry, value), *others)
            except (linalg.LinAlgError, ValueError):
                continue
            if all(each.isfinite().all() for each in results) and not is_unread(call, *entry):
                hidden.append((call.name, entry, value))
    assert not hidden, str(hidden)


def test_a_lapack_that_takes_the_reciprocal_of_inf_for_zero():
    """OpenBLAS does. This stand-in goes further, and finds a finite answer for any finite part."""

    def solve_ex(a, b):
        x = linalg.solve(a.nan_to_num(1, 1, 1) + 9 * torch.eye(4), b)
        return x, torch.zeros((), dtype=torch.int32)

    A = tq.QuaternionTensor(spoiled(randn(1, 2, 2).components, (0, 0), torch.inf)[0])
    with mock.patch.multiple(
        linalg, solve_ex=solve_ex, inv_ex=lambda a: solve_ex(a, torch.eye(4, dtype=a.dtype))
    ):
        assert tq.linalg.inv(A).isnan().all() and tq.linalg.solve(A, randn(2)).isnan().all()
