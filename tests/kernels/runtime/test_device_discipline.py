"""What a GPU needs of the code, as far as it can be shown without one."""

import collections
import contextlib

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchquat as tq
from tests.backend_choice import using
from tests.samples import DEVICES, photograph, randn
from torchquat._kernels.runtime import operators
from torchquat._selection.registry import METHODS


@pytest.fixture(autouse=True)
def _kernels_that_a_gpu_gets():
    with using("torch"):
        yield


FIXED_WORK = [
    pytest.param(name, marks=pytest.mark.slow if name in ("residual", "sketch") else [])
    for name, method in METHODS.items()
    if method.fixed_work
]
PRODUCTS = {"matmul", "mm", "bmm", "addmm", "baddbmm", "baddbmm_"}
LU = {"linalg_lu_factor_ex", "linalg_inv_ex", "_linalg_solve_ex"}
# These wait for the device, copy from the host, or loop over the batch on CUDA.
UNSOUND = {
    *("_local_scalar_dense", "item", "is_nonzero", "nonzero", "equal", "masked_select"),
    *("_linalg_check_errors", *LU),
    *("lift_fresh", "linalg_qr", "geqrf", "linalg_lstsq", "_linalg_svd", "_linalg_eigh"),
}  # fmt: skip

linalg = torch.linalg
ASYNCHRONOUS = {
    "matmul": lambda A: A @ A.mH,
    "solve_triangular": lambda A: linalg.solve_triangular(A, A.mT, upper=True),
    "cholesky_ex": lambda A: linalg.cholesky_ex(A @ A.mH).L,
    "qr": lambda A: linalg.qr(A).Q,
    "qr_pivoted": lambda A: tq.linalg.qr_pivoted(A).R,
    "lu": lambda A: linalg.lu(A).U,
    "norm": linalg.norm,
    "log_volume": tq.linalg.log_volume,
    "arithmetic": lambda A: (A * A + 2j).exp() / A**0.5,
}
WAITING = {
    "inv_ex": lambda A: linalg.inv_ex(A).inverse,
    "solve_ex": lambda A: linalg.solve_ex(A, A.mT).result,
    "svd": lambda A: linalg.svd(A).U,
    "eigh": lambda A: linalg.eigh(A).eigenvectors,
    "pinv": linalg.pinv,
    "lstsq": lambda A: linalg.lstsq(A, A.mT).solution,
    "svd_lowrank": lambda A: tq.linalg.svd_lowrank(A, 2).U,
}


class Calls(TorchDispatchMode):
    """Counts operations, and notes the TF32 setting that each matrix product runs under."""

    def __init__(self):
        super().__init__()
        self.counts, self.precisions = collections.Counter(), set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        self.counts[name] += 1
        if name in PRODUCTS:
            self.precisions.add(torch.backends.cuda.matmul.fp32_precision)
        return function(*args, **(kwargs or {}))


def record(function):
    function()  # as before capturing a CUDA graph: constants reach the device
    with Calls() as calls:
        function()
    return calls


def profiled(function):
    """Counts of all calls, also those that torch's own operations make."""
    function()
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        function()
    return collections.Counter(event.name for event in profile.events())


def step(layer, images):
    images = images.detach().requires_grad_()
    return torch.autograd.grad(layer(images).square().sum(), images)[0]


def photos(count):
    return (photograph()[:, 20:60, 30:78] / 255).repeat(count, 1, 1, 1)


@contextlib.contextmanager
def fake_cuda(monkeypatch):
    """Kernels run on fake CUDA tensors, which refuse host reads and mixed devices."""
    monkeypatch.setattr(operators, "is_traced", lambda tensor: False)
    with FakeTensorMode():
        try:
            torch.empty(2, device="cuda")[:1].contiguous()
        except RuntimeError:
            pytest.skip("this torch needs a CUDA driver to index fake CUDA tensors")
        yield


@pytest.mark.parametrize("method", FIXED_WORK)
@pytest.mark.parametrize("core", ["projection", "cross"])
@pytest.mark.parametrize("device", DEVICES)
def test_with_swaps_a_step_is_fixed_work(method, core, device):
    layer = tq.nn.CUR(6, method=method, core=core, swaps=5)
    few, many, flat = (
        photos(2).to(device),
        torch.rand(9, 3, 40, 48, device=device),
        0 * photos(2).to(device),
    )
    counts = [record(lambda x=x: step(layer, x)).counts for x in (few, many, flat)]
    assert counts[0] == counts[1] == counts[2] and not UNSOUND & set(counts[0])


def test_a_dispatch_mode_changes_no_result():
    layer, images = tq.nn.CUR(6), photos(2)
    with Calls():
        found = torch.vmap(layer)(images)  # through the custom operators
    torch.testing.assert_close(found, layer(images))


