import copy
import io
import pickle

import numpy as np
import pytest
import quaternion
import torch
from PIL import Image
from torch.utils.checkpoint import checkpoint

import torchquat as tq
from tests.reference import phi
from tests.samples import ROOT, randn

REFUSED = [
    torch.erf, torch.relu, torch.max, torch.sort, torch.angle, torch.median, torch.fft.rfft,
    torch.argmax, torch.nn.functional.gelu, np.sin, np.linalg.norm, float, complex,
    lambda A: A < A, lambda A: A % 2, lambda A: A // 2, lambda A: A.imag, lambda A: A.item(),
    lambda A: A.int(), lambda A: A.to(torch.complex64), lambda A: A.view(torch.float32),
    lambda A: A.sum(dtype=torch.int64), lambda A: np.ones(4) * A,
    lambda A: torch.randn(1, 1, out=A), lambda A: torch.nn.MaxPool1d(1)(A), lambda A: A + "text",
    lambda A: torch.ones(1, 1).copy_(A), lambda A: torch.ones(1, 1).__setitem__(0, A),
    lambda A: torch.ones(3)[A], lambda A: torch.ones(1, 1).gather(0, A), lambda A: A * np.ones(4),
    lambda A: torch.ops.aten.mul(A, A), lambda A: torch.div(A, A, rounding_mode="floor"),
]  # fmt: skip


@pytest.mark.parametrize("function", REFUSED)
def test_anything_else_is_a_type_error(function):
    with pytest.raises(TypeError):
        function(randn(1, 1))


def test_the_error_names_the_function_and_the_way_out():
    with pytest.raises(TypeError, match=r"torch\.erf .*\.components"):
        torch.erf(randn(2))


@pytest.mark.parametrize(
    ("value", "error"),
    [
        (torch.ones(3), ValueError),
        (torch.tensor(1.0), ValueError),
        (torch.ones(4).long(), TypeError),
        (torch.ones(4) * 1j, TypeError),
        ([1.0] * 4, TypeError),
    ],
)
def test_bad_components_are_refused(value, error):
    with pytest.raises(error, match="components"):
        tq.QuaternionTensor(value)


def through_torch_save(value):
    file = io.BytesIO()
    torch.save({"value": value}, file)
    file.seek(0)
    return torch.load(file, weights_only=True)["value"]


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda A: pickle.loads(pickle.dumps(A)), through_torch_save]
)
def test_copies_are_whole_and_separate(clone):
    A = randn(3, 2).mT.requires_grad_()
    B = clone(A)
    assert type(B) is tq.QuaternionTensor and torch.equal(A, B) and B.requires_grad
    assert B.data_ptr() != A.data_ptr()


def test_tensors_and_state_dicts_saved_by_the_first_release_load():
    saved = torch.load(ROOT / "tests/fixtures/saved_v1.pt", weights_only=True)
    assert torch.equal(saved["tensor"], tq.QuaternionTensor(torch.arange(8.0).view(2, 4)))
    model = torch.nn.Sequential(tq.nn.Conv2d(1, 2, 3), tq.nn.CUR(2), tq.nn.Linear(4, 3))
    model.load_state_dict(saved["state_dict"])
    assert torch.allclose(model(saved["input"]), saved["output"], atol=1e-5)


@pytest.mark.parametrize("workers", [0, 2])
def test_data_loader_collates(workers):
    items = [(randn(2, 3), label) for label in range(4)]
    batches = list(torch.utils.data.DataLoader(items, batch_size=2, num_workers=workers))
    assert torch.equal(torch.cat([A for A, _ in batches]), torch.stack([A for A, _ in items]))


def test_gradients_reach_the_components():
    components = torch.randn(3, 4, requires_grad=True)
    A = tq.QuaternionTensor(components)
    assert A.components is components and A.grad is None and A.is_leaf
    abs(A).square().sum().backward()
    assert torch.allclose(A.grad, 2 * A) and A.grad.components is components.grad
    (gradient,) = torch.autograd.grad(A * 3, A, torch.ones_like(A))
    assert (gradient == 3).all()
    A.grad = None
    (A * 1j).backward(torch.ones_like(A))
    assert (A.grad == -1j).all() and not A.detach().requires_grad
    with pytest.raises(RuntimeError, match="real scalar"):
        A.sum().backward()


