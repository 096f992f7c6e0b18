"""A kernel that fails on a user's GPU costs one warning, and no wrong answer."""

import subprocess
import sys
import warnings

import pytest
import torch

import torchquat as tq
from tests.backend_choice import using
from tests.interpreter import Hazard, interpreted, on_triton
from tests.samples import randn
from torchquat._backends.triton import launching, self_check
from torchquat._kernels.factor.bases import orthonormalize_rows
from torchquat._kernels.runtime.backends import choice_for


def work():
    torch.manual_seed(0)
    images, A = torch.rand(2, 3, 9, 8, requires_grad=True), randn(9, 3)
    (gradient,) = torch.autograd.grad(tq.nn.CUR(2)(images).square().sum(), images)
    return gradient, (A * A).components, tq.rect_maxvol(A).coefficients.components


def fails_to_compile(name, programs, args, options):
    raise RuntimeError("at line 3") from ValueError("ptxas died")


def writes_zeros(name, programs, args, options):
    for arg in args:
        if isinstance(arg, torch.Tensor):
            arg.zero_()


@pytest.mark.parametrize(
    ("start", "trusted", "reason"),
    [
        (fails_to_compile, False, "scales.finite_scales failed with ValueError: ptxas died"),
        (fails_to_compile, True, "scales.finite_scales failed"),  # at a size that no trial had
        (writes_zeros, False, "finite_scale gave a wrong result"),
    ],
)
def test_torch_takes_over_after_one_warning(start, trusted, reason):
    with using("torch"):
        expected = work()
    with on_triton(start, trusted=trusted), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert tq.backend() == "triton"
        assert all(map(torch.equal, work(), expected))
        assert tq.backend() == "torch" and reason in choice_for("cpu")[1]
    assert len(caught) == 1 and reason in str(caught[0].message)


@pytest.mark.parametrize("trusted", [False, True])
@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("no room"), RuntimeError("Triton Error [CUDA]: out of memory")]
)
def test_a_lack_of_memory_is_raised_and_the_back_end_stays(error, trusted):
    def start(*args):
        raise error

    with on_triton(start, trusted=trusted) as record:
        with pytest.raises(torch.OutOfMemoryError):
            work()
        assert tq.backend() == "triton" and record.failure is None


def test_no_trial_runs_in_a_capture(monkeypatch):
    monkeypatch.setattr(self_check, "is_capturing", lambda tensor: True)
    with on_triton(fails_to_compile, trusted=False) as record:
        work()
    assert record.failure is None and not record.passed


def test_sizes_beyond_the_limits_go_to_torch(monkeypatch):
    with_other_limits = (
        "entrywise_product",
        "finite_scale",
        "equilibrating_scales",
        "householder_qr",
    )
    for name in with_other_limits:
        monkeypatch.delitem(self_check.TRITON.kernels, name)
    image = torch.rand(3, 2, launching.MAX_LENGTH + 1, dtype=torch.float32, requires_grad=True)
    with on_triton(fails_to_compile) as record:
        tq.nn.CUR(2, method="maxvol")(image).sum().backward()
        assert tq.maxvol(randn(66, launching.MAX_COLUMNS + 1)).converged
    assert record.failure is None


def test_the_trial_of_the_selection_hangs_on_no_near_tie():
    images, scale = self_check.sample_images(torch.zeros(1))
    with using("torch"):
        picked = tq.nn.CUR(5, method="maxvol").select(images + 1e-4 * torch.randn(8, *images.shape))
        start = tq.nn.CUR(5, swaps=0).select(images / scale)
    for indices in (picked.rows, picked.cols):
        assert (indices == indices[0]).all()
    assert not torch.equal(picked.rows[0], start.rows)  # so the trial has swaps


@pytest.mark.triton
def test_every_kernel_passes_its_trial_and_only_once():
    A = randn(4, 2, dtype=torch.float32)

    def use_all():
        tq.nn.CUR(1)(A.clone().requires_grad_() * A).real.sum().backward()
        return tq.rect_maxvol(A), tq.cur(A, 1), tq.greedy_maxvol(A, 1), torch.linalg.qr(A)

    with interpreted(trusted=False, tile=2**14) as watch:
        use_all()
        orthonormalize_rows(A.components)
        tq.select(A, 2, method="gram")
        assert {name for name, *_ in self_check.RECORD.passed} == set(self_check.TRITON.kernels)
        before = watch.launches.total()
        A * A
    assert watch.launches.total() == before + 1


@pytest.mark.triton
def test_the_watch_sees_a_missing_barrier():
    with pytest.raises(Hazard, match="barrier"), interpreted() as watch:
        watch.builder.create_barrier = lambda: None
        tq.maxvol(randn(4, 2))


@pytest.mark.slow
def test_work_on_a_cpu_never_imports_triton():
    code = "import sys, torch, torchquat as tq; tq.nn.CUR(1)(torch.rand(3, 2, 2)); "
    subprocess.run([sys.executable, "-c", code + "assert 'triton' not in sys.modules"], check=True)
