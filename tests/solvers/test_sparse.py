import copy
import io

import numpy as np
import pytest
import scipy.sparse
import torch

import torchquat as tq
from tests.reference import adjoint, array, distance, phi
from tests.samples import DEVICES, randn

pytestmark = pytest.mark.filterwarnings("error")


def sample(m=5, n=7, count=20, device="cpu"):
    """With repeated places, and an empty first row and last column; and the same as an array."""
    rows, columns = torch.randint(1, m, (count,)), torch.randint(n - 1, (count,))
    values, dense = randn(count, device=device), np.zeros((m, n, 4))
    np.add.at(dense, (rows.numpy(), columns.numpy()), array(values))
    return tq.SparseMatrix((rows, columns), values, (m, n)), dense


@pytest.mark.parametrize("count", [0, 1, 20])
@pytest.mark.parametrize("device", DEVICES)
def test_products_from_both_sides_and_with_the_adjoint(count, device):
    A, dense = sample(count=count, device=device)
    X, Y, a = randn(2, 3, 7, 2, device=device), randn(2, 3, 5, device=device), phi(dense)
    assert np.allclose(array(A.to_dense()), dense) and A.mH.shape == (7, 5)
    for found, expected in (
        (A @ X, a @ phi(X)),
        (Y @ A, phi(Y) @ a),
        (A.mH @ Y.mT, adjoint(a) @ phi(Y.mT)),
        (X.mT @ A.mH, phi(X.mT) @ adjoint(a)),
        ((A.mH.mH @ X[0, 0, :, 0])[:, None], a @ phi(X[0, 0, :, :1])),
        ((Y[0, 0] @ A)[None], phi(Y[0, :1]) @ a),
    ):
        assert phi(found).shape == expected.shape and distance(phi(found), expected) < 1e-14
    assert (A @ X[:0]).shape == (0, 3, 5, 2) and (A @ X[..., :0]).shape == (2, 3, 5, 0)


def test_plain_operands_and_mixed_dtypes():
    A = sample()[0].to(torch.float32)
    z, x = torch.randn(2, 5, dtype=torch.complex128), torch.arange(7)
    assert (z @ A).dtype == torch.float64 and torch.allclose(z @ A, z @ A.to_dense())
    assert (A @ x).dtype == torch.float32 and torch.allclose(A @ x, A.to_dense() @ x, atol=1e-5)
    integers = tq.SparseMatrix(np.array([[0, 0], [1, 1]]), torch.tensor([2, 3]), (1, 2))
    assert integers.to_dense().components.tolist() == [[[0, 0, 0, 0], [5, 0, 0, 0]]]
    assert (tq.SparseMatrix([[], []], tq.zeros(0), (2, 0)) @ tq.zeros(0) == 0).all()


def test_derivatives():
    indices = [[0, 2, 2, 1, 2], [1, 0, 3, 1, 0]]

    def products(values, x):
        A, X = tq.SparseMatrix(indices, tq.QuaternionTensor(values), (3, 4)), tq.QuaternionTensor(x)
        return ((A @ X).mH @ A).components

    inputs = [randn(*shape).components.requires_grad_() for shape in ((5,), (2, 4, 2))]
    assert torch.autograd.gradcheck(products, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(products, inputs, fast_mode=True)


def test_a_product_in_inference_mode_leaves_the_matrix_fit_for_training():
    values = randn(2).components.requires_grad_()
    A = tq.SparseMatrix([[0, 1], [1, 0]], tq.QuaternionTensor(values), (2, 2))
    with torch.inference_mode():
        randn(2) @ A
    (torch.ones(2) @ A).real.sum().backward()
    assert values.grad.tolist() == [[1, 0, 0, 0]] * 2


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dia", "dok"])
def test_from_scipy(form):
    parts = np.random.default_rng(0).integers(-1, 2, (4, 3, 5))
    parts[1] = 0
    w, _, y, z = (scipy.sparse.coo_array(part).asformat(form) for part in parts)
    A = tq.SparseMatrix.from_scipy(w, None, y, z)
    assert A.dtype == torch.float64 and np.array_equal(
        array(A.to_dense()), parts.transpose(1, 2, 0)
    )
    single = tq.SparseMatrix.from_scipy(scipy.sparse.csr_matrix(w + 1j * y, dtype="complex64"))
    assert single.dtype == torch.float32
    assert np.array_equal(array(single.to_dense()), parts[[0, 2, 1, 1]].transpose(1, 2, 0))


def test_copies_and_files_hold_the_same_matrix():
    A, dense = sample()
    file = io.BytesIO()
    torch.save(A, file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    for other in (loaded, copy.deepcopy(A), A.detach(), tq.SparseMatrix.from_dense(A.to_dense())):
        assert torch.equal(other.indices(), A.indices()) and torch.equal(other.values(), A.values())
    assert A.indices().T.tolist() == np.argwhere(dense.any(-1)).tolist()
    assert A.to("meta").device.type == "meta"


def test_errors():
    A, one, eye = sample()[0], tq.randn(1), scipy.sparse.eye
    for call, kind, message in (
        (lambda: tq.SparseMatrix([[2], [0]], one, (2, 2)), ValueError, "holds row 2"),
        (lambda: tq.SparseMatrix([[0], [-1]], one, (2, 2)), ValueError, "holds column -1"),
        (lambda: tq.SparseMatrix([[0.5], [0]], one, (2, 2)), TypeError, "integers"),
        (lambda: tq.SparseMatrix([[0], [0, 1]], one, (2, 2)), ValueError, "as many rows"),
        (lambda: tq.SparseMatrix([[0], [0]], one.components, (2, 2)), ValueError, "wrap comp"),
        (lambda: tq.SparseMatrix([[0], [0]], one.half(), (2, 2)), TypeError, "float32"),
        (lambda: tq.SparseMatrix([[0], [0]], one, (2, 2, 2)), ValueError, r"\(m, n\)"),
        (lambda: tq.SparseMatrix.from_dense(torch.eye(2).to_sparse()), TypeError, r"S\.indices"),
        (lambda: tq.SparseMatrix.from_scipy(np.eye(2)), TypeError, "not ndarray"),
        (lambda: tq.SparseMatrix.from_scipy(eye(2), eye(3)), ValueError, "one shape"),
        (lambda: tq.SparseMatrix.from_scipy(eye(2), 1j * eye(2)), TypeError, "must be real"),
        (lambda: A @ randn(5), ValueError, r"\(5, 7\) and \(5,\)"),
        (lambda: randn(2, 7) @ A, ValueError, r"\(2, 7\) and \(5, 7\)"),
        (lambda: A @ A.mH, TypeError, "unsupported operand"),
    ):
        with pytest.raises(kind, match=message):
            call()
