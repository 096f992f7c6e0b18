"""What a Triton kernel is told of its matrices."""

from typing import Any, NamedTuple

from torch import Tensor


class Matrix(NamedTuple):
    """A batch of quaternion matrices, wherever it lies in memory.

    The components before ``first`` are zero and not stored. A ``vector_sign`` of -1 conjugates.
    With a ``scale`` for each item, the stored numbers are that many times the matrix.
    """

    data: Any
    scale: Any
    rows: int
    columns: int
    item_stride: int
    row_stride: int
    column_stride: int
    component_stride: int
    first: int
    vector_sign: int


# For an optional operand. Older Tritons can't compare a Matrix with None, only its data.
ABSENT = Matrix(None, None, 0, 0, 0, 0, 0, 0, 0, 0)


def matrix(a: Tensor, scale: Tensor | None = None) -> Matrix:
    """Of ``(b, m, n, c)``, which holds the last c components."""
    _, m, n, count = a.shape
    by_item, by_row, by_column, by_component = a.stride()
    scale = None if scale is None else scale.contiguous()
    return Matrix(a, scale, m, n, by_item, by_row, by_column, by_component, 4 - count, 1)


def image(planes: Tensor, scale: Tensor | None = None) -> Matrix:
    """Of ``(b, c, m, n)``."""
    return matrix(planes.permute(0, 2, 3, 1), scale)


def adjoint(a: Matrix) -> Matrix:
    return matrix(a.data.transpose(1, 2), a.scale)._replace(vector_sign=-a.vector_sign)


def scratch(like: Tensor, rows: int, columns: int) -> Matrix:
    """Empty matrices, as planes: neighbouring threads then touch neighbouring numbers."""
    return image(like.new_empty(len(like), 4, rows, columns))


def is_addressable(*tensors: Tensor) -> bool:
    """Whether there is work, and the offsets within each item fit the kernels' 32 bits."""
    return all(
        x.numel() > 0
        and sum(n * max(step, 1) for n, step in zip(x.shape[1:], x.stride()[1:], strict=True))
        < 2**30
        for x in tensors
    )


class Candidates(NamedTuple):
    """What each program of a tall matrix tells the next launch: its best row, and ‖E‖² of all."""

    scores: Any
    rows: Any
    energies: Any
