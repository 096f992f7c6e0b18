"""Storing a module's quaternions as real tensors, for tools that can't take a subclass."""

from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from .._tensor import QuaternionTensor
from .._tensor.operands import plain

Module = TypeVar("Module", bound=torch.nn.Module)


class _AsQuaternion(torch.nn.Module):
    def forward(self, components: Tensor) -> Tensor:
        return QuaternionTensor(components)

    def right_inverse(self, value: Tensor) -> Tensor:
        """So that the attribute can be assigned."""
        return plain(value)


def _real(q: QuaternionTensor) -> Tensor:
    if not isinstance(q, torch.nn.Parameter):
        return q.components
    parameter = torch.nn.Parameter(q.components.detach(), q.requires_grad)
    parameter.grad = q.components.grad
    return parameter


def real_parameters(module: Module) -> Module:
    """Store a module's quaternion parameters and buffers as real tensors ``(..., 4)``.

    DistributedDataParallel, safetensors, ``torch.export`` and the optimizers of other libraries
    need real tensors. After this call they see the components, while reading the attribute still
    gives a ``QuaternionTensor``. The module is changed in place and returned. Call this before you
    create an optimizer.

    It uses ``torch.nn.utils.parametrize``. So in the state dict, the key ``weight`` becomes
    ``parametrizations.weight.original``. Save the module through its state dict, since torch can't
    pickle a parametrized module.

    >>> layer = torch.nn.Embedding.from_pretrained(tq.randn(5, 2), freeze=False)
    >>> layer = tq.nn.real_parameters(layer)
    >>> layer.weight.shape, next(layer.parameters()).shape
    (torch.Size([5, 2]), torch.Size([5, 2, 4]))
    """
    if not isinstance(module, torch.nn.Module):
        raise TypeError(f"module must be a torch.nn.Module, not {type(module).__name__}")
    replaced: dict[Tensor, Tensor] = {}  # so that tied weights stay tied
    for owner in list(module.modules()):
        options: dict[str, Any] = {"recurse": False, "remove_duplicate": False}
        for name, q in [*owner.named_parameters(**options), *owner.named_buffers(**options)]:
            if isinstance(q, QuaternionTensor):
                _store(owner, name, replaced.setdefault(q, _real(q)))
    return module


def _store(owner: torch.nn.Module, name: str, real: Tensor) -> None:
    is_saved = name in owner.state_dict()
    setattr(owner, name, real)
    if isinstance(owner, parametrize.ParametrizationList):
        if name != "original":
            raise TypeError("real_parameters can't split a parametrization of several tensors")
        owner.insert(0, _AsQuaternion())
        owner.unsafe = True  # the original no longer has the shape of the result
        return
    parametrize.register_parametrization(owner, name, _AsQuaternion(), unsafe=True)
    if not is_saved:
        owner.parametrizations[name].register_buffer("original", real, persistent=False)  # type: ignore[index, union-attr]
