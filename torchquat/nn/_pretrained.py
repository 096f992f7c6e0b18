"""Initializing the tensors of a layer that Hugging Face's ``from_pretrained`` didn't load.

transformers builds a model on the meta device, gives the tensors that the checkpoint lacks empty
memory, and initializes only the classes that it knows. It has no hook for other classes. But before
the model's ``_init_weights`` sees a module, it asks the module for ``_is_hf_initialized``.
"""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from .._kernels.runtime.internals import ModuleThatNotesLoading
from ._leaf import Leaf


def _transformers_is_initializing() -> bool:
    """Meanwhile it replaces the functions of ``torch.nn.init`` by its own."""
    return torch.nn.init.normal_.__module__.startswith("transformers.")


def _was_loaded(tensor: Tensor) -> bool:
    return getattr(tensor, "_is_hf_initialized", False)


def _restore(saved: list[tuple[Tensor, Tensor]]) -> None:
    for tensor, values in saved:
        tensor.copy_(values)


def _restart_estimates(steps: Any) -> None:
    """Spectral norm's vector belongs to the weight that reaches it through the earlier steps."""
    inputs = *steps.parameters(recurse=False), *steps.buffers(recurse=False)
    for step in steps:
        if hasattr(step, "restart") and not all(map(_was_loaded, step.buffers())):
            step.restart(*inputs)
        inputs = (step(*inputs),)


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
        # Pruning and the older weight_norm keep a result there, which the next call replaces.
        unknown = [name for name in ("weight", "bias") if isinstance(vars(self).get(name), Tensor)]
        with parametrize.cached():  # so that the values that are drawn can be read again
            self.reset_parameters()
            for name, steps in parametrized.items():
                if all(hasattr(step, "right_inverse") for step in steps):
                    setattr(self, name, getattr(self, name))
                else:
                    unknown.append(name)
        _restore(loaded)
        for steps in parametrized.values():
            _restart_estimates(steps)
        _restore(loaded)  # running the steps has advanced their estimates
        if unknown:
            warnings.warn(
                f"{type(self).__name__} can't initialize the tensors that its {unknown[0]} is "
                "computed from; if the checkpoint lacks them, fill them in the model's "
                "_init_weights, or add the constraint after from_pretrained",
                stacklevel=1,
            )
