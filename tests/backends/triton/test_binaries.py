"""How many binaries Triton would compile. Its own cache keys are counted, and nothing is built."""

import random
from unittest import mock

import pytest
import torch

import torchquat as tq
from tests.backends.triton.test_launches import picks_the_first
from tests.interpreter import on_triton
from torchquat._backends.triton import launching, self_check

triton = pytest.importorskip("triton")


@pytest.fixture
def binaries():
    """The keys of the binaries that the trials ask for, and of those that the real calls do."""
    from scripts.compile_triton import compiling_for

    found = {"trials": set(), "calls": set()}

    def note(*, key, fn, **_):
        found["trials" if self_check._thread.is_reference else "calls"].add((fn.name, str(key)))
        return True  # which skips the compilation

    with (
        compiling_for(80),
        mock.patch.object(triton.knobs.runtime, "jit_cache_hook", note),
        mock.patch.object(self_check, "_agree", lambda found, expected: True),
    ):
        ask_for_binary = launching.start

        def start(*args):
            ask_for_binary(*args)
            picks_the_first(*args)

        with on_triton(start, trusted=False) as record:
            yield found
    assert record.failure is None


def step(images, rank, **options):
    images.requires_grad_()
    torch.autograd.grad(tq.nn.CUR(rank, **options)(images).sum(), images)


@pytest.mark.parametrize("core", ["projection", "cross"])
@pytest.mark.parametrize("rank", [1, 16, 17, 32, 50])
def test_a_first_step_runs_the_binaries_that_were_checked(binaries, rank, core):
    step(torch.rand(2, 3, 64, 80), rank, core=core)
    assert binaries["calls"] == binaries["trials"] and 0 < len(binaries["calls"]) <= 10


def test_the_gram_method_runs_the_binaries_that_were_checked(binaries):
    for shape, rank in (((2, 3, 64, 80), 16), ((1, 4, 17, 200), 1), ((3, 3, 33, 9), 9)):
        step(torch.rand(shape), rank)
    assert binaries["calls"] == binaries["trials"] and len(binaries["calls"]) == 9


def test_no_size_or_layout_has_its_own_binary(binaries):
    draw = random.Random(0).randint
    for rank in range(1, 33):
        images = torch.rand(draw(2, 4), draw(1, 4), draw(rank, 70), draw(rank, 70))
        layouts = images[1:], images.mT, images.contiguous(memory_format=torch.channels_last)
        step(layouts[rank % 3], rank, core=("projection", "cross")[rank % 2], swaps=draw(0, 17))
    assert binaries["calls"] == binaries["trials"] and len(binaries["calls"]) == 9
