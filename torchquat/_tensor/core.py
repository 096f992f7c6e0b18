"""The ``QuaternionTensor`` class."""

import copy
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from .._kernels.runtime.internals import (
    PARAMETER_FLAG,
    check_data_assignments,
    collate_tensor_fn,
    default_collate_fn_map,
    in_function_forward,
    is_under_func_transform,
    itself_requires_grad,
    storageless_tensor,
    without_subclass_overrides,
)
from . import boundary
from .compiling import ExtendsCompiler, traceable
from .dispatch import (
    OTHER_ENTRIES,
    PLAIN_ROUTE,
    TABLE,
    builtin,
    not_for_func_transforms,
    unsupported,
)
from .optimizers import patch_optimizers, share_attributes
from .out_argument import call_with_out
from .printing import format_quaternions

_FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


class QuaternionTensor(Tensor):
    """A tensor whose entries are quaternions, w + x i + y j + z k.

    It wraps a real tensor without copying it, and gradients flow back to that tensor. Shapes,
    indices and every ``dim=`` count quaternions, so the axis of the four components is hidden.
    A torch function either has its quaternion meaning or raises ``TypeError``. The order of the
    factors in a product matters, as the example shows.

    Args:
        components: A floating-point tensor ``(..., 4)`` that holds w, x, y and z.

    >>> i, j = tq.QuaternionTensor(torch.tensor([[0.0, 1, 0, 0], [0, 0, 1, 0]]))
    >>> i * j
    quaternion(0+0i+0j+1k)
    >>> j * i
    quaternion(0+0i+0j-1k)
    """

    # In slots, so that __dict__ has only what others store, and can be shared with the components.
    __slots__ = ("_components", "_hash", "_history", "_may_be_output", "_node_when_read")

    _components: Tensor
    _hash: int
    # For boundary.py: the components' history, and whether a function may have returned this.
    _history: object
    _may_be_output: bool
    # Its own node when a function last read it. If that marks it dirty, it gets another.
    _node_when_read: tuple[Any] | None

    @staticmethod
    @traceable
    def __new__(cls, components: Tensor) -> "QuaternionTensor":
        if isinstance(components, QuaternionTensor):
            raise TypeError("components is already a QuaternionTensor; use it as it is")
        if not isinstance(components, Tensor):
            raise TypeError(
                f"components must be a torch.Tensor, not {type(components).__name__}; "
                "use torchquat.from_numpy(...)"
            )
        if components.dtype not in _FLOATS:
            raise TypeError(
                f"a QuaternionTensor's components must be real floating point, not "
                f"{components.dtype}; use a dtype such as torch.float32"
            )
        if components.shape[-1:] != (4,):
            raise ValueError(
                f"components must have shape (..., 4), not {tuple(components.shape)}; "
                f"{OTHER_ENTRIES}"
            )
        return wrap(components, cls)

    def _relinked(self) -> "QuaternionTensor":
        """To be called after a change of the components that autograd records."""
        history = boundary.history(self._components)
        if history is not self._history:
            self._history = history
            boundary.link(self, self._components)
            if history is True:
                patch_optimizers(QuaternionTensor)
        return self

    def _refitted(self) -> "QuaternionTensor":
        """To be called after the components have taken another shape, dtype or device."""
        with without_subclass_overrides():
            self.data = storageless_tensor(
                type(self), self._components.shape[:-1], self._components
            )
        self._history = None
        return self._relinked()

    def __init__(self, components: Tensor) -> None:
        pass

    @property
    def components(self) -> Tensor:
        """The components w, x, y, z, as a real tensor ``(..., 4)`` that shares this memory."""
        is_settled = not (self._may_be_output or self._node_when_read)
        if is_settled and torch.compiler.is_compiling():
            return self._components
        if is_settled and self._history is False and itself_requires_grad(self):
            self._components.requires_grad_()  # torch.asarray has set the flag on the wrapper
            self._relinked()
        if is_settled and not in_function_forward():
            return self._components
        if in_function_forward():
            if is_settled:
                self._node_when_read = (boundary.own_node(self),)
            if boundary.history(self._components) is not self._history and not self._may_be_output:
                raise boundary.stale_link()
            return self._components
        if self._node_when_read:
            self._may_be_output = self._node_when_read[0] is not boundary.own_node(self)
            self._node_when_read = None
            if self._may_be_output and self._history is True:
                raise RuntimeError("a Function has changed in place a leaf that requires grad")
        if self._may_be_output:
            self._may_be_output = False
            self._components = boundary.components_of_output(self, self._components)
            self._history = boundary.history(self._components)
        return self.components

    @property
    def real(self) -> Tensor:
        """The real part w, as a view of shape ``(...)``. You can assign to it."""
        return self.components[..., 0]

    @real.setter
    def real(self, value: Tensor | float) -> None:
        self.components[..., 0] = value

    @property
    def vector(self) -> Tensor:
        """The vector part x, y, z, as a view of shape ``(..., 3)``. You can assign to it."""
        return self.components[..., 1:]

    @vector.setter
    def vector(self, value: Tensor | float) -> None:
        self.components[..., 1:] = value

    def numpy(self, *, force: bool = False) -> np.ndarray:
        """Return the components as a NumPy array ``(..., 4)``.

        Args:
            force: Detach the tensor and copy it to the CPU if necessary, as in ``Tensor.numpy``.
        """
        return self.components.numpy(force=force)

    def tolist(self) -> list[Any]:
        """Return the components as nested lists, with ``[w, x, y, z]`` for each quaternion."""
        return self.components.tolist()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NoReturn:
        raise TypeError(
            "NumPy and SciPy would take the components of a QuaternionTensor for its entries. "
            "Use torch's functions, or call .numpy() for the components, as an array (..., 4)"
        )

    __tensor_flatten__ = ExtendsCompiler()

    # NumPy then refuses its ufuncs, and leaves operators to this class.
    __array_ufunc__ = None

    @classmethod
    @traceable
    def __torch_function__(
        cls, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if not kwargs:
            return (TABLE.get(func) or builtin(func))(*args)
        if (out := kwargs.pop("out", None)) is not None:
            return call_with_out(func, args, kwargs, out, QuaternionTensor)
        if not args and "input" in kwargs and "condition" not in kwargs:
            args = (kwargs.pop("input"),)
        return (TABLE.get(func) or builtin(func))(*args, **kwargs)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        if is_under_func_transform():  # it has hidden the class from __torch_function__
            raise not_for_func_transforms()
        if func is torch.ops.aten.add.Tensor:  # autograd sums the gradients of one wrapper
            return TABLE[torch.add](*args, **(kwargs or {}))
        if func is torch.ops.aten.detach.default:  # a Function saves or detaches a result
            alias = QuaternionTensor(args[0]._components.detach())
            alias._may_be_output = True
            return alias
        raise unsupported(func)

    def __iter__(self) -> Iterator["QuaternionTensor"]:
        if self.components.ndim == 1:
            raise TypeError("iteration over a 0-d tensor")
        return map(QuaternionTensor, self.components)

    def __repr__(self) -> str:  # type: ignore[override]
        return format_quaternions(self.components)

    def __format__(self, spec: str) -> str:
        return format_quaternions(self.components, spec)

    def _can_be_trained(self) -> bool:
        return PARAMETER_FLAG in vars(self) or boundary.history(self._components) is True

    def __hash__(self) -> int:
        """One that can be trained is the same key as its components, which optimizers hold."""
        if not hasattr(self, "_hash"):
            self._hash = id(self)
            if self._can_be_trained():
                self._hash = id(self._components)
                patch_optimizers(QuaternionTensor)  # it may be frozen, and have no link yet
        return self._hash

    def __reduce_ex__(self, protocol: Any) -> Any:
        return QuaternionTensor, (self.components,), vars(self) or None

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        if PARAMETER_FLAG in attributes:  # a copy of its optimizer may have the components already
            share_attributes(self)

    def __copy__(self) -> "QuaternionTensor":
        twin = QuaternionTensor(copy.copy(self.components))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "QuaternionTensor":
        """As in torch, a parameter leaves its gradient and its attributes behind."""
        components, attributes = self.components, vars(self)
        if attributes.get(PARAMETER_FLAG):
            attributes = {PARAMETER_FLAG: True}
            if id(components) not in memo:
                memo[id(components)] = (
                    components.detach().clone().requires_grad_(self.requires_grad)
                )
        twin = memo[id(self)] = QuaternionTensor(copy.deepcopy(components, memo))
        twin.__setstate__(copy.deepcopy(attributes, memo))
        return twin


def wrap(components: Tensor, cls: type[QuaternionTensor] = QuaternionTensor) -> QuaternionTensor:
    """The constructor without its checks, for results that are sure to pass them."""
    # The wrapper has no storage, so an operation that bypasses the table has nothing to read.
    self: QuaternionTensor = storageless_tensor(cls, components.shape[:-1], components)
    self._components = components
    self._history = self._may_be_output = False
    self._node_when_read = None
    if in_function_forward():
        self._may_be_output, self._history = True, boundary.history(components)
    elif (node := components.grad_fn) is not None:
        self._history = node
        boundary.link_result(self, components)
    elif components.requires_grad:
        self._relinked()
    return self


def _collate(batch: list[QuaternionTensor], **options: Any) -> QuaternionTensor:
    return QuaternionTensor(collate_tensor_fn([item.components for item in batch], **options))


default_collate_fn_map[QuaternionTensor] = _collate


def _check_data(target: Tensor, source: Tensor) -> None:
    """The target would have no memory, and its next use would crash the process."""
    if isinstance(source, QuaternionTensor) and not isinstance(target, QuaternionTensor):
        raise TypeError(
            "a QuaternionTensor can't be the data of a plain tensor; assign its .real or its "
            f".components. For a model that has both kinds of parameter, {PLAIN_ROUTE}"
        )


_data_check = check_data_assignments(_check_data)