@pytest.mark.parametrize("method", FIXED_WORK)
def test_with_swaps_the_profiler_sees_no_host_read_and_no_loop_over_the_batch(method):
    layer = tq.nn.CUR(20 if method == "maxvol" else 3, method=method, swaps=5)
    few, many = (profiled(lambda n=n: step(layer, photos(n))) for n in (8, 16))
    assert many["aten::_local_scalar_dense"] == 0 and many.total() <= 1.02 * few.total()


@pytest.mark.parametrize("rank", [1, 6, 20])
def test_otherwise_one_flag_is_read_per_swap_for_the_whole_batch(rank):
    swaps = tq.greedy_maxvol(tq.from_rgb(photos(1)), rank).swaps.item()
    counts = [
        record(lambda n=n: step(tq.nn.CUR(rank, method="maxvol"), photos(n))).counts for n in (2, 7)
    ]
    assert counts[0] == counts[1]
    # Up to two more find that nothing is left to do.
    assert 0 < sum(counts[0][name] for name in UNSOUND - LU) <= swaps + 2


@pytest.mark.parametrize(
    "select",
    [tq.maxvol, tq.rect_maxvol, lambda A: tq.cur(A, 5), lambda A: tq.cur(A, 5, method="sketch")],
)
def test_the_selectors_launch_no_more_for_a_larger_batch(select):
    A = randn(40, 8)
    few, many = A.repeat(2, 1, 1), A.repeat(11, 1, 1)
    assert record(lambda: select(few)).counts == record(lambda: select(many)).counts


@pytest.mark.parametrize("method", FIXED_WORK)
@pytest.mark.parametrize("core", ["projection", "cross"])
def test_the_layer_runs_on_fake_cuda(method, core, monkeypatch):
    with fake_cuda(monkeypatch):
        output = tq.nn.CUR(3, method=method, core=core, swaps=3)(
            torch.rand(2, 3, 20, 24, device="cuda")
        )
    assert output.device.type == "cuda"


@pytest.mark.parametrize("swaps", [None, 3])
def test_the_layer_runs_on_meta_in_both_passes(swaps):
    gradient = step(tq.nn.CUR(3, swaps=swaps), torch.empty(2, 3, 8, 9, device="meta"))
    assert gradient.is_meta and gradient.shape == (2, 3, 8, 9)


def both_passes(function, A):
    A = A.detach().requires_grad_()
    return torch.autograd.grad(abs(function(A)).sum(), A)[0]


@pytest.mark.parametrize("function", ASYNCHRONOUS.values(), ids=ASYNCHRONOUS)
def test_these_never_wait_for_the_device(function):
    A = randn(3, 5, 5)
    assert not UNSOUND & set(record(lambda: function(A)).counts)


@pytest.mark.parametrize("function", (ASYNCHRONOUS | WAITING).values(), ids=ASYNCHRONOUS | WAITING)
def test_linalg_keeps_to_its_inputs_device(function, monkeypatch):
    A = randn(2, 4, 4)
    with torch.device("meta"):
        gradient = both_passes(function, A)
    assert torch.equal(gradient, both_passes(function, A))
    assert both_passes(function, A.to("meta")).is_meta
    with fake_cuda(monkeypatch):
        assert function(tq.randn(2, 4, 4, device="cuda")).device.type == "cuda"


def both_orders(function, A):
    A = A.detach().requires_grad_()
    (gradient,) = torch.autograd.grad(abs(function(A)).sum(), A, create_graph=True)
    return torch.autograd.grad(abs(gradient).sum(), A)


def test_tf32_is_off_inside_in_every_pass(request):
    torch.set_float32_matmul_precision("high")
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    A = tq.from_rgb(photos(1))[..., :9].requires_grad_()
    calls = record(
        lambda: (
            step(tq.nn.CUR(4), photos(2)),
            tq.rect_maxvol(A),
            tq.maxvol(A),
            linalg.svd(A),
            tq.lsqr(A, A),
            both_orders(linalg.inv, A[:, :9]),
            both_orders(ASYNCHRONOUS["solve_triangular"], A[:, :9]),
            both_orders(ASYNCHRONOUS["qr"], A),
        )
    )
    assert calls.precisions == {"ieee"}


@pytest.mark.skipif("cuda" not in DEVICES, reason="needs a GPU")
def test_a_step_replays_from_a_cuda_graph():
    layer, images = tq.nn.CUR(6, swaps=8), torch.rand(4, 3, 40, 48, device="cuda")
    graphed = torch.cuda.make_graphed_callables(
        tq.nn.CUR(6, swaps=8), (images.clone().requires_grad_(),)
    )
    torch.testing.assert_close(step(graphed, photos(4).cuda()), step(layer, photos(4).cuda()))
