"""Initializing the tensors of a layer that Hugging Face's ``from_pretrained`` didn't load.

transformers builds a model on the meta device, gives the tensors that the checkpoint lacks empty
memory, and initializes only the classes that it knows. It has no hook for other classes. But before
the model's ``_init_weights`` sees a module, it asks the module for ``_is_hf_initialized``.
"""

import contextlib
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from .._kernels.runtime.internals import ModuleThatNotesLoading
from .._tensor.operands import plain
from ._leaf import Leaf


def _transformers_is_initializing() -> bool:
    """Meanwhile it replaces the functions of ``torch.nn.init`` by its own."""
    return torch.nn.init.normal_.__module__.startswith("transformers.")


def _was_loaded(tensor: Tensor) -> bool:
    return getattr(tensor, "_is_hf_initialized", False)


def _restore(saved: list[tuple[Tensor, Tensor]]) -> None:
    for tensor, values in saved:
        tensor.copy_(values)


def _originals(steps: Any) -> tuple[Tensor, ...]:
    return *steps.parameters(recurse=False), *steps.buffers(recurse=False)


def _restart_estimates(steps: Any) -> None:
    """Spectral norm's vector belongs to the weight that reaches it through the earlier steps."""
    inputs = _originals(steps)
    for step in steps:
        if hasattr(step, "restart") and not all(map(_was_loaded, step.buffers())):
            step.restart(*inputs)
        inputs = (step(*inputs),)


def _set_originals(steps: Any, value: Any) -> None:
    """As torch does at registration, a step that has no inverse is taken for the identity."""
    for step in reversed(steps):
        with contextlib.suppress(NotImplementedError):
            value = step.right_inverse(value) if hasattr(step, "right_inverse") else value
    for original, part in zip(
        _originals(steps), value if isinstance(value, tuple | list) else [value], strict=True
    ):
        plain(original).copy_(plain(part))


def _set_hook_inputs(layer: torch.nn.Module, name: str) -> None:
    """Pruning and the older weight_norm compute the attribute from others before each call."""
    value = getattr(layer, name)
    if hasattr(layer, f"{name}_mask"):
        getattr(layer, f"{name}_orig").copy_(value)
        getattr(layer, f"{name}_mask").fill_(1)
    elif hasattr(layer, f"{name}_g"):
        lengths = getattr(layer, f"{name}_g")
        getattr(layer, f"{name}_v").copy_(value)
        lengths.copy_(value.square().sum_to_size(lengths.shape).sqrt())


class _Question:
    """An attribute that is false until transformers sets it on the instance."""

    def __get__(self, layer: "WithWeights | None", owner: Any = None) -> bool:
        if layer is not None and layer._lacks_values and _transformers_is_initializing():
            layer._initialize_missing()
        return False


class WithWeights(Leaf, ModuleThatNotesLoading):
    """A layer with parameters or buffers, which ``reset_parameters`` initializes."""

    _is_hf_initialized = _Question()
    # transformers asks in every model's constructor too, where a layer's values must stay.
    _lacks_values = False

    def reset_parameters(self) -> None:
        """Give the parameters and buffers their first values."""
        self._lacks_values = any(tensor.is_meta for tensor in self._tensors())

    def _note_loading(self) -> None:
        self._lacks_values = False

    def _tensors(self) -> list[Tensor]:
        return [*self.parameters(), *self.buffers()]

    @torch.no_grad()
    def _initialize_missing(self) -> None:
        if all(map(_was_loaded, self._tensors())):
            self._lacks_values = False
            return
        loaded = [(tensor, tensor.clone()) for tensor in self._tensors() if _was_loaded(tensor)]
        parametrized = dict(getattr(self, "parametrizations", {}))
        computed = [name for name in ("weight", "bias") if isinstance(vars(self).get(name), Tensor)]
        for name in computed:  # the last result, which is still on the meta device
            device = self._tensors()[0].device
            setattr(self, name, torch.empty_like(getattr(self, name), device=device))
        with parametrize.cached():  # so that the values that are drawn can be read again
            self.reset_parameters()
            for name, steps in parametrized.items():
                _set_originals(steps, getattr(self, name))
        for name in computed:
            _set_hook_inputs(self, name)
        _restore(loaded)
        for steps in parametrized.values():
            _restart_estimates(steps)
        _restore(loaded)  # running the steps has advanced their estimates
