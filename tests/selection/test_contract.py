"""What every selector promises, whatever it computes."""

import dataclasses

import pytest
import torch

import torchquat as tq
from tests.samples import DEVICES, photograph, randn
from torchquat._selection.registry import METHODS

SELECTORS = {
    "tq.maxvol": lambda A: tq.maxvol(A[..., :6]),
    "tq.rect_maxvol": lambda A: tq.rect_maxvol(A[..., :6], min_rows=14, max_rows=14),
    "tq.greedy_maxvol": lambda A: tq.greedy_maxvol(A, 6),
    "tq.gmva": lambda A: tq.gmva(A, 6, init="norm"),
    "tq.preconditioner": lambda A: tq.preconditioner(A[..., :2], method="maxvol"),
    **{name: lambda A, name=name: tq.cur(A, 6, method=name) for name in METHODS},
}

every_selector = pytest.mark.parametrize("select", SELECTORS.values(), ids=SELECTORS)


def indices(result):
    return [getattr(result, name).tolist() for name in ("rows", "cols") if hasattr(result, name)]


@every_selector
def test_no_side_effects_and_the_same_answer_each_time(select):
    A = randn(30, 20)
    before, state = A.clone(), torch.get_rng_state()
    first = indices(select(A))
    assert torch.equal(A, before) and torch.equal(state, torch.get_rng_state())
    torch.manual_seed(99)
    assert indices(select(A)) == first


@every_selector
def test_the_answer_does_not_depend_on_the_scale(select):
    A = tq.from_rgb(photograph(step=12))
    scaled = select(torch.stack([A * scale for scale in (1e-25, 1e-3, 1, 700, 1e25)]))
    assert all(
        each == [alone] * 5 for each, alone in zip(indices(scaled), indices(select(A)), strict=True)
    )


@every_selector
@pytest.mark.parametrize("device", DEVICES)
def test_a_batch_is_its_items(select, device):
    A = randn(2, 2, 20, 30, device=device).mT
    together = select(A)
    assert [each[1][0] for each in indices(together)] == indices(select(A[1, 0]))
    for result, batch in ((together, (2, 2)), (select(A[:, :0]), (2, 0))):
        for field in dataclasses.fields(result):
            value = getattr(result, field.name)
            assert value is None or (value.shape[:2] == batch and value.device == A.device)


@every_selector
def test_no_tensor_is_made_on_the_default_device(select):
    A = randn(2, 30, 20)
    with torch.device("meta"):
        result = select(A)
    assert indices(result) == indices(select(A))


@every_selector
@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
def test_nan_and_inf_are_refused(select, bad):
    A = randn(2, 30, 20)
    A.components[1, 3, 1, 2] = bad
    with pytest.raises(ValueError, match="A has NaN or Inf"):
        select(A)


A = tq.eye(8, 4)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: tq.maxvol(A.components), TypeError, "A must be a QuaternionTensor"),
        (lambda: tq.maxvol(A.half()), TypeError, r"A\.float\(\)"),
        (lambda: tq.maxvol(A[0]), ValueError, r"A must have shape \(\.\.\., m, n\)"),
        (lambda: tq.maxvol(A[:, :0]), ValueError, "A must have a row and a column"),
        (lambda: tq.maxvol(A.mT), ValueError, r"tall.*4×8.*A\.mH"),
        (lambda: tq.maxvol(A, eps=-1), ValueError, "eps must be"),
        (lambda: tq.maxvol(A, eps=torch.nan), ValueError, "eps must be"),
        (lambda: tq.maxvol(A, max_swaps=1.5), TypeError, "max_swaps must be an integer"),
        (lambda: tq.maxvol(A, rows=[0, 1]), ValueError, "rows must hold 4"),
        (lambda: tq.maxvol(A, rows=[0, 1, 2, 8]), ValueError, "rows must be from 0 to 7"),
        (lambda: tq.maxvol(A, rows=[0, 1, 2, 1]), ValueError, "rows must be distinct.* 1 twice"),
        (lambda: tq.maxvol(A, rows=[0.0, 1, 2, 3]), TypeError, "rows must hold integers"),
        (lambda: tq.maxvol(A, rows="abcd"), TypeError, "rows must be a sequence"),
        (lambda: tq.maxvol(A, rows=[[0, 1, 2, 3]] * 2), ValueError, "rows must have shape"),
        (lambda: tq.rect_maxvol(A.mT), ValueError, "cols="),
        (lambda: tq.rect_maxvol(A, cols=[-1]), ValueError, "cols must be from 0 to 3"),
        (lambda: tq.rect_maxvol(A, max_rows=3), ValueError, "max_rows must be at least 4"),
        (lambda: tq.rect_maxvol(A, min_rows=9), ValueError, "min_rows must be from 0 to 8"),
        (lambda: tq.greedy_maxvol(A, 5), ValueError, "rank must be from 1 to 4"),
        (lambda: tq.greedy_maxvol(A, True), TypeError, "rank must be an integer"),
        (lambda: tq.greedy_maxvol(A, 2, init="svd"), ValueError, "init must be one of"),
        (lambda: tq.greedy_maxvol(A, 2, init=3), TypeError, "init must be"),
        (lambda: tq.greedy_maxvol(A, 2, inverse="lu"), ValueError, "inverse must be one of"),
        (lambda: tq.cur(A), TypeError, "rank, or a target rtol"),
        (lambda: tq.cur(A, 0), ValueError, "rank must be from 1"),
        (lambda: tq.cur(A, 2, method="best"), ValueError, "method must be one of.*residual"),
        (lambda: tq.cur(A, 2, core="best"), ValueError, "core must be one of"),
        (lambda: tq.cur(A, 2, rho=1), TypeError, "no option 'rho'"),
        (lambda: tq.cur(A, 2, method="random", generator=1), TypeError, "generator must be"),
        (lambda: tq.block_deim(A, 2, rho=2), ValueError, "rho must be from 0 to 1"),
    ],
)
def test_errors_name_the_argument(call, error, message):
    with pytest.raises(error, match=message):
        call()
