"""How many kernels a GPU would launch, and how often the host would wait for it."""

import pytest
import torch

import torchquat as tq
from tests.interpreter import interpreted, on_triton
from tests.samples import randn
from torchquat._backends.triton import launching
from torchquat._backends.triton.layout import PackedMatrix

# These only describe or allocate memory.
FREE = {
    *("alias", "as_strided", "broadcast_tensors", "contiguous", "detach", "detach_", "empty"),
    *("empty_like", "empty_strided", "expand", "flatten", "lift_fresh", "movedim", "narrow"),
    *("new_empty", "numpy_T", "permute", "reshape", "resize_", "resolve_conj", "resolve_neg"),
    *("result_type", "select", "slice", "split", "split_with_sizes", "squeeze", "t", "to"),
    *("transpose", "mT", "unbind", "unflatten", "unsqueeze", "view", "view_as", "_unsafe_view"),
    *("view_as_complex", "view_as_real", "_reshape_alias", "expand_as", "diagonal"),
    *("item", "is_nonzero"),  # these are counted as reads
}  # fmt: skip
READ, LAUNCH = "aten::_local_scalar_dense", "triton"


def _launches(event):
    """An operation of torch counts once, or as the operations that it is made of."""
    if event.name in (READ, LAUNCH):
        return int(event.name == LAUNCH)
    within = sum(map(_launches, event.cpu_children))
    is_work = event.name.startswith("aten::") and event.name[6:] not in FREE
    return max(within, int(is_work))


def launches_and_reads(function, monkeypatch):
    start = launching.start

    def marked(*args):
        with torch.profiler.record_function(LAUNCH):
            start(*args)

    with (
        monkeypatch.context() as patch,
        torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile,
    ):
        patch.setattr(launching, "start", marked)
        function()
    events = profile.events()
    launches = sum(_launches(event) for event in events if event.cpu_parent is None)
    reads = sum(event.name == READ for event in events)
    print(f"{launches} launches, {reads} reads")
    return launches, reads


def picks_the_first(name, programs, args, options):
    """These calls launch the same whatever the data, so their kernels needn't run."""
    for arg in args:
        if isinstance(arg, torch.Tensor) and arg.dtype == torch.int64:
            arg.zero_()
    if name == "scales.finite_scales":
        args[1].fill_(1)


@pytest.mark.parametrize("options", [{}, {"core": "cross"}, {"method": "maxvol"}], ids=str)
@pytest.mark.parametrize(("shape", "rank"), [((32, 3, 64, 64), 16), ((16, 3, 224, 224), 32)])
def test_a_step_of_the_layer(shape, rank, options, monkeypatch):
    layer, images = tq.nn.CUR(rank, **options), torch.rand(shape, requires_grad=True)
    with on_triton(picks_the_first):
        launches, reads = launches_and_reads(
            lambda: torch.autograd.grad(layer(images), images, images), monkeypatch
        )
    assert launches <= 25 and reads == 0


@pytest.mark.parametrize("core", ["projection", "cross"])
@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize(("shape", "rank"), [((32, 64, 64), 16), ((512, 512), 50)])
def test_cur(shape, rank, core, tracked, monkeypatch):
    def has_full_rank(name, programs, args, options):
        picks_the_first(name, programs, args, options)
        for arg in args:
            if isinstance(arg, torch.Tensor) and arg.dtype == torch.bool:
                arg.zero_()
            # Whatever lay in unwritten memory would decide whether the core is damped.
            if isinstance(arg, PackedMatrix) and not torch._C._is_alias_of(arg.data, A.components):
                arg.data.untyped_storage().fill_(0)

    A = randn(*shape, dtype=torch.float32).requires_grad_(tracked)
    with on_triton(has_full_rank):
        launches, reads = launches_and_reads(lambda: tq.cur(A, rank, core=core), monkeypatch)
    assert launches <= 80 and reads <= 2


def test_qr(monkeypatch):
    A = randn(64, 32, 32, dtype=torch.float32)
    with on_triton(picks_the_first):
        launches, reads = launches_and_reads(lambda: torch.linalg.qr(A), monkeypatch)
    assert launches <= 20 and reads == 0


@pytest.mark.triton
@pytest.mark.parametrize(
    ("function", "shape", "most"),
    [
        (tq.maxvol, (2, 200, 10), 30),
        (tq.rect_maxvol, (2, 200, 10), 30),
        (lambda A: tq.greedy_maxvol(A, 6), (40, 30), 150),
    ],
)
def test_selections(function, shape, most, monkeypatch):
    A = randn(*shape, dtype=torch.float32)
    with interpreted(tile=2**12, watched=False):
        launches, reads = launches_and_reads(lambda: function(A), monkeypatch)
    assert launches <= most and reads <= 4
