"""The rows of the table in docs/tools.md that compile, trace or export a model."""

import copy

import onnxruntime
import pytest
import torch
from torch import nn

import torchquat as tq
from tests.nn.layouts import plain
from tests.nn.models import InQuaternions, Product, only_cur, without_cur
from tests.versions import needs_torchscript

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::torch.jit.TracerWarning")

ANY_BATCH = ({0: torch.export.Dim("batch")},)
MODELS = {
    "layers": without_cur,
    "layers in quaternions": lambda: InQuaternions(without_cur()),
    "CUR": only_cur,
    "product": Product,
    "parameter": lambda: Product(quaternion_parameter=True),
    "real_parameters": lambda: tq.nn.real_parameters(Product(quaternion_parameter=True)),
}


def images(count):
    return torch.randn(count, 4, 6, 6)


def trained(name):
    model = MODELS[name]()
    model(images(4) + 1)  # so that the running statistics have moved
    return model.eval()


def assert_same_function(found, model):
    for x in (images(1), images(5)):
        torch.testing.assert_close(found(x), model(x))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["layers", "layers in quaternions", "CUR", "product", "parameter"])
def test_one_compiled_graph_trains_as_the_model_does(name):
    torch.compiler.reset()
    model, x = MODELS[name](), images(4)
    results = []
    for each in (torch.compile(copy.deepcopy(model), backend="aot_eager", fullgraph=True), model):
        torch.manual_seed(1)
        y = each(x)
        gradients = torch.autograd.grad(y.sin().sum(), list(each.parameters()))
        results.append([y, *(getattr(g, "components", g) for g in gradients), *each.buffers()])
    torch.testing.assert_close(*results)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "training"),
    [(name, False) for name in MODELS if name != "parameter"] + [("layers", True)],
)
def test_export(name, training):
    model, x = trained(name).train(training), images(5)
    program = torch.export.export(copy.deepcopy(model), (images(3),), dynamic_shapes=ANY_BATCH)
    results = []
    for each in (program.module(), model):
        torch.manual_seed(1)
        results.append(each(x))
    torch.testing.assert_close(*results)


def test_export_refuses_a_quaternion_parameter():
    with pytest.raises(TypeError, match="no quaternion meaning"):
        torch.export.export(trained("parameter"), (images(3),))


def through_onnx(model, example):
    program = torch.onnx.export(model, (example,), dynamo=True, dynamic_shapes=ANY_BATCH)
    session = onnxruntime.InferenceSession(
        program.model_proto.SerializeToString(), providers=["CPUExecutionProvider"]
    )
    name = session.get_inputs()[0].name
    return lambda x: torch.from_numpy(session.run(None, {name: x.numpy()})[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["layers", "layers in quaternions"])
def test_onnx_takes_the_layers(name):
    model = trained(name)
    assert_same_function(through_onnx(model, images(3)), model)


@pytest.mark.slow
def test_onnx_pools_at_any_scale():
    layer = tq.nn.MaxPool2d(3, 2, 1, ceil_mode=True).eval()
    x = torch.randint(-2, 3, (5, 8, 6, 7)) * torch.logspace(-120, 120, 5, 2).view(5, 1, 1, 1)
    assert torch.equal(through_onnx(layer, x)(x), layer(x))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CUR", "product", "parameter", "real_parameters"])
def test_onnx_refuses_the_rest(name):
    cause = "real_parameters" if name == "parameter" else "No ONNX function found"
    with pytest.raises(torch.onnx.OnnxExporterError, match=cause):
        torch.onnx.export(trained(name), (images(3),), dynamo=True)


@needs_torchscript
def test_jit_trace_takes_the_layers_on_plain_tensors():
    model = trained("layers")
    nn.utils.parametrize.remove_parametrizations(model[4], "weight")
    for count in (2, 4):  # Linear takes another way for fewer inputs than outputs
        assert_same_function(torch.jit.trace(model, images(count)), model)


@pytest.mark.parametrize("name", ["layers in quaternions", "CUR", "product", "parameter"])
@needs_torchscript
def test_jit_trace_refuses_the_rest(name):
    with pytest.raises(RuntimeError):
        torch.jit.trace(trained(name), images(3))


@pytest.mark.parametrize("name", ["layers", "CUR", "product", "parameter"])
@needs_torchscript
def test_jit_script_refuses_everything(name):
    with pytest.raises((RuntimeError, AttributeError, torch.jit.frontend.NotSupportedError)):
        torch.jit.script(trained(name))


@pytest.mark.parametrize("name", ["product", "parameter"])
def test_fx_takes_a_users_quaternion_code_as_a_leaf(name):
    class Tracer(torch.fx.Tracer):
        def is_leaf_module(self, module, path):
            return isinstance(module, Product)

    model = nn.Sequential(trained(name))
    with pytest.raises(TypeError, match="not Proxy"):
        torch.fx.symbolic_trace(model)
    assert_same_function(torch.fx.GraphModule(model, Tracer().trace(model)), model)


LAYERS_WITHOUT_WEIGHTS = {"Dropout": tq.nn.Dropout, "MaxPool2d": lambda: tq.nn.MaxPool2d(2)}


@pytest.mark.parametrize("make", LAYERS_WITHOUT_WEIGHTS.values(), ids=LAYERS_WITHOUT_WEIGHTS)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
def test_autocast_and_channels_last_change_no_value(make, dtype):
    A = tq.randn(2, 3, 4, 6).to(dtype)
    last = plain(A, -3).contiguous(memory_format=torch.channels_last)
    torch.manual_seed(1)
    expected = plain(make()(A.float()), -3).to(dtype)
    for x in (A, plain(A, -3), last):
        torch.manual_seed(1)
        with torch.autocast("cpu"):
            y = make()(x)
        torch.testing.assert_close(plain(y, -3) if x is A else y, expected, atol=0, rtol=0)
        assert x is A or y.is_contiguous(memory_format=torch.channels_last) == (x is last)
