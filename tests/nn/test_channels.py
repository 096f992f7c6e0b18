"""The CUR layer on any number of channels."""

import numpy as np
import pytest
import torch

import torchquat as tq
from tests.backend_choice import using
from tests.reference import distance, phi, unphi
from tests.samples import awkward_images

both_cores = pytest.mark.parametrize("core", ["projection", "cross"])


@pytest.fixture(params=["native", "torch"])
def _each_backend(request):
    with using(request.param):
        yield


def reference(channels, rows, cols, core):
    """Of up to four channels, which are the last components."""
    a = np.pad(channels.permute(1, 2, 0).numpy(), [(0, 0), (0, 0), (4 - len(channels), 0)])
    C, R, pinv = phi(a[:, cols]), phi(a[rows]), np.linalg.pinv
    U = pinv(phi(a[rows][:, cols])) if core == "cross" else pinv(C) @ phi(a) @ pinv(R)
    return unphi(C @ U @ R).transpose(2, 0, 1)[-len(channels) :]


@both_cores
@pytest.mark.parametrize("channels", [1, 2, 5, 6, 7, 16])
@pytest.mark.usefixtures("_each_backend")
def test_each_group_of_four_gets_its_own_cur(channels, core):
    layer, maps = tq.nn.CUR(3, core=core), torch.randn(2, channels, 7, 9, dtype=torch.float64)
    output, indices = layer(maps, return_indices=True)
    groups = maps.split(4, 1)
    assert indices.rows.shape == indices.cols.shape
    assert indices.rows.shape == ((2, len(groups), 3) if channels > 4 else (2, 3))
    rows, cols = (part.view(2, -1, 3) for part in (indices.rows, indices.cols))
    for g, (group, found) in enumerate(zip(groups, output.split(4, 1), strict=True)):
        assert torch.equal(layer.select(group).rows, rows[:, g])
        for i in range(2):
            expected = reference(group[i], rows[i, g].numpy(), cols[i, g].numpy(), core)
            assert distance(found[i].numpy(), expected) < 1e-12
    assert torch.equal(layer(maps, layer.select(maps)), output)


@both_cores
@pytest.mark.parametrize("channels", [1, 2, 7])
@pytest.mark.usefixtures("_each_backend")
def test_gradcheck(channels, core):
    maps = torch.rand(2, channels, 4, 5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(tq.nn.CUR(2, core=core), maps, fast_mode=True)


@both_cores
@pytest.mark.parametrize("channels", [1, 2, 5])
@pytest.mark.usefixtures("_each_backend")
def test_low_rank_is_the_identity_in_both_passes(channels, core):
    names = "black", "flat", "duplicate_rows", "one_pixel"
    images = torch.stack([awkward_images()[name] for name in names])
    maps = images[:, [1, 0, 2, 0, 1][:channels]].requires_grad_()
    output, weights = tq.nn.CUR(6, core=core)(maps), torch.randn(maps.shape)
    torch.testing.assert_close(output, maps)
    torch.testing.assert_close(torch.autograd.grad(output, maps, weights)[0], weights)


@pytest.mark.parametrize("method", ["residual", "tensor_cur"])
@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.usefixtures("_each_backend")
def test_the_methods_see_few_channels_as_the_last_components(method, channels):
    layer, maps = tq.nn.CUR(3, method=method), torch.randn(2, channels, 8, 9, dtype=torch.float64)
    padded = torch.nn.functional.pad(maps, (0, 0, 0, 0, 4 - channels, 0))
    torch.testing.assert_close(layer(maps), layer(padded)[:, -channels:])


@pytest.mark.parametrize("channels", [1, 6, 8])
def test_shapes_and_layouts(channels):
    layer, maps = tq.nn.CUR(3), torch.randn(4, channels, 6, 7)
    expected = layer(maps)
    assert expected.is_contiguous() and layer(maps[:0]).shape == (0, channels, 6, 7)
    torch.testing.assert_close(layer(maps[1]), expected[1])
    if tq.backend() == "native":  # BLAS rounds by the size of the batch
        assert torch.equal(layer(maps[1]), expected[1])
    assert torch.equal(layer(maps.unflatten(0, (2, 2))).flatten(0, 1), expected)
    last = layer(maps.contiguous(memory_format=torch.channels_last))
    assert last.is_contiguous(memory_format=torch.channels_last) and torch.equal(last, expected)
    torch.testing.assert_close(torch.vmap(layer)(maps), expected)
    assert layer(maps.half()).dtype == torch.float16
    layer(maps.requires_grad_()).relu_().sum().backward()


def test_the_plain_layout_is_that_of_quaternion_channels():
    layer, A = tq.nn.CUR(3), tq.randn(2, 5, 6, 7)
    output, indices = layer(A, return_indices=True)
    plain, same = layer(A.components.movedim(-1, 2).flatten(1, 2), return_indices=True)
    assert torch.equal(plain, output.components.movedim(-1, 2).flatten(1, 2))
    assert torch.equal(same.cols, indices.cols)


def test_nan_stays_in_its_own_group():
    layer, maps = tq.nn.CUR(3), torch.randn(2, 10, 6, 7)
    expected = layer(maps)
    maps[1, 5, 0, 0], expected[1, 4:8] = torch.inf, torch.nan
    torch.testing.assert_close(layer(maps), expected, equal_nan=True)
