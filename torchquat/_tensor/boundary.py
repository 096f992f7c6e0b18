"""Carrying gradients through a user's ``autograd.Function``, reentrant checkpointing included.

``Function.apply`` knows nothing of ``__torch_function__``, and records the wrappers themselves. So
a wrapper has a place of its own in the graph: after its components when it goes into a function,
and before them when it comes out of one.
"""

from typing import Any

import torch
from torch import Tensor

from .._kernels.runtime.internals import direct_apply, is_fake, without_subclass_overrides
from .._kernels.runtime.tracing import is_transformed


class _Wrap(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, wrapper: Tensor, components: Tensor) -> Tensor:
        ctx.mark_dirty(wrapper)
        ctx.set_materialize_grads(False)
        return wrapper

    @staticmethod
    def backward(ctx: Any, grad: Any) -> tuple[None, Tensor | None]:
        if type(grad) is Tensor:  # a plain gradient is a real quaternion
            return None, torch.nn.functional.pad(grad[..., None], (0, 3))
        return None, None if grad is None else grad.components


class _Unwrap(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, wrapper: Any) -> Tensor:
        ctx.wrap, ctx.unwraps = type(wrapper), True
        return wrapper._components.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return ctx.wrap(grad)


def producer(components: Tensor) -> Any:
    """The node that made a tensor. A module's backward hooks look for their own Function's."""
    node: Any = components.grad_fn
    return node.next_functions[0][0] if getattr(node, "unwraps", False) else node


def history(components: Tensor) -> object:
    """What identifies a tensor's place in the graph."""
    return components.requires_grad and (components.grad_fn or True)


def own_node(wrapper: Tensor) -> Any:
    with without_subclass_overrides():
        return wrapper.grad_fn


_wrap = direct_apply(_Wrap)


def link(wrapper: Tensor, components: Tensor) -> None:
    """Let a gradient that reaches ``wrapper`` go on to ``components``."""
    if is_transformed() or torch.is_inference_mode_enabled() or is_fake(components):
        return
    with torch.enable_grad(), without_subclass_overrides():
        wrapper.detach_()
        if components.requires_grad:
            _wrap(wrapper, components)


def link_result(wrapper: Tensor, components: Tensor) -> None:
    """``link`` for a new wrapper of components that require grad. Every small call pays for it."""
    if type(components) is Tensor and torch.is_grad_enabled() and not is_transformed():
        with without_subclass_overrides():
            _wrap(wrapper, components)
    else:
        link(wrapper, components)


def components_of_output(wrapper: Tensor, components: Tensor) -> Tensor:
    """``components``, joined to the function that returned ``wrapper``, if one did."""
    with torch.enable_grad(), without_subclass_overrides():
        return components if wrapper.grad_fn is None else _Unwrap.apply(wrapper)


def stale_link() -> RuntimeError:
    return RuntimeError(
        "the history of this QuaternionTensor's components has changed through another tensor, so "
        "its gradient can't pass through an autograd.Function or a reentrant checkpoint; pass its "
        "clone(), or pass its .components and wrap them inside"
    )
