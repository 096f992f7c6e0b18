"""Plain tensors and numbers as quaternions: a real one is real, a complex one is a + bi."""

import functools
import numbers
from typing import Any

import torch
from torch import Tensor

from .core import QuaternionTensor
from .dispatch import OTHER_ENTRIES
from .foreign import require_dense

Operand = Tensor | complex
PLAIN_TARGET = (
    "a plain tensor can't hold a quaternion result; "
    "make it a QuaternionTensor, or write .real or .components"
)
# Under the compiler a size, or a number that changes between calls, is a symbol.
_SYMBOLS = (torch.SymInt, torch.SymFloat)


def is_operand(value: object) -> bool:
    return isinstance(value, (Tensor, numbers.Complex, *_SYMBOLS))


def is_real(value: Operand) -> bool:
    if isinstance(value, Tensor):
        return not isinstance(value, QuaternionTensor) and not value.is_complex()
    return isinstance(value, (numbers.Real, *_SYMBOLS))


def as_components(value: Operand, dtype: torch.dtype, device: torch.device) -> Tensor:
    """As in torch, a number or a 0-d tensor follows the other operands to their device."""
    if isinstance(value, QuaternionTensor):
        components = value.components
    elif isinstance(value, Tensor) and value.layout is torch.strided:
        parts = torch.view_as_real(value.resolve_conj()) if value.is_complex() else value[..., None]
        components = torch.nn.functional.pad(parts.to(dtype), (0, 4 - parts.shape[-1]))
    elif isinstance(value, numbers.Complex):
        components = torch.zeros(4, dtype=dtype, device=device)
        components[0].fill_(float(value.real))
        components[1].fill_(float(value.imag))
    elif isinstance(value, _SYMBOLS):
        # fill_ would compile again for each value, and a product with zeros would turn inf to NaN.
        real = torch.ones(1, dtype=dtype, device=device) * value
        components = torch.nn.functional.pad(real, (0, 3))
    else:
        require_dense(value, "an operand")
        raise TypeError(
            f"expected a QuaternionTensor, a tensor or a number, not {type(value).__name__}"
        )
    return components.to(device, dtype) if components.ndim == 1 else components.to(dtype)


def common_type(*values: Any) -> tuple[torch.dtype, torch.device]:
    """The dtype and device of a result, by torch's rule that 0-d tensors give way to the others."""
    tensors = [
        (value.components, value.components.ndim > 1)
        if isinstance(value, QuaternionTensor)
        else (value, value.ndim > 0)
        for value in values
        if isinstance(value, Tensor)
    ]
    inexact = [
        (t.dtype.to_real(), sized)
        for t, sized in tensors
        if t.is_floating_point() or t.is_complex()
    ]
    dtypes = [dtype for dtype, sized in inexact if sized] or [dtype for dtype, _ in inexact]
    leader, _ = max(tensors, key=lambda pair: (pair[1], not pair[0].is_cpu))
    return functools.reduce(torch.promote_types, dtypes), leader.device


def promote(*values: Operand) -> list[Tensor]:
    """The components of each operand, in their common dtype."""
    components: list[Tensor] = []
    for value in values:
        if not isinstance(value, QuaternionTensor):
            break
        components.append(q := value.components)
        if q.dtype is not components[0].dtype or q.device != components[0].device:
            break
    else:
        return components
    dtype, device = common_type(*values)
    return [as_components(value, dtype, device) for value in values]


def like(value: Operand, target: Tensor) -> Tensor:
    """The components of a value that is to be written into ``target``."""
    if not isinstance(target, QuaternionTensor):
        raise TypeError(PLAIN_TARGET)
    return as_components(value, target.components.dtype, target.components.device)


def components_of(value: object, name: str) -> Tensor:
    """The components of an argument that has to be a ``QuaternionTensor``."""
    if not isinstance(value, QuaternionTensor):
        require_dense(value, name)
        wrap = "QuaternionTensor" if isinstance(value, Tensor) else "from_numpy"
        raise TypeError(
            f"{name} must be a QuaternionTensor, not {type(value).__name__}; {OTHER_ENTRIES}. "
            f"For components (..., 4), use torchquat.{wrap}"
        )
    return value.components


def plain(value: Any) -> Any:
    return value.components if isinstance(value, QuaternionTensor) else value


def new_leaf(components: Tensor, requires_grad: bool) -> QuaternionTensor:
    """torch.func refuses even ``requires_grad_(False)``."""
    return QuaternionTensor(components.requires_grad_() if requires_grad else components)


def size_of(size: tuple[Any, ...]) -> tuple[int, ...]:
    """A size given as separate numbers or as one sequence."""
    return tuple(size[0]) if len(size) == 1 and isinstance(size[0], (tuple, list)) else size
