"""What a Triton kernel is told of its operands.

Triton compiles a kernel anew for each integer in a tuple that is 1 or a multiple of 16, and for
each pointer's alignment. So sizes travel in *words* that are never either, two to a word, and
pointers are moved back to a multiple of 16 bytes. One binary then serves every size and layout.
"""

from typing import Any, NamedTuple

from torch import Tensor

LARGEST_FIELD = 2**30 - 1


def _word(high: int, low: int) -> int:
    return 1 << 62 | high << 31 | low << 1 | 1


class PackedMatrix(NamedTuple):
    """``device.memory.view`` reads it."""

    data: Any
    scale: Any
    shape: Any
    strides: Any
    components: Any
    item_stride: Any


class Matrix(NamedTuple):
    """A batch ``(b, m, n, c)`` of quaternion matrices, wherever it lies in memory.

    It holds the last c components, and the others are zero. With a ``scale`` for each item, the
    stored numbers are that many times the matrix. An absent matrix has no rows.
    """

    data: Tensor
    scale: Tensor | None = None
    is_conjugated: bool = False
    is_negated: bool = False
    is_absent: bool = False

    @property
    def rows(self) -> int:
        return 0 if self.is_absent else self.data.shape[1]

    @property
    def columns(self) -> int:
        return self.data.shape[2]

    def packed(self) -> PackedMatrix:
        data, (by_item, by_row, by_column, by_component) = self.data, self.data.stride()
        offset = min(data.data_ptr() % 16 // data.itemsize, int(data.storage_offset()))
        flags = offset << 5 | (4 - data.shape[3]) << 3 | (self.scale is not None) << 2
        flags |= self.is_negated << 1 | self.is_conjugated
        if offset:
            data = data.as_strided((1,), (1,), data.storage_offset() - offset)
        return PackedMatrix(
            data,
            data if self.scale is None else self.scale.contiguous(),
            _word(self.rows, self.columns),
            _word(by_row, by_column),
            _word(by_component, flags),
            _word(*divmod(by_item, LARGEST_FIELD + 1)),
        )


def image(planes: Tensor, scale: Tensor | None = None) -> Matrix:
    """Of ``(b, c, m, n)``."""
    return Matrix(planes.permute(0, 2, 3, 1), scale)


def adjoint(a: Matrix) -> Matrix:
    return a._replace(data=a.data.transpose(1, 2), is_conjugated=not a.is_conjugated)


def negated(a: Matrix) -> Matrix:
    return a._replace(is_negated=not a.is_negated)


def absent(like: Matrix) -> Matrix:
    return like._replace(is_absent=True)


def scratch(like: Tensor, rows: int, columns: int) -> Matrix:
    return Matrix(like.new_empty(len(like), rows, columns, 4))


def is_addressable(*tensors: Tensor) -> bool:
    """Whether there is work, and the offsets within each item fit the kernels' 32 bits."""
    return all(
        x.numel() > 0
        and sum(n * max(step, 1) for n, step in zip(x.shape[1:], x.stride()[1:], strict=True))
        <= LARGEST_FIELD
        for x in tensors
    )
