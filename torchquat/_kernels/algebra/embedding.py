"""Quaternion matrices as real and complex ones.

Both embeddings here put one small block in the place of each entry, so triangles stay triangles.
"""

import torch
from torch import Tensor

from ..runtime.constants import Constant
from .matrices import transposed

# Entry [u][v] is the product of units u and v, so q @ table[u] is 1·q, i·q, j·q or k·q.
_UNIT_PRODUCTS = [
    [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]],
    [[0, 1, 0, 0], [-1, 0, 0, 0], [0, 0, 0, 1], [0, 0, -1, 0]],
    [[0, 0, 1, 0], [0, 0, 0, -1], [-1, 0, 0, 0], [0, 1, 0, 0]],
    [[0, 0, 0, 1], [0, 0, 1, 0], [0, -1, 0, 0], [-1, 0, 0, 0]],
]
UNIT_PRODUCTS = Constant(_UNIT_PRODUCTS)
_ALL_MULTIPLES = Constant([[c for table in _UNIT_PRODUCTS for c in table[v]] for v in range(4)])
_TIMES_J = Constant(_UNIT_PRODUCTS[2])
# A column of Φ holds X = w + xi above −Ȳ = −y + zi.
_FLIP_Y = Constant([1, 1, -1, 1])


def to_real(b: Tensor) -> Tensor:
    """``(..., k, n, 4)`` as the real ``(..., 4k, 4n)`` matrix that multiplies by it.

    With ``flat = a.flatten(-2)``, ``flat @ to_real(b)`` is A B and ``flat @ to_real(b).mT`` is
    A Bᴴ, so that the larger factor of a product is never copied.
    """
    *batch, k, n, _ = b.shape
    multiples = torch.mm(b.reshape(-1, 4), _ALL_MULTIPLES.like(b)).view(*batch, k, n, 4, 4)
    return multiples.transpose(-3, -2).reshape(*batch, 4 * k, 4 * n)


def real_weight(weight: Tensor, *, input_first: bool = False) -> Tensor:
    """``(a, b, *kernel, 4)`` as the ``(4a, 4b, *kernel)`` of the real layer that does the same."""
    flat = weight.reshape(-1, 4)
    # Entry [u, v, c] is component c of the product of the weight's unit u and the input's unit v.
    table = UNIT_PRODUCTS.like(flat).permute((1, 2, 0) if input_first else (2, 1, 0))
    blocks = (table.reshape(16, 4) @ flat.T).view(4, 4, *weight.shape[:-1])
    return blocks.movedim((0, 1), (1, 3)).flatten(2, 3).flatten(0, 1)


def to_complex_constant(b: Tensor) -> Tensor:
    """``to_complex`` for a matrix without a derivative, and faster: each row, then j times it."""
    *batch, k, n, _ = b.shape
    b = b.contiguous()  # so that the product is one GEMM
    both = torch.cat((b, b @ _TIMES_J.like(b)), -2)
    return torch.view_as_complex(both.view(*batch, 2 * k, 2 * n, 2))


def sum_over_units(parts: Tensor, *, conjugate_units: bool = False) -> Tensor:
    """``P₀ ± i P₁ ± j P₂ ± k P₃`` of quaternion rows ``(..., 4, n, 4)``, as ``(..., n, 4)``."""
    table = (
        _ALL_MULTIPLES.like(parts).T if conjugate_units else UNIT_PRODUCTS.like(parts).view(16, 4)
    )
    return transposed(parts).flatten(-2) @ table


def scale_rows(factors: Tensor, a: Tensor) -> Tensor:
    """Multiply each row of ``(..., m, n, 4)`` from the left by its entry of ``(..., m, 4)``."""
    return a @ (factors @ UNIT_PRODUCTS.like(a).view(4, 16)).unflatten(-1, (4, 4))


def _as_complex(pairs: Tensor, rows: int, columns: int) -> Tensor:
    return torch.view_as_complex(pairs.reshape(*pairs.shape[:-4], rows, columns, 2))


def to_complex(a: Tensor) -> Tensor:
    """Φ(A) with rows and columns interleaved: ``(..., 2m, 2n)``."""
    m, n = a.shape[-3:-1]
    w, x, y, z = a.unbind(-1)
    return _as_complex(torch.stack((a, torch.stack((-y, z, w, -x), -1)), -3), 2 * m, 2 * n)


def from_complex(phi: Tensor) -> Tensor:
    """The quaternion matrix whose interleaved Φ is nearest to ``phi``.

    Averaging both copies of each entry cancels the rounding that broke the structure; reading one
    copy would turn it into an error as large as the condition number.
    """
    *batch, rows, columns = phi.shape
    halves = torch.view_as_real(phi.resolve_conj()).reshape(*batch, rows // 2, 2, columns // 2, 4)
    first, second = (halves / 2).unbind(-3)
    minus_y, z, w, minus_x = second.unbind(-1)
    return first + torch.stack((w, -minus_x, -minus_y, z), -1)


def to_complex_columns(a: Tensor) -> Tensor:
    """Every second column of the interleaved Φ(A), which is all that a right-hand side needs."""
    m, n = a.shape[-3:-1]
    return _as_complex(
        (a * _FLIP_Y.like(a)).unflatten(-1, (2, 2)).transpose(-3, -2).contiguous(), 2 * m, n
    )


def from_complex_columns(columns: Tensor) -> Tensor:
    pairs = torch.view_as_real(columns.resolve_conj()).unflatten(-3, (columns.shape[-2] // 2, 2))
    return (pairs.transpose(-3, -2).flatten(-2) * _FLIP_Y.like(pairs)).contiguous()
