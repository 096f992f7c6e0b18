"""Data from other libraries: vectors, masks, tables, mapped files and sparse matrices."""

import mmap
import re
import warnings

import numpy as np
import pytest
import quaternion
import scipy.sparse
import torch

import torchquat as tq
from tests.samples import randn

VALUES = np.arange(12.0).reshape(3, 4)
# Each takes an array (3, 4).
ENTRANCES = {
    "from_numpy": tq.from_numpy,
    "as_quaternion": tq.as_quaternion,
    "from_vectors": lambda x: tq.from_vectors(x.T),
}


class Table:
    """Like a DataFrame or a netCDF variable: it has a length, and ``[0]`` isn't its first row."""

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return self.values

    def __len__(self):
        return len(self.values)

    def __getitem__(self, column):
        raise KeyError(column)

    @property
    def T(self):
        return Table(self.values.T)


@pytest.mark.parametrize(
    ("x", "dtype"),
    [
        (torch.tensor([[1.0, 2, 3], [4, 5, 6]]).half(), torch.float16),
        (torch.tensor([[1, 4], [2, 5], [3, 6]], dtype=torch.uint8).T, torch.float32),
        (np.array([[4, 5, 6], [1, 2, 3]], ">f8")[::-1], torch.float64),
        ([[1, 2, 3], [4, 5, 6]], torch.float32),
    ],
)
def test_vectors_become_pure_quaternions(x, dtype):
    q = tq.from_vectors(x)
    assert q.tolist() == [[0, 1, 2, 3], [0, 4, 5, 6]] and q.dtype == dtype
    assert q.components.is_contiguous()


@pytest.mark.parametrize("shape", [(3,), (0, 3), (2, 3, 3)])
def test_from_vectors_is_the_inverse_of_vector_and_passes_gradients(shape):
    x = torch.randn(shape, requires_grad=True)
    q = tq.from_vectors(x)
    assert q.shape == shape[:-1] and torch.equal(q.vector, x)
    q.components.square().sum().backward()
    assert torch.equal(x.grad, 2 * x)


@pytest.mark.parametrize(
    ("x", "kind", "message"),
    [
        (torch.ones(3, 4), ValueError, r"\(..., 3\), not \(3, 4\)"),
        (1.0, ValueError, r"\(..., 3\), not \(\)"),
        (torch.ones(3) * 1j, TypeError, "must be real"),
        (tq.zeros(3), TypeError, "already a QuaternionTensor"),
        ("xyz", TypeError, "a tensor, an array or numbers"),
    ],
)
def test_from_vectors_refuses_what_is_no_vector(x, kind, message):
    with pytest.raises(kind, match=message):
        tq.from_vectors(x)


@pytest.mark.parametrize(
    "call",
    [
        lambda M: tq.maxvol(M),
        lambda M: tq.rect_maxvol(M.numpy()),
        lambda M: tq.cur(M, 1),
        lambda M: tq.linalg.volume(M),
        lambda M: tq.lsqr(M, M),
        lambda M: tq.QuaternionTensor(M),
        lambda M: tq.from_numpy(M.numpy()),
        lambda M: tq.from_numpy(M[:, :4].numpy() * 1j),
    ],
)
def test_a_plain_matrix_is_led_to_its_conversion(call):
    with pytest.raises((TypeError, ValueError), match=r"as_quaternion.*from_vectors"):
        call(torch.ones(9, 5))


@pytest.mark.parametrize("enter", ENTRANCES.values(), ids=ENTRANCES)
@pytest.mark.parametrize("holder", [lambda x: x, Table], ids=["array", "variable"])
def test_only_a_mask_that_hides_something_is_refused(enter, holder):
    with pytest.raises(ValueError, match=r"masked entries.*\.filled"):
        enter(holder(np.ma.masked_equal(VALUES, 5)))
    for mask in (np.ma.nomask, VALUES < 0):
        assert torch.equal(enter(holder(np.ma.masked_array(VALUES, mask))), enter(VALUES))


@pytest.mark.parametrize(
    "call",
    [
        lambda M: tq.from_numpy([list(M)]),
        lambda M: tq.as_quaternion((VALUES[0], M[1])),
        lambda M: tq.as_quaternion(M[1, 1]),
        lambda M: tq.as_quaternion(np.ma.array(quaternion.as_quat_array(VALUES), mask=[0, 1, 0])),
        lambda M: tq.from_rgb(M.T[None]),
        lambda M: tq.SparseMatrix(M[:2].astype(int), randn(4), (9, 9)),
        lambda M: tq.SparseMatrix([*M[:2].astype(int)], randn(4), (9, 9)),
    ],
)
def test_a_mask_is_found_wherever_arrays_enter(call):
    with pytest.raises(ValueError, match="masked entries"):
        call(np.ma.masked_equal(VALUES, 5))


