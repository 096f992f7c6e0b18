"""The in-place form of a function that the table has."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..._kernels.runtime.tracing import is_tracked
from ..core import QuaternionTensor
from ..dispatch import TABLE, implements, torch_functions
from ..operands import PLAIN_TARGET


def in_place(
    function: Callable[..., QuaternionTensor], *, is_operator: bool = False
) -> Callable[..., Tensor]:
    """The result is whole before it is written, so a call that fails changes nothing.

    After a TypeError in an operator, Python would go on to compute ``plain = plain + q``.
    """

    def update(self: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        if not isinstance(self, QuaternionTensor):
            raise (RuntimeError if is_operator else TypeError)(PLAIN_TARGET)
        # The backward pass of a product needs the values that are about to be overwritten.
        others = (value for value in (*args, *kwargs.values()) if isinstance(value, Tensor))
        tracked = is_tracked(self.components, *others)
        before = QuaternionTensor(self.components.clone()) if tracked else self
        result = function(
            before,
            *(before if value is self else value for value in args),
            **{name: before if value is self else value for name, value in kwargs.items()},
        )
        if result.shape != self.shape:
            raise RuntimeError(
                f"a result of shape {tuple(result.shape)} doesn't fit in place into "
                f"{tuple(self.shape)}"
            )
        self.components.copy_(result.components)
        return self._relinked()

    return update


def also_in_place(*names: str) -> None:
    """Register ``name_`` for each of the ``names`` that torch has such a method for."""
    for name in names:
        if hasattr(Tensor, f"{name}_"):
            implements(f"{name}_")(in_place(TABLE[torch_functions(name)[-1]]))
