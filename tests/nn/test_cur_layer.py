import numpy as np
import pytest
import torch

import torchquat as tq
from tests.reference import distance, phi
from tests.samples import DEVICES, ROOT, awkward_images, photograph

both_cores = pytest.mark.parametrize("core", ["projection", "cross"])


def photos(count=3, height=20, width=28):
    return (
        torch.stack(
            [photograph()[:, 9 * i : 9 * i + height, 40 : 40 + width] for i in range(count)]
        )
        / 255
    )


def output_and_gradient(layer, images):
    images = images.detach().requires_grad_()
    output = layer(images)
    weights = torch.randn(output.shape[-3:], generator=torch.Generator().manual_seed(0))
    return output.detach(), *torch.autograd.grad((output * weights.to(output)).sum(), images)


@both_cores
@pytest.mark.parametrize("device", DEVICES)
def test_each_image_gets_its_own_cur(core, device):
    images = photos().double().to(device)
    output, indices = tq.nn.CUR(5, method="maxvol", core=core)(images, return_indices=True)
    for A, found, rows, cols in zip(
        tq.from_rgb(images), output, indices.rows, indices.cols, strict=True
    ):
        assert torch.equal(rows, tq.greedy_maxvol(A, 5).rows)
        C, R, pinv = phi(A[:, cols]), phi(A[rows]), np.linalg.pinv
        U = pinv(phi(A[rows][:, cols])) if core == "cross" else pinv(C) @ phi(A) @ pinv(R)
        assert (
            distance(
                found.cpu().numpy(), tq.to_rgb(tq.from_complex(torch.tensor(C @ U @ R))).numpy()
            )
            < 1e-12
        )


@both_cores
@pytest.mark.parametrize("channels", [3, 4])
def test_gradcheck(core, channels):
    images = torch.rand(2, channels, 5, 6, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(tq.nn.CUR(2, core=core), images, fast_mode=channels == 4)


@both_cores
def test_float32_gradients_are_those_of_float64(core):
    layer, images = tq.nn.CUR(16, core=core), photos(2, 64, 64)
    indices = layer.select(images)
    single, double = (
        output_and_gradient(lambda x: layer(x, indices), x)[1] for x in (images, images.double())
    )
    assert distance(single.numpy(), double.numpy()) < 1e-4


def test_indices_can_be_had_and_reused_without_state():
    layer, images, others = tq.nn.CUR(4, core="cross"), photos(), photos().flip(-1)
    indices = layer.select(images)
    assert torch.equal(layer(images, indices), layer(images)) and not layer.state_dict()
    assert not torch.equal(layer(others, indices), layer(others))
    rows, cols = [0, 5, 9, 9], [1, 8, 16, 20]  # one pair for all images; a repeat does no harm
    torch.testing.assert_close(
        layer(others, (rows, cols))[..., rows, :], others[..., rows, :], atol=1e-4, rtol=0
    )
    for bad in ([0, 1, 2, 20], [0, 1, 2, -1]):
        with pytest.raises(ValueError, match="rows must be from 0 to 19"):
            layer(images, (bad, cols))
    with pytest.raises(ValueError, match="cols must hold 4"):
        layer(images, (rows, [1]))


def test_shapes_layouts_and_quaternions():
    layer, images = tq.nn.CUR(4), photos(4)
    expected = layer(images)
    assert expected.is_contiguous()
    torch.testing.assert_close(layer(images[0]), expected[0])
    torch.testing.assert_close(layer(images.view(2, 2, 3, 20, 28)).flatten(0, 1), expected)
    last = layer(images.contiguous(memory_format=torch.channels_last))
    assert last.is_contiguous(memory_format=torch.channels_last) and torch.equal(last, expected)
    A = tq.randn(2, 9, 7)
    assert torch.allclose(layer(A), tq.cur(A, 4, method="gram").reconstruct(), atol=1e-5)
    assert torch.equal(layer(A.components.movedim(-1, 1)), layer(A).components.movedim(-1, 1))
    assert [part.shape for part in output_and_gradient(layer, images[:0])] == [(0, 3, 20, 28)] * 2
    layer(images.requires_grad_()).relu_().sum().backward()


@both_cores
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "maxvol"},
        {"swaps": 0},
        {"swaps": 6},
        {"method": "sketch"},
        {"method": "residual"},
    ],
    ids=str,
)
@pytest.mark.parametrize("rank", [3, 4, 12, 24])
@pytest.mark.parametrize("device", DEVICES)
def test_awkward_images_give_ordinary_outputs_and_gradients(core, options, rank, device):
    images = torch.stack(list(awkward_images().values())).to(device)
    output, gradient = output_and_gradient(tq.nn.CUR(rank, core=core, **options), images)
    assert output.isfinite().all() and gradient.isfinite().all()
    if core == "projection" or "method" not in options:
        # The loss's own gradient has entries of size one.
        assert gradient.square().mean((1, 2, 3)).sqrt().max() < 10
        assert output.abs().max() < 3 * images.max()


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_scale_changes_only_the_scale(scale):
    found, expected = (output_and_gradient(tq.nn.CUR(4), photos() * s) for s in (scale, 1))
    torch.testing.assert_close((found[0] / scale, found[1]), expected, atol=1e-4, rtol=1e-3)


