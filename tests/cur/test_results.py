"""Results move, detach and load like the tensors in them."""

import dataclasses
import io

import pytest
import torch

import torchquat as tq
from tests.samples import ROOT

RESULTS = {
    "select": lambda A: tq.select(A, 3),
    "maxvol": tq.maxvol,
    "greedy_maxvol": lambda A: tq.greedy_maxvol(A, 3),
    "rect_maxvol": tq.rect_maxvol,
    "cur": lambda A: tq.cur(A, 3),
    "cur below its rank": lambda A: tq.cur(A[:, :1] @ A[:1], 3),
    "cross": lambda A: tq.cross(lambda rows, cols: A[rows][:, cols], A.shape, 3),
    "tensor_cur": lambda A: tq.tensor_cur(tq.to_rgb(A), 3),
    "newton_schulz_pinv": tq.linalg.newton_schulz_pinv,
    "keyframes": lambda A: tq.motion.keyframes(A.vector),
    "compress": lambda A: tq.compress(tq.to_rgb(A).detach().sigmoid(), 3),
    "read_bvh": lambda A: tq.io.read_bvh(ROOT / "tests" / "fixtures" / "arm.bvh"),
}


@pytest.fixture(params=RESULTS.values(), ids=RESULTS)
def result(request):
    return request.param(tq.randn(9, 5, requires_grad=True))


def pairs(result, other):
    """The tensors of both, field by field; all else must be equal."""
    assert type(other) is type(result) and vars(other).keys() == vars(result).keys()
    for name, value in vars(result).items():
        found = getattr(other, name)
        assert type(found) is type(value)
        if isinstance(value, torch.Tensor):
            yield value, found
        else:
            assert found == value


def reloaded(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize(
    "move",
    [
        lambda x: x.to("meta", torch.float16),
        lambda x: x.to(dtype=torch.float16, device="meta", non_blocking=True),
        lambda x: x.to(tq.zeros(1, dtype=torch.float16, device="meta")),
        lambda x: x.to(torch.float16).to("meta"),
    ],
)
def test_to_moves_every_tensor_and_casts_only_floats(result, move):
    for before, after in pairs(result, move(result)):
        assert after.is_meta and after.shape == before.shape
        assert after.dtype == (torch.float16 if before.is_floating_point() else before.dtype)


def test_detach_shares_memory(result):
    for before, after in pairs(result, result.detach()):
        assert not after.requires_grad and after.data_ptr() == before.data_ptr()


def test_it_loads_with_weights_only(result):
    assert all(torch.equal(*pair) for pair in pairs(result, reloaded(result)))


def test_pivoted_qr_loads_with_weights_only():
    result = tq.linalg.qr_pivoted(tq.randn(4, 3))
    assert all(map(torch.equal, result, reloaded(result)))


@pytest.mark.parametrize("rank", [1, 5])
def test_gradients_pass_through_to(rank):
    A = (tq.randn(9, rank) @ tq.randn(rank, 5)).requires_grad_()
    result, weights = tq.cur(A, 3), torch.randn(9, 5, 4)
    found, expected = (
        torch.autograd.grad((r.reconstruct().components * weights).sum(), A, retain_graph=True)[0]
        for r in (result.to(torch.float64), result)
    )
    torch.testing.assert_close(found.components, expected.components, atol=1e-4, rtol=1e-4)


def test_an_integer_dtype_is_refused():
    with pytest.raises(TypeError, match=r"floating dtype, not torch\.int32"):
        tq.select(tq.randn(4, 4), 2).to(torch.int32)


def test_a_users_subclass_is_not_declared_safe():
    @dataclasses.dataclass(frozen=True)
    class Theirs(tq.Selection):
        pass

    allowed = torch.serialization.get_safe_globals()
    assert Theirs not in [entry[0] if isinstance(entry, tuple) else entry for entry in allowed]
