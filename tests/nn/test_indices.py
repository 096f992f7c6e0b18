"""Indices that the CUR layer is given, or draws from a generator."""

import copy

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchquat as tq
from tests.backend_choice import using
from tests.samples import DEVICES
from torchquat.nn import _given_indices, _random_indices

random_methods = pytest.mark.parametrize("method", ["random", "tensor_cur"])
both_checkpoints = pytest.mark.parametrize("reentrant", [False, True])


def output_and_gradient(function, images, *arguments):
    images = images.detach().requires_grad_()
    output = function(images, *arguments)
    return output.detach(), torch.autograd.grad(output, images, torch.ones_like(output))[0]


def assert_nan_in_the_middle_image_alone(layer, function, device="cpu"):
    images = torch.rand(3, 3, 6, 7, device=device)
    images[1] = 0  # which would otherwise be passed on as it is
    good = layer.select(images)
    expected = output_and_gradient(layer, images, good)
    for side, bad in ((0, 6), (0, -1), (1, 7), (1, 2**40)):
        pair = [good.rows.clone(), good.cols.clone()]
        pair[side][1, 0] = bad
        found = output_and_gradient(function, images, pair)
        assert found[0][1].isnan().all() and found[1][1].isnan().any()
        torch.testing.assert_close([x[::2] for x in found], [x[::2] for x in expected])


@pytest.mark.parametrize("core", ["projection", "cross"])
@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.parametrize("device", DEVICES)
def test_a_bad_index_on_a_device_gives_nan(core, backend, device, monkeypatch):
    if device == "cpu":
        monkeypatch.setattr(_given_indices, "is_readable", lambda indices: False)
    with using(backend):
        layer = tq.nn.CUR(2, core=core)
        assert_nan_in_the_middle_image_alone(layer, layer, device)


def test_a_bad_index_in_compiled_code_gives_nan():
    torch.compiler.reset()
    layer = tq.nn.CUR(2)
    assert_nan_in_the_middle_image_alone(
        layer, torch.compile(layer, backend="aot_eager", fullgraph=True)
    )


@pytest.mark.parametrize("kind", [list, torch.tensor])
def test_host_indices_are_checked_on_the_host_for_any_device(kind):
    layer, images = tq.nn.CUR(2), torch.empty(3, 3, 6, 7, device="meta")
    assert layer(images, (kind([0, 5]), kind([0, 6]))).is_meta
    with pytest.raises(ValueError, match="cols must be from 0 to 6, but holds 7"):
        layer(images, (kind([0, 5]), kind([0, 7])))


def test_device_indices_are_not_read():
    layer, images = tq.nn.CUR(2), torch.empty(3, 9, 6, 7, device="meta")
    assert layer(images, layer.select(images)).shape == images.shape


def test_mapped_indices_are_checked():
    layer, images = tq.nn.CUR(2), torch.rand(3, 3, 6, 7)
    indices = torch.vmap(layer.select)(images)
    torch.testing.assert_close(torch.vmap(layer)(images, indices), layer(images))
    with pytest.raises(ValueError, match="rows must be from 0 to 5"):
        torch.vmap(layer)(images, (indices.rows + 6, indices.cols))


def test_one_pair_serves_every_group():
    layer, maps, pair = tq.nn.CUR(2), torch.rand(2, 6, 5, 5), ([0, 3], [1, 4])
    expected = torch.cat([layer(group, pair) for group in maps.split(4, 1)], 1)
    torch.testing.assert_close(layer(maps, pair), expected)
    with pytest.raises(ValueError, match=r"or \(2, 2, 2\), not \(3, 2\)"):
        layer(maps, (torch.zeros(3, 2, dtype=torch.int64), pair[1]))


def drawing(method="random", seed=0):
    return tq.nn.CUR(3, method=method, generator=torch.Generator().manual_seed(seed))


@random_methods
def test_a_generator_draws_anew_for_each_call_and_image(method):
    images, state = torch.rand(4, 20, 20).expand(2, -1, -1, -1), torch.get_rng_state()
    layer, generator = drawing(method), torch.Generator().manual_seed(0)
    A, drawn = tq.QuaternionTensor(images.movedim(1, -1)), set()
    for _ in range(3):
        output, found = layer(images, return_indices=True)
        expected = tq.select(A, 3, method=method, generator=generator)
        assert torch.equal(found.rows, expected.rows) and torch.equal(found.cols, expected.cols)
        assert torch.equal(output, layer(images, found))
        drawn |= set(map(tuple, found.rows.tolist()))
    assert len(drawn) == 6 and torch.equal(torch.get_rng_state(), state)
    assert torch.equal(copy.deepcopy(layer)(images), layer(images))
    fixed = tq.nn.CUR(3, method=method)
    assert torch.equal(fixed(images), fixed(images))


