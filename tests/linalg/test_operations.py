"""Every operation of the table, under every check."""

import pytest
import torch

import torchquat as tq
from tests.linalg.operations import OPERATIONS
from tests.reference import quaternions
from tests.samples import DEVICES, DTYPES, HARD_MATRICES, randn

# LAPACK's own tests allow 30.
MULTIPLE_OF_N_EPS = 10

every_operation = pytest.mark.parametrize("op", OPERATIONS, ids=lambda op: op.name)


def plain(tensor):
    return tensor.components if isinstance(tensor, tq.QuaternionTensor) else tensor


def outputs(op, A):
    return [plain(part) for part in op.invariant(op.run(op.smooth(A)))]


@every_operation
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("device", DEVICES)
def test_accuracy_on_hard_matrices(op, dtype, device):
    eps, ratios = torch.finfo(dtype).eps, {}
    for name, a in HARD_MATRICES.items():
        if op.applies(a, eps):
            A = quaternions(op.prepare(a), dtype, device)
            before = A.clone()
            errors = op.errors(A, op.run(A))
            assert torch.equal(A, before)
            ratios.update({(name, i): e / (max(1, *A.shape) * eps) for i, e in enumerate(errors)})
    assert len(ratios) >= 8
    assert not {case: ratio for case, ratio in ratios.items() if not ratio <= MULTIPLE_OF_N_EPS}


@every_operation
def test_gradients(op):
    for shape in op.shapes:
        x = randn(*shape).components.requires_grad_()

        def function(x):
            return tuple(outputs(op, tq.QuaternionTensor(x)))

        assert torch.autograd.gradcheck(function, x, fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize("op", [op for op in OPERATIONS if op.batched], ids=lambda op: op.name)
@pytest.mark.parametrize("device", DEVICES)
def test_a_batch_is_its_items(op, device):
    for shape in op.shapes:
        A = randn(2, 3, *shape, device=device).mT.contiguous().mT
        together = outputs(op, A)
        for whole, alone in zip(together, outputs(op, A[1, 2]), strict=True):
            torch.testing.assert_close(whole[1, 2], alone)
        assert all(part.numel() == 0 for part in outputs(op, A[:0]))


@pytest.mark.parametrize("op", [op for op in OPERATIONS if op.like_complex], ids=lambda op: op.name)
def test_complex_matrices_agree_with_torch(op):
    for shape in op.shapes:
        z = torch.randn(shape, dtype=torch.complex128)
        A = tq.zeros(shape, dtype=torch.float64) + z
        theirs, ours = (op.invariant(op.run(op.smooth(M))) for M in (z, A))
        for expected, found in zip(theirs, ours, strict=True):
            assert found.shape == expected.shape
            assert torch.allclose(found, expected, rtol=1e-9, atol=1e-10)


@every_operation
def test_autocast_changes_nothing(op):
    A = op.smooth(randn(*op.shapes[0], dtype=torch.float32))
    expected = op.invariant(op.run(A))
    with torch.autocast("cpu", torch.bfloat16):
        found = op.run(A)
    assert all(map(torch.equal, op.invariant(found), expected))
