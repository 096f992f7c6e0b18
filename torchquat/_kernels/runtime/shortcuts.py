"""A differentiable formula as one node of the graph, with a fast first derivative."""

from collections.abc import Callable
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from .tracing import is_plainly_tracked, is_tracked


class _Shortcut(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, formula: Any, gradients: Any, *inputs: Tensor) -> Tensor:
        ctx.formula, ctx.gradients = formula, gradients
        ctx.save_for_backward(*inputs)
        return formula(*inputs).detach()  # a view couldn't be changed in place

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs, needed = ctx.saved_tensors, ctx.needs_input_grad[2:]
        if ctx.gradients and not is_tracked(grad, *inputs):
            return None, None, *ctx.gradients(grad, *inputs)
        again = torch.is_grad_enabled()  # for a higher derivative
        with torch.enable_grad():
            output = ctx.formula(*inputs)
        wanted = list(compress(inputs, needed))
        found = iter(torch.autograd.grad(output, wanted, grad, create_graph=again))
        return None, None, *(next(found) if each else None for each in needed)


def shortcut(
    formula: Callable[..., Tensor], gradients: Callable[..., Any] | None, *inputs: Tensor
) -> Tensor:
    """``formula(*inputs)``, keeping no more than the inputs for the backward pass.

    ``gradients(grad, *inputs)`` gives a tuple with one for each input, and need not be
    differentiable: higher derivatives, forward mode and tracers go through the formula. Without
    ``gradients``, every backward pass runs the formula again.
    """
    if not is_plainly_tracked(*inputs):
        return formula(*inputs)
    # Copies, so that the inputs may be changed in place afterwards, as in q /= abs(q).
    return _Shortcut.apply(formula, gradients, *(each.clone() for each in inputs))
