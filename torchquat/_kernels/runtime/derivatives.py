"""A function with hand-written derivatives, in the form that each user of autograd needs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .internals import in_forward_mode, in_func_transform, with_forward_mode


def _primal(value: Any) -> Any:
    return forward_ad.unpack_dual(value).primal if isinstance(value, Tensor) else value


def with_derivatives(rule: Any) -> Callable[..., Any]:
    """Turn a class of static methods into a differentiable function.

    - ``forward(*inputs)`` gives the output.
    - ``save(inputs, output)`` gives a tuple of the tensors, and a tuple of the other values, that
      the derivatives need. Both are passed to the next two, in that order, as ``saved``.
    - ``backward(needed, saved, *grads)`` gives a gradient for each input that is ``needed``.
    - ``tangent(saved, *tangents)`` gives the output's tangent.

    One ``autograd.Function`` can't serve everyone: the compiler refuses one that has a ``jvp``, and
    ``torch.func`` needs a ``setup_context``, which triples the cost of a small call.
    """

    class Plain(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, *inputs: Any) -> Any:
            output = rule.forward(*inputs)
            tensors, ctx.options = rule.save(inputs, output)
            ctx.save_for_backward(*tensors)
            return output

        @staticmethod
        def backward(ctx: Any, *grads: Tensor) -> Any:
            return rule.backward(ctx.needs_input_grad, (*ctx.saved_tensors, *ctx.options), *grads)

    class Transformed(Plain):
        generate_vmap_rule = True
        forward = staticmethod(rule.forward)

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
            tensors, ctx.options = rule.save(inputs, output)
            ctx.save_for_backward(*tensors)
            ctx.save_for_forward(*tensors)

        @staticmethod
        def jvp(ctx: Any, *tangents: Tensor) -> Any:
            # torch turns forward mode off here, which would make a nested derivative zero.
            with with_forward_mode():
                return rule.tangent((*map(_primal, ctx.saved_tensors), *ctx.options), *tangents)

    Plain.__name__ = Transformed.__name__ = rule.__name__.lstrip("_")

    def apply(*inputs: Any) -> Any:
        return (Transformed if in_func_transform() or in_forward_mode() else Plain).apply(*inputs)

    return apply
