"""Storing a module's quaternions as real tensors, for tools that can't take a subclass."""

from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from .._kernels.runtime.internals import PARAMETER_FLAG
from .._tensor import QuaternionTensor
from .._tensor.operands import plain

Module = TypeVar("Module", bound=torch.nn.Module)


class _AsQuaternion(torch.nn.Module):
    def forward(self, components: Tensor | None) -> Tensor | None:
        if components is None:  # a buffer that was cleared
            return None
        q = QuaternionTensor(components)
        if not torch.compiler.is_compiling():
            vars(q).update(vars(components))
        return q

    def right_inverse(self, value: Tensor) -> Tensor:
        """So that the attribute can be assigned."""
        return plain(value)


class _OfBuffer(parametrize.ParametrizationList):
    def right_inverse(self, value: Tensor) -> None:
        """Replace the buffer. torch would overwrite it, and drop the history of ``value``."""
        for step in reversed(self):
            value = step.right_inverse(value)  # type: ignore[operator]
        self.original = value


def _real(q: QuaternionTensor) -> Tensor:
    """The very tensor that holds the components, so that its gradient and its hooks stay."""
    real, attributes = q.components, vars(q).copy()
    if attributes.pop(PARAMETER_FLAG, False):
        real.__class__ = torch.nn.Parameter
    vars(real).update(attributes)
    return real


def real_parameters(module: Module) -> Module:
    """Store a module's quaternion parameters and buffers as real tensors ``(..., 4)``.

    DistributedDataParallel, safetensors and ``torch.export`` need real tensors. After this call
    they see the components, while reading the attribute still gives a ``QuaternionTensor``.
    Gradients, hooks and attributes are kept. The module is changed in place and returned.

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
    for owner in list(module.modules()):
        options: dict[str, Any] = {"recurse": False, "remove_duplicate": False}
        for name, q in [*owner.named_parameters(**options), *owner.named_buffers(**options)]:
            if isinstance(q, QuaternionTensor):
                _store(owner, name, _real(q))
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
    if not isinstance(real, torch.nn.Parameter):
        owner.parametrizations[name].__class__ = _OfBuffer  # type: ignore[index]
    if not is_saved:
        owner.parametrizations[name].register_buffer("original", real, persistent=False)  # type: ignore[index, union-attr]
