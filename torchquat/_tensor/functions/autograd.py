"""Gradients. That of a quaternion is the quaternion of its components' gradients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..._kernels.runtime.internals import MAKE_DUAL, UNPACK_DUAL, in_func_transform, tree_map
from ..core import QuaternionTensor
from ..dispatch import forwards, implements, not_for_func_transforms
from ..operands import like, plain


@forwards("grad")
def _gradient(access: Callable[..., Any], self: QuaternionTensor, *value: Any) -> Any:
    if value:
        return access(self.components, None if value[0] is None else like(value[0], self))
    found = access(self.components)
    return None if found is None else QuaternionTensor(found)


@implements("register_hook")
def _register_hook(self: QuaternionTensor, hook: Callable[[Tensor], Tensor | None]) -> Any:
    return self.components.register_hook(lambda grad: plain(hook(QuaternionTensor(grad))))


def _seeds(outputs: Any, gradients: Any) -> list[Tensor | None]:
    outputs = [outputs] if isinstance(outputs, Tensor) else outputs
    if gradients is None or isinstance(gradients, Tensor):
        gradients = [gradients] * len(outputs)
    seeds = []
    for output, gradient in zip(outputs, gradients, strict=True):
        if isinstance(output, QuaternionTensor) and gradient is None:
            raise RuntimeError(
                "a gradient can be created implicitly only for a real scalar; "
                "take .real, abs() or a norm of the quaternion"
            )
        seeds.append(like(gradient, output) if isinstance(output, QuaternionTensor) else gradient)
    return seeds


@implements("autograd.backward")
def _backward_all(tensors: Any, grad_tensors: Any = None, **options: Any) -> None:
    seeds = _seeds(tensors, grad_tensors)
    torch.autograd.backward(tree_map(plain, tensors), seeds, **tree_map(plain, options))


@implements("backward")
def _backward(self: Tensor, gradient: Tensor | None = None, **options: Any) -> None:
    _backward_all(self, gradient, **options)


@implements("autograd.grad")
def _grad(outputs: Any, inputs: Any, grad_outputs: Any = None, **options: Any) -> tuple[Any, ...]:
    seeds: Any = _seeds(outputs, grad_outputs)
    found = torch.autograd.grad(tree_map(plain, outputs), tree_map(plain, inputs), seeds, **options)
    return tuple(
        QuaternionTensor(grad)
        if isinstance(source, QuaternionTensor) and grad is not None
        else grad
        for source, grad in zip(inputs, found, strict=True)
    )


@implements(MAKE_DUAL)
def _make_dual(primal: Tensor, tangent: Tensor, level: int) -> QuaternionTensor:
    if in_func_transform():
        raise not_for_func_transforms()
    along = like(tangent, primal)
    return QuaternionTensor(forward_ad.make_dual(plain(primal), along, level=level))


@implements(UNPACK_DUAL)
def _unpack_dual(dual: QuaternionTensor, level: int) -> tuple[Tensor | None, ...]:
    parts = forward_ad.unpack_dual(dual.components, level=level)
    return tuple(None if part is None else QuaternionTensor(part) for part in parts)
