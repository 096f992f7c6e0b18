"""A function that has no derivative stops the backward pass, even if the loss has another term."""

import pytest
import torch

import torchquat as tq
from tests.processes import one_process_group

Q = tq.QuaternionTensor


def distributed(select, field):
    def run(x):
        with one_process_group():
            return getattr(select(Q(x[0])), field)

    return run


FUNCTIONS = {
    "complete": lambda x: tq.complete(Q(x[0]), torch.ones(8, 4, dtype=torch.bool), 2).reconstruct(),
    "its residual": lambda x: tq.complete(A=Q(x[0]), known=x[0, ..., 0] > -1, rank=1).residual,
    "inpaint": lambda x: tq.inpaint(x[..., 0], x[0, ..., 0] > 0.3, rounds=1),
    "keyframes": lambda x: tq.motion.keyframes(x[0, ..., :3], count=2).error,
    "reconstruction_error": lambda x: tq.motion.reconstruction_error(Q(x[0]), [0]),
    "distributed.maxvol": distributed(tq.distributed.maxvol, "coefficients"),
    "distributed.rect_maxvol": distributed(tq.distributed.rect_maxvol, "bound"),
}


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_the_backward_pass_raises(function):
    x = torch.rand(3, 8, 4, 4, requires_grad=True)
    result = function(x)
    assert torch.equal(result, function(x.detach())) and not function(x.detach()).requires_grad
    with pytest.raises(NotImplementedError, match="has no derivative"):
        (result.norm() + x.sum()).backward()
