"""QuaternionTensors among the tools of a model: they work, or the error names the plain route."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import swa_utils

import torchquat as tq
from tests.processes import one_process_group
from tests.samples import randn

PLAIN_ROUTE = r"real_parameters.*pass plain tensors in and out"


class Turn(nn.Module):
    def __init__(self, with_buffer=False):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(4))
        self.register_buffer("offset", tq.randn(1, 2, 3, 3) if with_buffer else None)

    def forward(self, x):
        y = tq.QuaternionTensor(self.weight) * x
        return y if self.offset is None else y + self.offset


class Inside(Turn):
    """Plain tensors in and out."""

    def forward(self, x):
        return super().forward(tq.QuaternionTensor(x)).tanh().components


def test_full_backward_hooks_see_and_replace_quaternion_gradients():
    model, seen = nn.Sequential(Turn(), nn.Identity(), Turn()), []
    x = tq.randn(3, requires_grad=True)
    (expected,) = torch.autograd.grad(model(x), x, x.detach())
    for module in model:
        module.register_full_backward_hook(lambda _, into, out: seen.append((*into, *out)))
    model[0].register_full_backward_hook(lambda _, into, out: (2 * into[0],))
    model[2].register_full_backward_pre_hook(lambda _, out: (3 * out[0],))
    model(x).backward(x.detach())
    assert torch.allclose(x.grad, 6 * expected) and torch.allclose(seen[-1][0], 3 * expected)
    assert len(seen) == 3 and torch.equal(seen[0][1], 3 * x) and torch.equal(*seen[1])


@pytest.mark.parametrize(
    ("memory_format", "shape"),
    [(torch.channels_last, (2, 3, 4, 5)), (torch.channels_last_3d, (2, 3, 2, 4, 5))],
    ids=str,
)
def test_channels_last_counts_quaternions(memory_format, shape):
    A, option = randn(*shape).requires_grad_(), {"memory_format": memory_format}
    strides = (*(4 * step for step in torch.empty(shape, **option).stride()), 1)
    copies = (
        A.contiguous(**option),
        A.clone(**option),
        A.to(torch.float32, **option),
        A.half(**option),
    )
    for B in (
        *copies,
        *(like(A, **option) for like in (torch.zeros_like, torch.ones_like, torch.randn_like)),
    ):
        assert B.components.stride() == strides
        assert B.is_contiguous(**option) and not B.is_contiguous()
    B = copies[0]
    assert B.contiguous(**option) is B and B.to(**option) is B and not A.is_contiguous(**option)
    assert B.clone(**option).data_ptr() != B.data_ptr() and B.contiguous().is_contiguous()
    assert torch.equal(B * B, A * A) and torch.equal(B.flatten(), A.flatten())
    assert torch.equal(torch.autograd.grad(B, A, B)[0], A)
    assert not A[0].is_contiguous(**option)
    with pytest.raises(RuntimeError, match=f"rank {len(shape)}"):
        A[0].contiguous(**option)


def test_a_buffer_follows_its_module():
    model, x = Turn(with_buffer=True), tq.randn(3)
    expected = model(x)
    model.to(memory_format=torch.channels_last)
    assert model.offset.is_contiguous(memory_format=torch.channels_last)
    assert torch.equal(model(x), expected)
    average = swa_utils.AveragedModel(model, use_buffers=True)
    average.update_parameters(model)
    model.offset += 2j
    average.update_parameters(model)
    assert torch.allclose(average(x), expected + 1j, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"find_unused_parameters": True}, {"static_graph": True}])
def test_ddp_takes_quaternion_activations(options):
    model, x = Turn(), tq.randn(3)
    (expected,) = torch.autograd.grad(abs(model(x) + 1).sum(), model.weight)
    with one_process_group():
        parallel = nn.parallel.DistributedDataParallel(model, **options)
        for _ in range(2):
            abs(parallel(x) + 1).sum().backward()
    torch.testing.assert_close(model.weight.grad, 2 * expected)


@pytest.mark.slow
def test_export_takes_quaternion_activations_between_plain_ends():
    model, (x, other) = Inside(), torch.randn(2, 3, 4)
    torch.testing.assert_close(torch.export.export(model, (x,)).module()(other), model(other))
    with pytest.raises(TypeError, match=PLAIN_ROUTE):
        torch.export.export(Turn(), (tq.randn(3),))


def distribute(model):
    with one_process_group():
        nn.parallel.DistributedDataParallel(model)


def save(model):
    pytest.importorskip("safetensors.torch").save(model.state_dict())


def export(model):
    torch.export.export(model, (torch.randn(3, 4),))


@pytest.mark.parametrize("tool", [distribute, save, export])
def test_a_tool_that_cannot_take_a_quaternion_buffer_names_the_plain_route(tool):
    with pytest.raises(TypeError, match=PLAIN_ROUTE):
        tool(Inside(with_buffer=True))
    tool(tq.nn.real_parameters(Inside(with_buffer=True)))


@pytest.mark.slow
def test_the_weight_of_l1_loss_survives_the_compiler():
    def loss(x, weight):
        return F.l1_loss(tq.QuaternionTensor(x), torch.zeros(2), weight=weight)

    assert (
        torch.compile(loss, backend="eager")(
            torch.tensor([[1.0], [2]]).expand(2, 4), torch.tensor([0.0, 1])
        )
        == 4
    )


def test_torchs_real_layers_act_as_real_quaternions():
    model = nn.Sequential(nn.Conv2d(2, 3, 3, padding=1, padding_mode="reflect"), nn.Linear(4, 2))
    x = tq.randn(1, 2, 4, 4)
    parts = [model(part) for part in x.components.unbind(-1)]
    shift = model(torch.zeros(x.shape))  # the biases are real
    expected = torch.stack([parts[0], *(part - shift for part in parts[1:])], -1)
    torch.testing.assert_close(model(x).components, expected)


def test_arrays_and_lists_hold_the_components():
    A = randn(2, 3)
    assert np.shares_memory(A.numpy(), A.components) and A.numpy().shape == (2, 3, 4)
    assert torch.equal(tq.from_numpy(A.tolist()), A)


@pytest.mark.parametrize(
    "function",
    [
        *(np.asarray, np.array, np.linalg.inv, np.sort, np.ravel),
        *(scipy.linalg.inv, scipy.linalg.svdvals, scipy.linalg.expm, scipy.fft.fft),
        scipy.sparse.eye(4).tocsr().__matmul__,
        scipy.sparse.eye(4).tocsr().multiply,
        lambda A: np.dot(A, A),
        lambda A: np.array([A, A]),
        lambda A: np.zeros((4, 4, 4)).__setitem__(..., A),
    ],
)
def test_numpy_and_scipy_never_take_the_components_for_entries(function):
    with pytest.raises(TypeError, match=r"\.numpy\(\)"):
        function(randn(4, 4))


def test_numpy_functions_that_only_call_a_method_work():
    A = randn(4, 4)
    assert np.shape(A) == (4, 4) and torch.equal(np.swapaxes(A, 0, -1), A.mT)