@random_methods
def test_a_generator_with_awkward_images(method):
    images = torch.rand(3, 5, 6, 7)
    images[0], images[1, 0, 0, 0] = 0, torch.nan
    output = drawing(method)(images)
    assert not output[0].any() and output[1, :4].isnan().all() and output[2].isfinite().all()
    assert drawing(method)(images[:0]).shape == (0, 5, 6, 7)


def two_steps(wrap, layer, images):
    """Each draws thrice before its backward pass, twice from the same images."""
    images, outputs = images.detach().requires_grad_(), []
    block = wrap(lambda x: layer(wrap(layer)(x).sin()).square())
    for _ in range(2):
        outputs.append(block(images) * wrap(layer)(images))
        outputs[-1].sum().backward(retain_graph=True)
        outputs[-1].mean().backward()
    return outputs, images.grad, layer.generator.get_state()


@random_methods
@both_checkpoints
@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
def test_a_checkpoint_sees_the_same_indices_in_both_passes(method, reentrant):
    def checkpointed(function):
        return lambda x: checkpoint(function, x, use_reentrant=reentrant)

    images = torch.rand(2, 6, 9, 9, dtype=torch.float64)
    torch.testing.assert_close(
        two_steps(checkpointed, drawing(method), images),
        two_steps(lambda function: function, drawing(method), images),
    )


@both_checkpoints
@pytest.mark.parametrize("generator", [torch.default_generator, torch.Generator()])
def test_dropout_after_the_layer_is_repeated_too(generator, reentrant):
    model = torch.nn.Sequential(
        tq.nn.CUR(3, method="random", generator=generator), torch.nn.Dropout()
    )
    passes = []

    def block(x):
        passes.append(model(x))
        return passes[-1].square()

    images = torch.rand(2, 3, 9, 9, requires_grad=True)
    checkpoint(block, images, use_reentrant=reentrant).sum().backward()
    assert len(passes) == 2 and torch.equal(*passes)


@both_checkpoints
def test_a_checkpoint_that_can_not_be_repeated_is_an_error(reentrant, monkeypatch):
    layer, images = drawing(), torch.rand(3, 9, 9, requires_grad=True)
    unpreserved = checkpoint(layer, images, use_reentrant=reentrant, preserve_rng_state=False)
    with pytest.raises(RuntimeError, match="preserve_rng_state=True"):
        unpreserved.sum().backward()
    monkeypatch.setattr(_random_indices, "_MOST_STATES", 2)
    monkeypatch.setattr(_random_indices, "_states", type(_random_indices._states)())
    outputs = [checkpoint(layer, images, use_reentrant=reentrant) for _ in range(3)]
    outputs[1].sum().backward()
    with pytest.raises(RuntimeError, match="at most 2 draws"):
        outputs[0].sum().backward()


def test_a_gradient_hook_draws_anew():
    x, weights = torch.zeros(3, 9, 9, requires_grad=True), torch.rand(3, 9, 9)
    x.register_hook(drawing())
    twin = drawing()
    for _ in range(2):
        assert torch.equal(torch.autograd.grad(x * 1, x, weights)[0], twin(weights))


@pytest.mark.slow
def test_a_compiled_layer_draws_anew():
    torch.compiler.reset()
    images, twin = torch.rand(2, 3, 9, 9), drawing()
    compiled = torch.compile(drawing(), backend="aot_eager")
    for _ in range(2):
        torch.testing.assert_close(
            output_and_gradient(compiled, images), output_and_gradient(twin, images)
        )


def test_errors_of_generators():
    with pytest.raises(ValueError, match="with generator=, method must be one of 'random'"):
        drawing("maxvol")
    with pytest.raises(TypeError, match=r"torch\.Generator or None, not 7"):
        tq.nn.CUR(2, method="random", generator=7)
    with pytest.raises(RuntimeError, match="can't hold CUR's generator"):
        torch.export.export(drawing(), (torch.rand(3, 9, 9),))


@pytest.mark.parametrize("reentrant", [False, True])
def test_two_waiting_checkpoints_with_one_seed_are_an_error(reentrant):
    layer = tq.nn.CUR(2, method="random", generator=torch.Generator().manual_seed(1))
    images = torch.rand(1, 3, 8, 8, requires_grad=True)

    def loss():
        torch.manual_seed(12345)
        return checkpoint(layer, images, use_reentrant=reentrant).sum()

    for _ in range(2):
        loss().backward()
    with pytest.raises(RuntimeError, match="another global seed"):
        (loss() + loss()).backward()
