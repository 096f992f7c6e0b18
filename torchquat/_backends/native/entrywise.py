"""Functions of each quaternion, and their gradients."""

import ctypes
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._kernels.algebra.analytic import Kind, gradient_of_any_size
from ..._kernels.algebra.complex_plane import Function, in_plane
from .library import as_rows, call, kernel
from .memory import dense, empty


def _map(name: str, widths: tuple[int, ...], operands: tuple[Tensor, ...], *options: Any) -> Any:
    """The last axes of the operands hold their parts, and those of the results have ``widths``."""
    first = operands[0]
    shape = first.shape[:-1]
    for operand in operands[1:]:
        if operand.shape[:-1] != shape:
            shape = torch.broadcast_tensors(*(each[..., 0] for each in operands))[0].shape
            break
    count, held, rows = shape.numel(), [], []
    for operand in operands:
        width = operand.shape[-1]
        # A single entry needn't be repeated.
        if not (operand.is_contiguous() and operand.numel() in (width, count * width)):
            operand = dense(operand, operand.shape if operand.numel() == width else (*shape, width))
            held.append(operand)
        rows.append(as_rows(operand, width))
    results = [empty(first, *shape, width) for width in widths]
    call(name, *rows, *options, *map(as_rows, results, widths))
    return results[0] if len(results) == 1 else tuple(results)


def _offer(name: str, *widths: int) -> None:
    """For a kernel that has the name and the arguments of its operator."""

    def function(*operands: Tensor) -> Any:
        return _map(name, widths, operands)

    function.__name__ = name
    kernel(function)


for _name in (
    *("entrywise_product", "entrywise_ABh", "entrywise_AhB", "entrywise_quotient"),
    *("entrywise_reciprocal", "entrywise_sign", "sign_gradient"),
    *("from_plane", "gradient_from_plane"),
):
    _offer(_name, 4)
_offer("quotient_gradients", 4, 4)
_offer("to_plane", 2)


@kernel
def entrywise_conjugate(q: Tensor) -> Any:
    """As in torch, the result has the layout of a transposed matrix."""
    if q.is_contiguous():
        return _map("entrywise_conjugate", (4,), (q,))
    if q.ndim > 2 and (transposed := q.transpose(-3, -2)).is_contiguous():
        return entrywise_conjugate(transposed).transpose(-3, -2)
    return NotImplemented


@kernel
def entrywise_modulus(q: Tensor) -> Tensor:
    out, q = empty(q, *q.shape[:-1]), dense(q, q.shape)
    call("entrywise_modulus", as_rows(q, 4), as_rows(out, 1))
    return out


@kernel
def modulus_gradient(q: Tensor, grad: Tensor) -> Tensor:
    return _map("modulus_gradient", (4,), (q, grad[..., None]))


def _elementary(name: str, kind: Kind, rest: Callable[..., Tensor], *operands: Tensor) -> Any:
    """The kernel leaves NaN at the edges of its range, and the ``rest`` is computed for those."""
    if kind is None:
        return NotImplemented
    function = (kind.encode(), 0.0) if isinstance(kind, str) else (b"power", kind)
    result = _map(name, (4,), operands, *function, has_left_some := ctypes.c_bool())
    if has_left_some:
        is_left = result[..., 0].isnan()
        result[is_left] = rest(*(operand[is_left] for operand in operands))
    return result


@kernel
def elementary(q: Tensor, function: Function, kind: Kind) -> Any:
    return _elementary("elementary", kind, lambda q: in_plane(q, function), q)


@kernel
def elementary_gradient(q: Tensor, function: Function, kind: Kind, grad: Tensor) -> Any:
    def rest(q: Tensor, grad: Tensor) -> Tensor:
        return gradient_of_any_size(q, function, kind, grad)

    return _elementary("elementary_gradient", kind, rest, q, grad)
