"""How many kernels a GPU would launch, and how often the host would wait for it."""

import pytest
import torch

import torchquat as tq
from tests.interpreter import interpreted, on_triton
from tests.samples import randn
from torchquat._backends.triton import launching

# These only describe or allocate memory.
FREE = {
    *("alias", "as_strided", "broadcast_tensors", "contiguous", "detach", "detach_", "empty"),
    *("empty_like", "empty_strided", "expand", "flatten", "lift_fresh", "movedim", "narrow"),
    *("new_empty", "numpy_T", "permute", "reshape", "resize_", "resolve_conj", "resolve_neg"),
    *("result_type", "select", "slice", "split", "split_with_sizes", "squeeze", "t", "to"),
    *("transpose", "mT", "unbind", "unflatten", "unsqueeze", "view", "view_as", "_unsafe_view"),
    *("view_as_complex", "view_as_real", "_reshape_alias", "expand_as", "diagonal"),
}  # fmt: skip
SLACK = 4  # releases of torch split a few operations differently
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
    """The layer launches the same whatever the data, so its kernels needn't run."""
    for arg in args:
        if isinstance(arg, torch.Tensor) and arg.dtype == torch.int64:
            arg.zero_()


@pytest.mark.parametrize(("core", "expected"), [("projection", 54), ("cross", 52)])
@pytest.mark.parametrize(("shape", "rank"), [((32, 3, 64, 64), 16), ((16, 3, 224, 224), 32)])
def test_a_step_of_the_layer(shape, rank, core, expected, monkeypatch):
    layer, images = tq.nn.CUR(rank, core=core), torch.rand(shape, requires_grad=True)
    with on_triton(picks_the_first):
        launches, reads = launches_and_reads(
            lambda: torch.autograd.grad(layer(images), images, images), monkeypatch
        )
    assert launches == pytest.approx(expected, abs=SLACK) and reads == 0


@pytest.mark.triton
def test_rect_maxvol(monkeypatch):
    A = randn(2000, 32, dtype=torch.float32)
    with interpreted(tile=2**16, watched=False):
        launches, reads = launches_and_reads(lambda: tq.rect_maxvol(A), monkeypatch)
    assert launches == pytest.approx(231, abs=SLACK) and reads == 9
