"""Products of matrices and vectors. Factors multiply in the order of the arguments."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..._kernels.algebra import product
from ..._kernels.algebra.entrywise import hamilton, in_float32
from ..core import QuaternionTensor
from ..dispatch import implements
from ..operands import Operand, promote
from .arithmetic import add, mul
from .in_place import also_in_place

_matmul = in_float32(product.matmul)


def broadcast_matmul(a: Tensor, b: Tensor) -> Tensor:
    """``@`` on components, with torch's broadcasting and 1-D rules."""
    if a.ndim < 2 or b.ndim < 2:
        raise RuntimeError("both arguments to matmul need to be at least 1-D; for a scalar use *")
    from_row, to_column = a.ndim == 2, b.ndim == 2
    left, right = a[None] if from_row else a, b[:, None] if to_column else b
    if left.shape[-2] != right.shape[-3]:
        raise RuntimeError(
            f"shapes {tuple(a.shape[:-1])} and {tuple(b.shape[:-1])} cannot be multiplied"
        )
    result = _matmul(left, right)
    if from_row:
        result = result.squeeze(-3)
    return result.squeeze(-2) if to_column else result


def _factors(function: str, input: Tensor, other: Tensor, *wanted: int) -> list[Tensor]:
    if (input.ndim, other.ndim) != wanted:
        raise RuntimeError(
            f"{function} takes a {wanted[0]}-D and a {wanted[1]}-D tensor, "
            f"not {input.ndim}-D and {other.ndim}-D"
        )
    return promote(input, other)


@implements("mm")
def _mm(input: Tensor, mat2: Tensor) -> QuaternionTensor:
    return QuaternionTensor(broadcast_matmul(*_factors("mm", input, mat2, 2, 2)))


@implements("bmm")
def _bmm(input: Tensor, mat2: Tensor) -> QuaternionTensor:
    return QuaternionTensor(broadcast_matmul(*_factors("bmm", input, mat2, 3, 3)))


@implements("mv")
def _mv(input: Tensor, vec: Tensor) -> QuaternionTensor:
    return QuaternionTensor(broadcast_matmul(*_factors("mv", input, vec, 2, 1)))


@implements("dot")
def _dot(input: Tensor, tensor: Tensor) -> QuaternionTensor:
    return QuaternionTensor(broadcast_matmul(*_factors("dot", input, tensor, 1, 1)))


@implements("vdot")
def _vdot(input: Tensor, other: Tensor) -> QuaternionTensor:
    return _dot(input.conj(), other)


@implements("outer", "ger")
def _outer(input: Tensor, vec2: Tensor) -> QuaternionTensor:
    column, row = _factors("outer", input, vec2, 1, 1)
    return QuaternionTensor(broadcast_matmul(column[:, None], row[None]))


def _register_update(name: str, multiply: Callable[[Tensor, Tensor], Tensor], *keys: str) -> None:
    """beta input + alpha multiply(first, second), where torch calls the factors ``keys``."""

    @implements(name)
    def update(
        input: Tensor, *factors: Tensor, beta: Operand = 1, alpha: Operand = 1, **named: Any
    ) -> QuaternionTensor:
        factors += tuple(named.pop(key) for key in keys if key in named)
        if len(factors) != 2 or named:
            raise TypeError(f"{name} takes input, {', '.join(keys)}, beta= and alpha=")
        start, first, second = map(QuaternionTensor, promote(input, *factors))
        term = multiply(first, second)
        # With beta = 0, NaN in the input isn't passed on.
        is_ignored = not isinstance(beta, Tensor) and beta == 0
        scaled = start.clone().zero_() if is_ignored else mul(beta, start)
        return add(scaled.expand(term.shape), term, alpha=alpha)

    also_in_place(name)


_register_update("addmm", _mm, "mat1", "mat2")
_register_update("addmv", _mv, "mat", "vec")
_register_update("addr", _outer, "vec1", "vec2")
_register_update("baddbmm", _bmm, "batch1", "batch2")
_register_update("addbmm", lambda first, second: _bmm(first, second).sum(0), "batch1", "batch2")


@implements("nn.functional.linear")
def _linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> QuaternionTensor:
    """x Aᵀ + b, as torch writes it."""
    if weight.ndim not in (1, 2):
        raise RuntimeError(f"linear: weight must be 1-D or 2-D, not {weight.ndim}-D")
    x, a, *b = promote(input, weight, *(() if bias is None else (bias,)))
    y = broadcast_matmul(x, a.transpose(0, -2))
    return QuaternionTensor(y + b[0].expand_as(y) if b else y)


@implements("kron")
def _kron(input: Tensor, other: Tensor) -> QuaternionTensor:
    count = max(input.ndim, other.ndim)
    a, b = (q[(None,) * (count + 1 - q.ndim)] for q in promote(input, other))
    blocks = hamilton(a[(slice(None), None) * count], b[(None, slice(None)) * count])
    sizes = (m * n for m, n in zip(a.shape[:-1], b.shape[:-1], strict=True))
    return QuaternionTensor(blocks.reshape(*sizes, 4))
