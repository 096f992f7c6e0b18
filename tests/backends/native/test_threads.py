"""Threads, forks and signals."""

import ctypes
import signal
import subprocess
import sys
import threading
import types

import pytest
import torch

import torchquat as tq
from tests.backend_choice import every_native_path, using
from tests.samples import photograph, randn
from torchquat._backends.native import openmp
from torchquat._backends.native.library import LIBRARY
from torchquat._kernels.select.rect_maxvol import Goal, select_by_rect_maxvol


@pytest.fixture(autouse=True)
def _native_on_two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    with using("native"):
        yield
    torch.set_num_threads(before)


def step(A, **options):
    x = A.components.movedim(-1, -3).detach().requires_grad_()
    output = tq.nn.CUR(20, **options)(x)
    return output, *torch.autograd.grad(output, x, x.detach())


WORK = {
    "qr": lambda A: torch.linalg.qr(A),
    "lu": lambda A: torch.linalg.lu(A),
    "entrywise": lambda A: [A * A.conj().exp(), abs(A)],
    "product": lambda A: [A[..., :99, :] @ A[..., :150, :]],
    "maxvol": lambda A: [tq.maxvol(A).coefficients],
    "rect_maxvol": lambda A: [tq.rect_maxvol(A[..., :40]).coefficients],
    "greedy_maxvol": lambda A: [tq.greedy_maxvol(A, 70, init="norm").core],
    "layer": step,
    "cross": lambda A: step(A, core="cross"),
    "residual": lambda A: step(A, method="residual"),
}


def test_torchs_pool_is_found():
    assert any(openmp.entry_points()) or not torch.backends.openmp.is_available()


@pytest.mark.parametrize("threads", [2, 3])
def test_a_large_problem_is_handed_to_all_of_torchs_threads(threads, monkeypatch):
    """The spy lies between the pool and the kernel's work, and notes each thread that enters."""
    pointer, seen = ctypes.c_void_p, set()
    gcc, *intel = openmp.entry_points()
    if gcc:
        place, kinds = 0, [pointer, pointer, ctypes.c_uint, ctypes.c_uint]
        entry = gcc
    else:
        place, kinds = 3, [pointer, ctypes.c_int32, pointer, pointer, pointer]
        entry = intel[-1]
    body_type, entry_type = ctypes.CFUNCTYPE(None, pointer), ctypes.CFUNCTYPE(None, *kinds)

    @entry_type
    def spy(*args):
        @body_type
        def body(team):
            seen.add(threading.get_ident())
            body_type(args[place])(team)

        ctypes.cast(entry, entry_type)(*args[:place], body, *args[place + 1 :])

    spied = [spy, *intel] if gcc else [None, *intel[:-1], spy]
    monkeypatch.setattr(openmp, "entry_points", lambda: spied)
    A = randn(400_000)
    torch.set_num_threads(threads)
    with using(LIBRARY.instruction_set):
        monkeypatch.undo()
        A.exp()
    assert len(seen) == threads


@every_native_path
@pytest.mark.parametrize("work", WORK.values(), ids=WORK)
def test_results_depend_neither_on_the_threads_nor_on_the_place_in_the_batch(path, work):
    A = randn(1001 if path == "avx512" else 301, 150, dtype=torch.float32)
    with using(path):
        on_two, in_a_batch = work(A), work(torch.stack((A.flip(0), A)))
        torch.set_num_threads(1)
        alone = work(A)
    for expected, threaded, batched in zip(alone, on_two, in_a_batch, strict=True):
        assert torch.equal(threaded, expected)
        assert torch.equal(batched[1][..., : expected.shape[-1]], expected)


def test_python_threads_may_call_at_once():
    A, results = randn(200, 60), []
    threads = [
        threading.Thread(target=lambda: results.append(torch.linalg.qr(A).Q)) for _ in range(4)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert [torch.equal(Q, torch.linalg.qr(A).Q) for Q in results] == [True] * 4


def compress_on_two_threads(images):
    torch.set_num_threads(2)
    return tq.nn.CUR(6)(images[0])


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers_run_after_the_parent_has():
    images = (photograph() / 255).repeat(4, 1, 1, 1)
    expected = tq.nn.CUR(6)(images)
    loader = torch.utils.data.DataLoader(
        [images],
        num_workers=1,
        collate_fn=compress_on_two_threads,
        timeout=60,
        multiprocessing_context="fork",
    )
    assert torch.equal(next(iter(loader)), expected)


@pytest.mark.parametrize("lengths", [[1], [1, 1], [0, 1]], ids=["one", "both", "the other"])
def test_a_long_call_frees_the_gil_and_answers_ctrl_c(lengths):
    """Taking all rows would last minutes. After a zero item the caller has only to wait."""
    A = randn(400_000, 4) * torch.tensor(lengths)[:, None, None]
    places, done = [], threading.Event()

    def keep_pressing():
        while not done.wait(0.02):
            signal.raise_signal(signal.SIGINT)

    def interrupt_if_within_one_call(number, frame):
        places.append((frame, frame.f_lasti, frame.f_locals.get("name")))
        if places[-1][2] == "grow_rows" and places.count(places[-1]) == 3:
            raise KeyboardInterrupt

    before, presser = (
        signal.signal(signal.SIGINT, interrupt_if_within_one_call),
        threading.Thread(target=keep_pressing),
    )
    try:
        presser.start()
        with pytest.raises(KeyboardInterrupt):
            # tq.rect_maxvol would search a matrix this long in many short calls.
            select_by_rect_maxvol(A.components, Goal(0.0, 4, A.shape[1]))
    finally:
        done.set()
        presser.join()
        signal.signal(signal.SIGINT, before)
    assert tq.maxvol(randn(30, 3)).converged


def test_workers_take_the_callers_treatment_of_subnormal_numbers():
    tiny = torch.full((400_000, 4), 1e-20)
    A = tq.QuaternionTensor(tiny)
    assert (A * A).components.all()
    if not torch.set_flush_denormal(True):
        pytest.skip("this CPU can't flush subnormal numbers")
    try:
        flushed = [(A * A).components for _ in range(5)]
    finally:
        torch.set_flush_denormal(False)
    assert not torch.stack(flushed).any()
    assert (tiny * tiny).all()  # torch's threads have their own setting back


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lets a runtime be preloaded")
def test_a_preloaded_openmp_comes_first(monkeypatch):
    preloaded, load = types.SimpleNamespace(GOMP_parallel=object()), ctypes.CDLL
    monkeypatch.setattr(ctypes, "CDLL", lambda path: load(path) if path else preloaded)
    assert openmp.entry_points()[0] is preloaded.GOMP_parallel


@pytest.mark.skipif(sys.platform != "linux", reason="it counts threads in /proc")
def test_a_small_problem_starts_no_thread():
    program = """
import os, torch, torchquat as tq
torch.set_num_threads(2)
count = lambda: len(os.listdir("/proc/self/task"))
A, before = tq.randn(200, 10, dtype=torch.float64), count()
functions = tq.rect_maxvol, tq.maxvol, torch.linalg.qr, torch.linalg.svdvals, torch.exp
for function in (*functions, lambda A: torch.linalg.inv(A.mH @ A), lambda A: tq.cur(A, 4)):
    function(A)
    assert count() == before, function
tq.maxvol(tq.QuaternionTensor(A.components.expand(500, -1, -1, -1)))
assert count() > before
"""
    with using("native"):
        subprocess.run([sys.executable, "-c", program], check=True)
