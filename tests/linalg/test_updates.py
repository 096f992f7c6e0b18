"""Each update equals recomputation."""

import numpy as np
import pytest
import torch

import torchquat as tq
from tests.reference import adjoint, distance, phi
from tests.samples import randn

inv = torch.linalg.inv


def assert_inverts(found, expected_phi):
    assert distance(phi(found), np.linalg.pinv(expected_phi)) < 1e-11


@pytest.mark.parametrize("batch", [(), (2, 3)])
def test_sherman_morrison_and_woodbury(batch):
    A, u, v = randn(*batch, 5, 5), randn(*batch, 5), randn(5)
    outer = phi(u[..., None]) @ adjoint(phi(v[..., None]))
    assert_inverts(tq.linalg.sherman_morrison(inv(A), u, v), phi(A) + outer)
    U, V = randn(*batch, 5, 2), randn(2, 5)
    for C in (randn(2, 2), randn(2, 1) @ randn(1, 2)):
        assert_inverts(tq.linalg.woodbury(inv(A), U, C, V), phi(A) + phi(U) @ phi(C) @ phi(V))


@pytest.mark.parametrize("index", [1, -1, torch.tensor([0, 3])])
def test_replacing_a_row_or_a_column(index):
    A, new = randn(2, 5, 5), randn(2, 5)
    with_row, with_column, items = A.clone(), A.clone(), torch.arange(2)
    with_row[items, index], with_column[items, :, index] = new, new
    assert_inverts(tq.linalg.inv_replace_row(inv(A), index, new), phi(with_row))
    assert_inverts(tq.linalg.inv_replace_column(inv(A), index, new), phi(with_column))


def test_appending_rows():
    B = randn(2, 9, 3)
    pseudoinverse = inv(B[:, :3])
    for r in range(3, 9):
        pseudoinverse = tq.linalg.pinv_append_row(pseudoinverse, B[:, r])
        assert_inverts(pseudoinverse, phi(B[:, : r + 1]))


def test_updates_are_differentiable():
    def function(z, u):
        Z, u = tq.QuaternionTensor(z), tq.QuaternionTensor(u)
        Z = tq.linalg.sherman_morrison(tq.linalg.inv_replace_column(Z, 1, u), u, u * 1j)
        Z = tq.linalg.woodbury(Z, u[:, None], u[:1, None], u[None])
        return tq.linalg.pinv_append_row(Z, u).components

    inputs = [randn(*shape).components.requires_grad_() for shape in ((3, 3), (3,))]
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)


def test_bad_updates_are_refused():
    eye = tq.eye(3)
    for singular in (
        lambda: tq.linalg.sherman_morrison(eye, -eye[0], eye[0]),
        lambda: tq.linalg.inv_replace_row(eye, 0, eye[1]),
        lambda: tq.linalg.woodbury(eye, eye, -eye, eye),
    ):
        with pytest.raises(torch.linalg.LinAlgError, match="singular"):
            singular()
    with pytest.raises(IndexError, match="index 3"):
        tq.linalg.inv_replace_column(eye, 3, eye[0])
    with pytest.raises(RuntimeError, match=r"row must have shape \(\.\.\., 3\)"):
        tq.linalg.pinv_append_row(eye, tq.randn(2))
