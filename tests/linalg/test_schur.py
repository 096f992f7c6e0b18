"""Hessenberg and Schur forms and eigenvectors, where iterations stall and structure is lost."""

import numpy as np
import pytest
import torch
from torch import linalg

import torchquat as tq
from tests.backend_choice import every_backend, using
from tests.hard import FAMILIES, lifted
from tests.linalg.operations import eig_errors, eigvals_errors, not_orthonormal
from tests.linalg.spectra import hard_spectra
from tests.reference import adjoint, array, distance, phi, quaternions
from tests.samples import DTYPES, HARD_MATRICES, randn
from torchquat._kernels.factor import schur as kernels
from torchquat._kernels.runtime.backends import BACKENDS


def hard_matrices(sizes):
    yield from ((name, a) for name, a in HARD_MATRICES.items() if 0 < len(a) == a.shape[1] < 20)
    for name, family in FAMILIES.items():
        yield name, array(lifted(family(10, 10), torch.float64, 0))
    for n in sizes:
        yield from ((f"{name}, {n}", a) for name, a in hard_spectra(n).items())


def assert_similar(A, middle, Q, name):
    errors = distance(phi(Q) @ phi(middle) @ adjoint(phi(Q)), phi(A)), not_orthonormal(Q)
    assert max(errors) <= 10 * len(A) * torch.finfo(A.dtype).eps, name


@every_backend
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_the_forms_hold_to_rounding(backend, dtype):
    for name, a in hard_matrices((5,) if backend == "torch" else (2, 3, 21)):
        A = quaternions(a, dtype)
        with using(backend):
            (H, Q), (T, Z) = tq.linalg.hessenberg(A), tq.linalg.schur(A)
            if backend != "torch":  # on its own, and not through the fallback
                assert BACKENDS["cpu"].kernels["schur_form"](A.components) is not NotImplemented
        assert_similar(A, H, Q, name)
        assert_similar(A, T, Z, name)
        values = array(T.diagonal())
        assert not array(H.tril(-2)).any() and not array(T.tril(-1)).any()
        assert not values[:, 2:].any() and (values[:, 1] >= 0).all()


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_eigenvectors_hold_to_rounding(dtype):
    for name, a in hard_matrices((7,)):
        A = quaternions(a, dtype)
        assert max(eig_errors(A, linalg.eig(A))[:2]) <= 10 * len(a) * torch.finfo(dtype).eps, name


@pytest.mark.parametrize(
    "name", ["zero", "cycle", "cycle_of_j", "skew", "real_skew", "two_real_values", "one_class"]
)
def test_a_normal_matrix_has_independent_vectors_and_the_values_of_eigvals(name):
    A = quaternions(hard_spectra(8)[f"hidden_{name}"])
    values, V = linalg.eig(A)
    assert np.linalg.cond(phi(V)) < 10
    torch.testing.assert_close(values, linalg.eigvals(A), rtol=0, atol=1e-12)


def test_a_long_jordan_block_does_not_overflow():
    A = quaternions(hard_spectra(40)["jordan"], torch.float32)
    assert max(eig_errors(A, linalg.eig(A))[:2]) < 1e-5


@every_backend
def test_batches_layouts_and_empty_input(backend):
    A = randn(2, 3, 6, 6).mT
    with using(backend):
        T, Z = tq.linalg.schur(A)
        for empty in (A[:0], A[..., :0, :0]):
            for function in (tq.linalg.schur, tq.linalg.hessenberg, linalg.eig):
                assert function(empty)[1].shape == empty.shape
    assert_similar(A[1, 2], T[1, 2], Z[1, 2], "an item")
    values = torch.view_as_complex(T[1, 2].diagonal().components[:, :2].contiguous())
    assert max(eigvals_errors(A[1, 2], values)) < 1e-14


@pytest.mark.parametrize("function", [tq.linalg.schur, tq.linalg.hessenberg, linalg.eig])
def test_bad_input_is_named(function):
    with pytest.raises(linalg.LinAlgError, match=r"batch element 1.*NaN"):
        function(randn(2, 3, 3) * torch.tensor([1, torch.nan])[:, None, None])
    with pytest.raises(RuntimeError, match="square"):
        function(randn(2, 3))


@pytest.mark.parametrize("function", [tq.linalg.schur, linalg.eig])
def test_an_iteration_that_gets_nowhere_raises(function, monkeypatch):
    for step in ("_spaces_in_lapacks_order", "_nested_invariant_spaces"):
        monkeypatch.setattr(kernels, step, lambda a: tq.eye(a.shape[1]).to(a).components[None])
    with using("torch"), pytest.raises(linalg.LinAlgError, match="failed to converge"):
        function(randn(4, 4))


@pytest.mark.parametrize("function", [tq.linalg.schur, tq.linalg.hessenberg])
def test_the_forms_refuse_a_derivative(function):
    A = randn(3, 3).requires_grad_()
    with pytest.raises(NotImplementedError, match="has no derivative"):
        (abs(function(A)[0]).sum() + abs(A).sum()).backward()


def test_the_derivative_at_simple_real_eigenvalues():
    S, weights = randn(3, 3), randn(3, 3).components
    x = ((S * torch.tensor([1.0, 2, 4])) @ linalg.inv(S)).components.requires_grad_()

    def loss(x):
        values, V = linalg.eig(tq.QuaternionTensor(x))
        return (((V * values.real) @ V.mH).components * weights).sum()

    assert torch.autograd.gradcheck(loss, x, fast_mode=True)
    with pytest.raises(RuntimeError, match="real or repeats"):
        torch.autograd.grad(torch.autograd.grad(loss(x), x, create_graph=True)[0].sum(), x)
