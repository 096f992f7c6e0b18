"""Every mode of differentiation sees the selection that a plain call makes."""

import pytest
import torch
from torch.autograd import forward_ad

import torchquat as tq
from tests.samples import randn
from torchquat._selection.registry import METHODS

Q = tq.QuaternionTensor
SELECTORS = {
    "maxvol": lambda A: tq.maxvol(A[:, :4]),
    "low rank": lambda A: tq.maxvol(A[:, :2] @ A[:2, :4].detach()),
    "rect_maxvol": lambda A: tq.rect_maxvol(A[:, :4]),
    "candidates": lambda A: tq.rect_maxvol(A[:, :4], candidates=torch.arange(len(A)) > 2),
    "noise": lambda A: tq.rect_maxvol(A, noise=0.5),
    "greedy_maxvol": lambda A: tq.greedy_maxvol(A, 4),
    "cross": lambda A: tq.cross(lambda rows, cols: A[rows][:, cols], A.shape, 3),
    "a target": lambda A: tq.cur(A, rtol=0.7),
    "preconditioner": lambda A: tq.preconditioner(A[:, :4]),
    "the layer": lambda A: tq.nn.CUR(4)(A, return_indices=True)[1],
    **{name: lambda A, name=name: tq.select(A, 4, method=name) for name in METHODS},
}


@pytest.mark.parametrize("select", SELECTORS.values(), ids=SELECTORS)
def test_every_mode_picks_the_same_rows(select):
    def with_rows(a):
        return a.sum(), select(Q(a)).rows

    for a in (randn(30, 12).components, randn(30, 12).components.round()):
        expected = select(Q(a)).rows
        assert torch.equal(torch.func.grad(with_rows, has_aux=True)(a)[1], expected)
        assert torch.equal(torch.func.jvp(with_rows, (a,), (a,), has_aux=True)[2], expected)
        with forward_ad.dual_level():
            assert torch.equal(with_rows(forward_ad.make_dual(a, a))[1], expected)


@pytest.mark.parametrize(
    "output",
    [
        lambda A, w: tq.maxvol(A, eps=10, rows=range(3), weights=w).bound,
        lambda A, w: tq.rect_maxvol(A, max_rows=5, weights=w, coefficients=False).bound,
        lambda A, w: tq.rect_maxvol(A, max_rows=2, noise=0.5).bound,
        lambda A, w: tq.preconditioner(A).matrix.components,
    ],
)
def test_the_other_results_have_their_derivative(output):
    inputs = (
        randn(12, 3).components.requires_grad_(),
        torch.linspace(1, 2, 12).double().requires_grad_(),
    )
    assert torch.autograd.gradcheck(lambda a, w: output(Q(a), w), inputs, fast_mode=True)