@pytest.mark.parametrize(
    "call",
    [
        lambda M: tq.motion.keyframes(M.T[:, None]),
        lambda M: tq.SparseMatrix.from_dense(M),
        lambda M: tq.fft.fft(M),
        lambda M: tq.lsqr(randn(3, 2), M),
        lambda M: tq.complete(randn(3, 4), M > 0, 1),
    ],
)
def test_what_takes_only_tensors_takes_no_masked_array(call):
    with pytest.raises(TypeError, match=r"must be a .*[tT]ensor"):
        call(np.ma.masked_equal(VALUES, 5))


@pytest.mark.parametrize("enter", ENTRANCES.values(), ids=ENTRANCES)
def test_a_table_of_numbers_is_its_array(enter):
    frozen = np.asfortranarray(VALUES)
    frozen.flags.writeable = False
    records = np.zeros(3, [("flag", "u1"), ("values", "f8", 4)])
    records["values"] = VALUES
    for values in (frozen, VALUES.astype(object), records["values"]):
        q = enter(Table(values))
        assert torch.equal(q, enter(VALUES)) and q.dtype == torch.float64


@pytest.mark.parametrize("enter", ENTRANCES.values(), ids=ENTRANCES)
@pytest.mark.parametrize("entry", ["7", None])
def test_a_table_with_other_entries_is_refused(enter, entry):
    values = VALUES.astype(object)
    values[1, 1] = entry
    with pytest.raises(TypeError, match=r"hold floats|isn't a number"):
        enter(Table(values))


def test_the_copy_of_a_large_map_is_announced(tmp_path):
    path = tmp_path / "large.npy"
    np.lib.format.open_memmap(path, "w+", np.float64, (2**20, 4))[-1] = 7
    frozen, private = (np.load(path, mmap_mode=mode) for mode in "rc")
    with path.open("rb") as file:
        pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    raw = np.frombuffer(pages, offset=frozen.offset).reshape(-1, 4)
    for array in (frozen, np.asarray(frozen), raw, private[::-1]):
        with pytest.warns(UserWarning, match='copies 34 MB.*mmap_mode="c"') as caught:
            assert tq.from_numpy(array).components.max() == 7
        assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert np.shares_memory(tq.from_numpy(private).numpy(), private)
        assert tq.from_numpy(frozen[-9:]).components.max() == 7
        assert tq.from_numpy(np.broadcast_to(7.0, frozen.shape)).components.max() == 7


SPARSE = {
    "ours": lambda: tq.SparseMatrix.from_dense(torch.eye(3)),
    "torch": lambda: torch.eye(3).to_sparse(),
    "scipy": lambda: scipy.sparse.csr_array(np.eye(3)),
}


def advised(error, S):
    """Run the first call that the message names."""
    call = re.search(r"; use (\S+(, S\.\S+)*?\))[ ,]", f"{error.value} ")[1]
    return eval(call, {"torchquat": tq, "S": S})


@pytest.mark.parametrize("kind", SPARSE)
@pytest.mark.parametrize(
    "call",
    [
        tq.maxvol,
        tq.rect_maxvol,
        tq.preconditioner,
        tq.as_quaternion,
        tq.from_numpy,
        tq.SparseMatrix.from_dense,
        tq.linalg.svd,
        tq.linalg.norm,
        lambda S: tq.cur(S, 1),
        lambda S: tq.linalg.solve(S, tq.randn(3)),
    ],
)
def test_the_refusal_of_a_sparse_matrix_says_how_to_make_it_dense(kind, call):
    S = SPARSE[kind]()
    with pytest.raises(TypeError, match=r"must be dense.*gmres and torchquat\.lsqr") as error:
        call(S)
    assert advised(error, S).tolist() == tq.eye(3).tolist()


def test_torchs_own_functions_refuse_our_sparse_matrix_with_advice():
    S = SPARSE["ours"]()
    for call in (torch.linalg.svd, lambda S: torch.linalg.solve(S, tq.randn(3))):
        with pytest.raises(TypeError, match=r"torch\.linalg.* must be dense.*to_dense"):
            call(S)


@pytest.mark.parametrize("kind", ["torch", "scipy"])
@pytest.mark.parametrize("solve", [tq.gmres, tq.lsqr])
def test_a_solver_says_how_to_convert_another_sparse_matrix(kind, solve):
    S, b = SPARSE[kind](), randn(3)
    with pytest.raises(TypeError) as error:
        solve(S, b)
    assert torch.allclose(solve(advised(error, S), b).solution, b)


@pytest.mark.parametrize(
    ("call", "instead"),
    [
        (lambda A: torch.svd_lowrank(A, 2), "torchquat.linalg.svd_lowrank, which returns Vh"),
        (lambda A: torch.pca_lowrank(A, 2), "torchquat.linalg.svd_lowrank"),
        (lambda A: A.svd(), "torch.linalg.svd"),
        (lambda A: torch.lobpcg(A, 1), "torch.linalg.eigh"),
        (lambda A: torch.sparse.mm(SPARSE["torch"](), A), "torchquat.SparseMatrix"),
        (lambda A: A.to_sparse(), "torchquat.SparseMatrix.from_dense"),
    ],
)
def test_a_function_that_we_have_under_another_name_points_to_it(call, instead):
    with pytest.raises(TypeError, match=f"use {instead}"):
        call(randn(3, 3))
