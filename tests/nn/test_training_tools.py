"""The layer under torch's compiler, transforms, checkpointing and export."""

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchquat as tq
from tests.samples import DEVICES
from tests.versions import needs_torchscript


def make_model(rank=3, **options):
    torch.manual_seed(0)
    convolutions = [torch.nn.Conv2d(3, 3, 3, padding=1) for _ in range(2)]
    return torch.nn.Sequential(
        convolutions[0], tq.nn.CUR(rank, **options), convolutions[1]
    ).double()


def gradients(model, forward, images):
    return torch.autograd.grad(forward(images).square().mean(), list(model.parameters()))


@pytest.fixture
def images():
    torch.compiler.reset()
    return torch.rand(4, 3, 10, 12, dtype=torch.float64)


@pytest.mark.parametrize(
    ("backend", "options"),
    [
        pytest.param("inductor", {}, marks=pytest.mark.slow),  # builds C++ for a minute
        ("aot_eager", {}),
        ("aot_eager", {"core": "cross", "swaps": 2}),
    ],
)
@pytest.mark.parametrize("device", DEVICES)
def test_it_compiles_to_one_graph(images, backend, options, device):
    model, images = make_model(**options).to(device), images.to(device)
    compiled = torch.compile(model, backend=backend, fullgraph=True)
    torch.testing.assert_close(gradients(model, compiled, images), gradients(model, model, images))


@pytest.mark.slow
def test_compiled_with_changing_shapes_and_given_indices(images):
    layer = tq.nn.CUR(3)

    def both(x):
        output, indices = layer(x, return_indices=True)
        return output, layer(x.square(), indices)

    compiled = torch.compile(both, backend="aot_eager", fullgraph=True)
    for x in (images, images[:3, :, :8], images[:2, :, :, :7]):
        torch.testing.assert_close(compiled(x), both(x))


def test_the_graph_does_not_grow_with_the_rank(images):
    sizes = []

    def count(graph, inputs):
        sizes.append(len(graph.graph.nodes))
        return graph

    for rank in (2, 10):
        torch.compiler.reset()
        torch.compile(make_model(rank), backend=count, fullgraph=True)(images)
    assert sizes[0] == sizes[1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"core": "cross", "swaps": 3}])
def test_func_transforms(images, options):
    layer = tq.nn.CUR(3, **options)

    def loss(x):
        return layer(x).square().sum()

    (expected,) = torch.autograd.grad(loss(images.requires_grad_()), images)
    torch.testing.assert_close(torch.vmap(layer, 1)(images.transpose(0, 1)), layer(images))
    torch.testing.assert_close(torch.func.grad(loss)(images), expected)
    torch.testing.assert_close(torch.vmap(torch.func.grad(loss))(images), expected)
    torch.testing.assert_close(
        torch.func.grad(lambda x: torch.vmap(loss)(x).sum())(images), expected
    )


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing(images, reentrant):
    model = make_model()
    expected = gradients(model, model, images)
    checkpoint(model, images.requires_grad_(), use_reentrant=reentrant).square().mean().backward()
    torch.testing.assert_close([parameter.grad for parameter in model.parameters()], expected)


def test_inference_mode(images):
    model = make_model()
    with torch.inference_mode():
        output = model(images)
    torch.testing.assert_close(output, model(images))


@pytest.mark.parametrize(
    ("shape", "options", "strict"),
    [
        ((3,), {}, False),
        pytest.param((2, 6), {"core": "cross", "swaps": 2}, True, marks=pytest.mark.slow),
    ],
)
def test_export_with_dynamic_sizes(shape, options, strict, tmp_path):
    layer, Dim = tq.nn.CUR(3, **options), torch.export.Dim
    sizes = {0: Dim("batch"), len(shape) + 1: Dim("height", min=3)}
    program = torch.export.export(
        layer, (torch.rand(4, *shape, 7, 9),), dynamic_shapes=(sizes,), strict=strict
    )
    torch.export.save(program, tmp_path / "layer.pt2")
    loaded = torch.export.load(tmp_path / "layer.pt2").module()
    for batch, height in ((1, 5), (6, 11)):
        maps = torch.rand(batch, *shape, height, 9)
        torch.testing.assert_close(loaded(maps), layer(maps))


@pytest.mark.slow
def test_export_takes_and_returns_indices(images):
    layer, batch = tq.nn.CUR(3), {0: torch.export.Dim("batch")}
    program = torch.export.export(
        layer,
        (images, layer.select(images)),
        {"return_indices": True},
        dynamic_shapes=(batch, [batch, batch], None),
    )
    indices = layer.select(images[1:])
    output, returned = program.module()(images[:3], indices, return_indices=True)
    torch.testing.assert_close(output, layer(images[:3], indices))
    assert torch.equal(returned.cols, indices.cols)


@needs_torchscript
@pytest.mark.filterwarnings("ignore:.*deprecated")
def test_jit_trace_is_refused(images):
    with pytest.raises(RuntimeError, match=r"can't record CUR.*torch\.export"):
        torch.jit.trace(make_model(), images)
