"""A function with hand-written derivatives, in the form that each user of autograd needs."""

import functools
from collections.abc import Callable
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from .internals import (
    from_old_batch,
    in_forward_mode,
    in_func_transform,
    is_old_batch,
    to_old_batch,
    with_forward_mode,
    without_tangent,
)


def vectorizable(derivative: Callable[..., Any]) -> Callable[..., Any]:
    """Let a ``backward`` or a ``jvp`` take the batches of ``jacobian(vectorize=True)``.

    That vmap lacks many operations, and loses the graph of any ``autograd.Function`` that runs
    under it. So its batch is handed to ``torch.func.vmap``.
    """

    def is_batch(value: Any) -> bool:
        return type(value) is Tensor and is_old_batch(value)

    @functools.wraps(derivative)
    def call(ctx: Any, *given: Any) -> Any:
        if torch.compiler.is_compiling() or not any(map(is_batch, given)):
            return derivative(ctx, *given)
        found: list[Any] = []

        def of_item(*items: Any) -> list[Tensor]:
            result = derivative(ctx, *items)
            found.extend(result if isinstance(result, tuple) else (result,))
            return [each for each in found if each is not None]

        axes = tuple(0 if is_batch(each) else None for each in given)
        whole = (from_old_batch(each) if is_batch(each) else each for each in given)
        batches = iter(torch.func.vmap(of_item, axes)(*whole))
        results = tuple(None if each is None else to_old_batch(next(batches)) for each in found)
        return results[0] if len(results) == 1 else results

    return call


def _by_transposition(rule: Any, saved: Any, shapes: list[Any], tangents: Any) -> Any:
    """The backward pass is linear in its gradients, so its own backward pass is the forward mode.

    ``shapes`` are those of the outputs, and None for one that has no derivative.
    """
    needed = [isinstance(tangent, Tensor) and tangent.is_floating_point() for tangent in tangents]

    def spread(values: Any) -> list[Any]:
        each = iter(values)
        return [None if shape is None else next(each) for shape in shapes]

    def backward(*grads: Tensor) -> list[Tensor]:
        found = rule.backward(needed, saved, *spread(grads))
        pairs = zip((found,) if isinstance(found, Tensor) else found, tangents, strict=True)
        return [
            torch.zeros_like(t) if grad is None else grad for grad, t in compress(pairs, needed)
        ]

    given = list(compress(tangents, needed))
    anywhere = [given[0].new_ones(shape) for shape in shapes if shape is not None]
    result = spread(torch.func.vjp(backward, *anywhere)[1](given))
    return result[0] if len(result) == 1 else tuple(result)


def with_derivatives(rule: Any) -> Callable[..., Any]:
    """Turn a class of static methods into a differentiable function.

    - ``forward(*inputs)`` gives the output.
    - ``save(inputs, output)`` gives a tuple of the tensors, and a tuple of the other values, that
      the derivatives need. Both are passed to the next two, in that order, as ``saved``.
    - ``backward(needed, saved, *grads)`` gives a gradient for each input that is ``needed``.
    - ``tangent(saved, *tangents)`` gives the output's tangent. Without it, ``backward`` is
      transposed, which costs about twice as much.
    - If it ``leaves_unused_gradients_out``, ``backward`` gets None for an output that isn't used.

    One ``autograd.Function`` can't serve everyone: the compiler refuses one that has a ``jvp``, and
    ``torch.func`` needs a ``setup_context``, which triples the cost of a small call.
    """

    fills_gradients = not getattr(rule, "leaves_unused_gradients_out", False)

    class Plain(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, *inputs: Any) -> Any:
            output = rule.forward(*inputs)
            tensors, ctx.options = rule.save(inputs, output)
            ctx.save_for_backward(*tensors)
            ctx.set_materialize_grads(fills_gradients)
            return output

        @staticmethod
        @vectorizable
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
            ctx.set_materialize_grads(fills_gradients)
            outputs = [output] if isinstance(output, Tensor) else output
            ctx.shapes = [each.shape if each.is_floating_point() else None for each in outputs]

        @staticmethod
        @vectorizable
        def jvp(ctx: Any, *tangents: Tensor) -> Any:
            # torch turns forward mode off here, which would make a nested derivative zero.
            with with_forward_mode():
                saved = (*map(without_tangent, ctx.saved_tensors), *ctx.options)
                if hasattr(rule, "tangent"):
                    return rule.tangent(saved, *tangents)
                return _by_transposition(rule, saved, ctx.shapes, tangents)

    Plain.__name__ = Transformed.__name__ = rule.__name__.lstrip("_")

    def apply(*inputs: Any) -> Any:
        return (Transformed if in_func_transform() or in_forward_mode() else Plain).apply(*inputs)

    return apply