@both_cores
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("method", ["maxvol", "leverage"])
def test_nan_stays_in_its_own_image(core, bad, method):
    layer, images = tq.nn.CUR(4, core=core, method=method), photos()
    expected = output_and_gradient(layer, images)
    images[1, 0, 3, 3] = bad
    for found, clean in zip(output_and_gradient(layer, images), expected, strict=True):
        assert found[1].isnan().any()
        torch.testing.assert_close(found[::2], clean[::2])


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("device", DEVICES)
def test_the_numerics_stay_in_float32(half, device):
    layer, images = tq.nn.CUR(6), photos().to(device, half)
    expected = output_and_gradient(layer, images.float())
    assert layer(images).dtype == half and torch.equal(layer(images), expected[0].to(half))
    with torch.autocast(device, half):
        assert torch.equal(layer(images), expected[0])
        assert all(map(torch.equal, output_and_gradient(layer, images.float()), expected))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda: tq.nn.CUR(9)(torch.rand(3, 8, 20)),
            ValueError,
            "rank 9 is above the size of the 8×20",
        ),
        (lambda: tq.nn.CUR(2)(torch.rand(8, 8)), ValueError, r"C, H, W"),
        (lambda: tq.nn.CUR(2)(torch.rand(0, 8, 8)), ValueError, "a channel or more"),
        (lambda: tq.nn.CUR(2)(torch.ones(3, 8, 8).byte()), TypeError, r"transforms\.CUR"),
        (lambda: tq.nn.CUR(0), ValueError, "rank must be at least 1"),
        (lambda: tq.nn.CUR(2, swaps=-1), ValueError, "swaps"),
        (lambda: tq.nn.CUR(2, method="gmva", swaps=3), ValueError, "with swaps=, method must be"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_each_fixed_swap_raises_the_volume_up_to_a_dominant_core():
    images = photos(4, 48, 48).double()
    A, volumes = tq.from_rgb(images), []
    for swaps in (0, 8, 16, 64):
        indices = tq.nn.CUR(8, swaps=swaps).select(images)
        check = tq.greedy_maxvol(A, 8, init=(indices.rows, indices.cols), max_sweeps=0)
        volumes.append(np.linalg.slogdet(phi(check.core)).logabsdet)
    assert (np.diff(volumes, axis=0) >= 0).all() and (volumes[1] > volumes[0]).any()
    assert check.converged.all()


@pytest.mark.parametrize(
    ("options", "method"), [({}, "gram"), ({"core": "cross"}, "maxvol"), ({"swaps": 0}, "maxvol")]
)
def test_the_default_method_suits_the_options(options, method):
    images, layer = photos(), tq.nn.CUR(2, **options)
    assert layer.method == tq.compress(images, 2, **options).method == method
    assert tq.compress(images[0], 2, **options).method == method
    assert torch.equal(layer(images), tq.nn.CUR(2, method=method, **options)(images))


def test_a_pickled_layer_keeps_its_method():
    stored = torch.load(ROOT / "tests/fixtures/d817f10/model.pt", weights_only=False)["model"]
    assert {each.method for each in stored.modules() if isinstance(each, tq.nn.CUR)} == {"maxvol"}


def test_the_rank_can_be_assigned_between_steps():
    torch.compiler.reset()
    layer, images = tq.nn.CUR(2), photos()
    compiled = torch.compile(layer, backend="eager", fullgraph=True)
    for rank in (2, np.int64(5), 3):
        layer.rank = rank
        assert type(layer.rank) is int and torch.equal(compiled(images), tq.nn.CUR(rank)(images))
    for rank, error in ((0, ValueError), (-1, ValueError), (2.5, TypeError), (None, TypeError)):
        with pytest.raises(error, match="rank"):
            layer.rank = rank
    assert layer.rank == 3


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_is_saved_as_it_is(dtype):
    layer, images, saved = tq.nn.CUR(2), photos().to(dtype).requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x) or x, lambda x: x):
        output = layer(images)
    assert [x.data_ptr() for x in saved if x.shape == images.shape] == [images.data_ptr()]
    wide = images.detach().float().requires_grad_()
    expected = torch.autograd.grad(layer(wide), wide, wide)[0]
    assert torch.equal(torch.autograd.grad(output, images, images)[0], expected.to(dtype))