def loss(x):
    A = tq.QuaternionTensor(x)
    return torch.linalg.norm(torch.linalg.qr(torch.linalg.inv(A) @ A.mT + A.exp()).R.sum(0))


@pytest.mark.parametrize("way", ["func", "vmap", "checkpoint", "compile"])
def test_transforms_give_the_eager_gradient(way):
    x = torch.randn(3, 3, 4, dtype=torch.float64, requires_grad=True)
    (expected,) = torch.autograd.grad(loss(x), x)
    ways = {
        "func": lambda: torch.func.grad(loss)(x),
        "vmap": lambda: torch.vmap(torch.func.grad(loss))(torch.stack((2 * x, x)))[1],
        "checkpoint": lambda: torch.autograd.grad(checkpoint(loss, x, use_reentrant=False), x)[0],
        "compile": lambda: torch.autograd.grad(torch.compile(loss, backend="aot_eager")(x), x)[0],
    }
    torch.testing.assert_close(ways[way](), expected)


def test_factories_and_conversions_of_dtype():
    A = tq.randn(200, 100, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    for sample in (A, torch.randn_like(A)):
        assert abs(sample).square().mean().item() == pytest.approx(1, abs=0.03)
    assert (torch.ones_like(A) == 1).all() and (torch.full_like(A, 2j) == 2j).all()
    assert (A.new_ones((2,)) == 1).all() and torch.empty_like(A).shape == A.shape
    assert A.to(torch.float64) is A and A.float().dtype == A.to(tq.eye(1)).dtype == torch.float32
    assert A.to("meta").device.type == "meta" and tq.eye(2, 3, requires_grad=True).is_leaf


def test_repr():
    A = tq.QuaternionTensor(
        torch.tensor([[1, -2, 0.5, -0.0]], dtype=torch.float64)
    ).requires_grad_()
    assert repr(A) == "quaternion([1-2i+0.5j+0k], dtype=torch.float64, requires_grad=True)"
    assert f"{A[0]:.1f}" == "1.0-2.0i+0.5j+0.0k"
    assert len(repr(tq.randn(500, 500))) < 2000
    assert repr(tq.zeros(2, 3, device="meta")) == "quaternion(..., size=(2, 3), device='meta')"
    assert repr(tq.zeros(0, 3)) == "quaternion([], size=(0, 3))"


def test_phi_has_the_papers_layout():
    A = randn(2, 3, 5)
    np.testing.assert_array_equal(tq.to_complex(A), phi(A))
    assert torch.equal(tq.from_complex(torch.from_numpy(phi(A))), A)
    with pytest.raises(ValueError, match="2m, 2n"):
        tq.from_complex(torch.ones(3, 2) * 1j)


def test_rgb_conversions():
    pixels = torch.randint(256, (3, 4, 5), dtype=torch.uint8)
    A = tq.from_rgb(pixels)
    assert (A.real == 0).all() and torch.equal(tq.to_rgb(3 * A), 3 * (pixels / 255))
    assert torch.equal(tq.from_rgb(Image.fromarray(pixels.permute(1, 2, 0).numpy())), A)
    with pytest.raises(ValueError, match="channels are last"):
        tq.from_rgb(pixels.permute(1, 2, 0))
    with pytest.raises(TypeError, match="int64"):
        tq.from_rgb(pixels.long())


def test_numpy_conversions():
    values = np.random.default_rng(0).standard_normal((3, 2, 4))
    peer = quaternion.as_quat_array(values)
    assert np.shares_memory(tq.from_numpy(values).numpy(), values)
    np.testing.assert_array_equal(tq.from_numpy(peer.T[::-1]).numpy(), values.swapaxes(0, 1)[::-1])
    np.testing.assert_array_equal(tq.from_numpy(peer[0, 0]).numpy(), values[0, 0])
    np.testing.assert_array_equal(tq.from_numpy(values.astype(">f8")).numpy(), values)
