"""Nothing that a user can pass may crash the process."""

import mmap
import sys
from unittest import mock

import pytest
import torch

import torchquat as tq
from tests.backend_choice import every_native_path, using
from tests.backends.cases import assert_near, draws, every_dtype
from tests.samples import randn
from torchquat._backends.native.library import as_rows, call
from torchquat._kernels.factor.pivoting import pivot_all_rows
from torchquat._kernels.factor.spectral import band_eigh, band_svd
from torchquat._kernels.select import greedy_maxvol as greedy
from torchquat._kernels.select import rect_maxvol as rect
from torchquat._kernels.select import tall_maxvol as maxvol
from torchquat._kernels.select.coefficients import Precision
from torchquat._kernels.select.residual import select_by_residual
from torchquat._kernels.select.schedule import Schedule

FUNCTIONS = {
    "product": lambda A: A @ A.mT,
    "entrywise": lambda A: A * A.exp() / A + abs(A),
    "qr": lambda A: torch.linalg.qr(A).Q,
    "lu": lambda A: torch.linalg.lu(A).U,
    "svd": lambda A: torch.linalg.svd(A).S,
    "eigh": lambda A: torch.linalg.eigh(A[..., : A.shape[-1], :]).eigenvalues,
    "layer": lambda A: tq.nn.CUR(1)(A),
}


@pytest.fixture(autouse=True)
def _native():
    with using("native"):
        yield


def spoiled(draw, m, n, dtype):
    limits = torch.finfo(dtype)
    a = draw.matrix(2, m, n, dtype=dtype).components
    for _ in range(draw.choice([1, 3, m * n])):
        bad = draw.choice([torch.nan, torch.inf, -torch.inf, limits.max, limits.tiny / 64])
        a[0, draw.randrange(m), draw.randrange(n), draw.randrange(4)] = bad
    return a


def check_spectral(name, function, A):
    """LAPACK refuses a band that isn't finite, so the reduction before it is checked by itself."""
    a = A.components if name == "svd" else A.components[:, : A.shape[-1]]
    with mock.patch.object(torch.linalg, name, on_finite_part(getattr(torch.linalg, name))):
        kernel = (lambda a: band_svd(a, False)[1]) if name == "svd" else lambda a: band_eigh(a)[0]
        assert_near(kernel(a)[1], kernel(a[1]), 50)
    try:
        found = function(A)
    except torch.linalg.LinAlgError as error:
        assert "element 0" in str(error)
        assert name == "eigh" or not A[0].isfinite().all()
    else:
        assert_near(found[1], function(A[1]), 50)


def on_finite_part(function):
    return lambda band: function(band.nan_to_num(0, 0, 0))


@every_native_path
@every_dtype
def test_nan_and_inf_stay_in_their_own_matrix(path, dtype):
    for draw in draws(10):
        A = tq.QuaternionTensor(
            spoiled(draw, *sorted((draw.size(), draw.size()), reverse=True), dtype)
        )
        for name, function in FUNCTIONS.items():
            with using(path):
                if name in ("svd", "eigh"):
                    check_spectral(name, function, A)
                else:
                    assert_near(function(A)[1], function(A[1]), 50)


@every_native_path
@every_dtype
def test_the_searches_end_with_indices_in_range_even_past_the_checks(path, dtype):
    for draw in draws(20):
        k, m = sorted((draw.size(), draw.size()))
        a, start = spoiled(draw, m, k, dtype), torch.arange(k).repeat(2, 1)
        with using(path):
            found = [
                maxvol.maxvol_rows(a),
                maxvol.maxvol_rows(a, 0.0, start),
                rect.verified_rect_maxvol(a, start, rect.Goal(0.5, k, m), draw.random() < 0.5).rows,
                *greedy.pivot_start(a, k),
                *greedy.greedy_maxvol(a, start, start, 0.0, Schedule.of_sweeps(4, k), Precision())[
                    :2
                ],
                *select_by_residual(a, None, k, 1),
                pivot_all_rows(a, start),
            ]
        assert all(indices.min() >= -1 and indices.max() < m for indices in found)


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_expanded_tensors_and_lazy_views_are_read_as_their_values(function):
    z = torch.randn(9, 5, 4, dtype=torch.complex128)
    negated = z.conj().imag
    assert negated.is_neg()
    for x in (
        negated,
        z.real[:1].expand(9, 5, 4),
        z.real[..., :1].expand(2, 9, 5, 4),
        z.real.expand(0, 9, 5, 4),
    ):
        assert_near(
            *(function(tq.QuaternionTensor(y)) for y in (x, x.resolve_neg().contiguous())), 1e3
        )


@pytest.mark.skipif(sys.platform != "linux", reason="it maps memory without reserving swap")
def test_strides_past_32_bits():
    """The memory is only reserved, but for the few pages that are touched."""
    try:
        pages = mmap.mmap(
            -1, 4 * (2**32 + 2**12), flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | 0x4000
        )  # no swap
    except OSError:
        pytest.skip("this system doesn't reserve 16 GiB")
    numbers, A = torch.frombuffer(pages, dtype=torch.float32), randn(2, 17, 5, dtype=torch.float32)
    for strides in ((2**32, 20, 4, 1), (20, 2**28, 4, 1), (68, 4, 2**30, 1)):
        far = tq.QuaternionTensor(
            numbers.as_strided(A.components.shape, strides).copy_(A.components)
        )
        for function in FUNCTIONS.values():
            assert torch.equal(function(far), function(A))


@pytest.mark.parametrize("side", [2**24, 2**29])
def test_a_failed_allocation_is_a_memory_error(side):
    huge = randn(1, 1).expand(side, side)
    for function in (torch.linalg.qr, torch.linalg.lu, torch.linalg.eigh, abs, lambda A: A * A):
        with pytest.raises(MemoryError):
            function(huge)
    with pytest.raises(MemoryError, match="householder qr"):  # the result is small, the work isn't
        torch.linalg.qr(randn(1, 1).expand(side**2, 1), mode="r")


def test_a_budget_may_be_any_integer():
    A = randn(20, 4)
    assert (
        tq.maxvol(A, max_swaps=10**30).converged
        and tq.greedy_maxvol(A, 2, max_sweeps=10**30).converged
    )


def test_a_large_result_can_be_resized():
    A = randn(300_000)
    product = (A * A).components
    before = product.clone()
    assert torch.equal(product.resize_(400_000, 4)[:300_000], before)


def test_an_entry_that_needs_dense_memory_refuses_any_other():
    a = randn(8, 3, 3).components
    for strided in (a.transpose(1, 2), a[:1].expand_as(a), a.repeat(1, 1, 1, 2)[..., :4]):
        with pytest.raises(RuntimeError, match="needs contiguous"):
            call("multiply_bundled", strided, a, torch.empty_like(a))
    with pytest.raises(RuntimeError, match="needs contiguous"):
        call("entrywise_conjugate", as_rows(a[0, :, 0], 4), as_rows(a.new_empty(3, 4), 4))
