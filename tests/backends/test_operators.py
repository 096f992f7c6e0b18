"""Every custom operator keeps its contract with the dispatcher, on every back end."""

import contextlib
import functools

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

import torchquat as tq
from tests.backend_choice import using
from tests.interpreter import interpreted
from torchquat._kernels.runtime import operators
from torchquat._kernels.runtime.backends import OPERATORS

OPS = torch.ops.torchquat
NAMES = sorted(name for name in (*OPERATORS, "raise_where") if hasattr(OPS, name))
BACK_ENDS = [
    pytest.param(functools.partial(using, "native"), id="native"),
    pytest.param(functools.partial(using, "torch"), id="torch"),
    pytest.param(
        functools.partial(interpreted, watched=False), id="triton", marks=pytest.mark.triton
    ),
]


def use_every_operator():
    A, images = tq.randn(2, 5, 5, requires_grad=True), torch.rand(2, 3, 9, 8, requires_grad=True)
    for options in ({}, {"method": "maxvol"}, {"core": "cross", "swaps": 2}):
        tq.nn.CUR(2, **options)(images).sum().backward()
    for name in ("qr", "lu_factor", "svd", "eigh", "eig", "matrix_exp"):
        getattr(torch.linalg, name)(A)
    torch.linalg.qr(A).R.norm().backward()
    torch.linalg.cholesky(A @ A.mH)
    tq.linalg.qr_pivoted(A), tq.linalg.hessenberg(A), tq.cur(A, 2, method="sketch")
    a, planes, scale = A.components.detach(), images.detach(), torch.ones(2, 1, 1, 1)
    batch, picture = tq.compress(planes, 1), tq.compress(planes[0], 1)
    factors, one = ((each.C, each.U, each.R) for each in (batch, picture))
    crops = torch.tensor([[1, 1, 4, 5]] * 2), torch.tensor([True, False]), 3, 3, False
    tq.decompress(batch), tq.decompress(picture), tq.decompress(batch, size=(3, 3))
    OPS.raise_where(torch.zeros(2, dtype=torch.bool), "inv", "it is singular")
    OPS.orthonormalize_rows(a), OPS.cholesky_basis(a)
    # Only stored programs call these.
    OPS.orthonormalize_rows_softly(a), OPS.soft_basis(a), OPS.triangular_eigenvectors(a)
    OPS.product(a, a, "LQ", 4), OPS.select_blindly(planes, scale, 2, "gram", 0)
    OPS.restore_images(*factors), OPS.restore_picture(*one), OPS.restore_crops(*factors, *crops)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = {}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "torchquat":
            form = tuple(arg for arg in args if isinstance(arg, str | bool))
            copies = tree_map_only(torch.Tensor, lambda x: x.detach().clone(), args)
            self.calls.setdefault(func.name().partition("::")[2], {}).setdefault(form, copies)
        return func(*args, **(kwargs or {}))


@pytest.fixture(scope="module")
def calls():
    """For each operator, arguments as the library gives them."""
    torch.manual_seed(0)
    with pytest.MonkeyPatch.context() as patch, Recorder() as recorder:
        patch.setattr(operators, "is_traced", lambda tensor: True)
        use_every_operator()
    return recorder.calls


def check(name, calls, back_end, tests):
    with back_end() as watch:
        if watch is not None:
            watch.launches["none may be needed"] += 1
        for args in calls[name].values():
            operator = getattr(OPS, name).default
            torch.library.opcheck(operator, args, test_utils=tests)
            # The compiler also relies on these, which opcheck leaves out.
            found = operator(*args)
            outputs = [x for x in (found if isinstance(found, tuple) else [found]) if x is not None]
            tensors = [x for x in (*args, *outputs) if isinstance(x, torch.Tensor) and x.numel()]
            assert len({x.untyped_storage().data_ptr() for x in tensors}) == len(tensors)
            assert all(x.is_contiguous() and x.storage_offset() == 0 for x in outputs)


@pytest.mark.parametrize("back_end", BACK_ENDS)
@pytest.mark.parametrize("name", NAMES)
def test_the_schema_and_the_fake_kernel(name, back_end, calls):
    check(name, calls, back_end, ("test_schema", "test_autograd_registration", "test_faketensor"))


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_tracing_with_dynamic_shapes(name, calls):
    check(name, calls, contextlib.nullcontext, "test_aot_dispatch_dynamic")


def compiled(layer, images):
    torch.compiler.reset()
    return torch.compile(layer, backend="aot_eager", fullgraph=True)(images)


WAYS = {
    "compiled": compiled,
    "vmap": lambda layer, images: torch.func.vmap(layer)(images),
    "grad": lambda layer, x: torch.func.grad(lambda x: ((y := layer(x)).sum(), y), has_aux=True)(x)[
        1
    ],
    "exported": lambda layer, images: torch.export.export(layer, (images,)).module()(images),
}


@pytest.mark.triton
@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
@pytest.mark.parametrize("method", ["gram", "maxvol"])
def test_the_layer_takes_the_triton_kernels_when_transformed(method, way):
    layer, images = tq.nn.CUR(2, method=method), torch.rand(2, 3, 9, 8)
    with interpreted(watched=False) as watch:
        expected = layer(images)
        selections = watch.launches["gram.pick_rows"] + watch.launches["cross.greedy_maxvol"]
        torch.testing.assert_close(way(layer, images), expected)
        assert watch.launches["gram.pick_rows"] + watch.launches["cross.greedy_maxvol"] > selections
