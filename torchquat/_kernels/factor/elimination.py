"""Gaussian elimination with partial pivoting on a panel: LU, and the blocks of DEIM."""

import torch
from torch import Tensor

from ..algebra import panels
from ..algebra.embedding import scale_rows
from ..algebra.entrywise import conjugate
from ..algebra.indices import complete, take_rows
from ..algebra.matrices import identity, lower_triangle, upper_triangle
from ..algebra.scaling import column_scales, scale_of
from ..runtime.operators import flatten_batch, operator, restore_batch
from .solve import solve_real_diagonal

# Columns are eliminated one by one within a group this narrow, and by GEMM between groups.
_GROUP = 16


class _Elimination:
    """Turns a panel into the L of A = L U. Rows stay in place: L is triangular in pivot order."""

    def __init__(self, panel: Tensor) -> None:
        batch, k, _, m = panel.shape
        self.panel = panel
        self.upper = panel.new_zeros(batch, k, k, 4)
        self.pivots = panel.new_empty(batch, k, dtype=torch.int64)
        self.free = panel.new_ones(batch, 1, 1, m, dtype=torch.bool)

    def run(self, start: int, stop: int) -> None:
        if stop - start <= _GROUP:
            self._eliminate_group(start, stop)
            return
        middle = (start + stop) // 2
        self.run(start, middle)
        rows = panels.rows_of(self.panel[:, start:stop], self.pivots[:, start:middle])
        lower, rest = rows[:, :, : middle - start], rows[:, :, middle - start :]
        upper = solve_real_diagonal(lower_triangle(lower, -1), rest, upper=False, unit=True)
        self.upper[:, start:middle, middle:stop] = upper
        panels.subtract_product_(self.panel[:, middle:stop], self.panel[:, start:middle], upper)
        self.run(middle, stop)

    def _eliminate_group(self, start: int, stop: int) -> None:
        inverses = []
        for j in range(start, stop):
            column = self.panel[:, j : j + 1].mul_(self.free)
            scale = scale_of(column)  # what is left of it may be far smaller than the matrix
            column /= scale
            scores = torch.where(self.free, (column * column).sum(2, keepdim=True), -1.0)
            pivot = scores.max(3, keepdim=True).indices
            self.free.scatter_(3, pivot, False)
            pivot = self.pivots[:, j : j + 1] = pivot.view(-1, 1)
            row = self.upper[:, j : j + 1, j:stop] = panels.rows_of(self.panel[:, j:stop], pivot)
            self.upper[:, j : j + 1, j : j + 1] *= scale
            head = row[:, :, 0]
            size = (head * head).sum(2, keepdim=True)
            inverse = conjugate(head).div_(size.masked_fill_(size == 0, torch.inf))
            inverses.append(inverse)
            if j + 1 < stop:
                multipliers = scale_rows(inverse, row[:, :, 1:])
                panels.subtract_product_(self.panel[:, j + 1 : stop], column, multipliers)
        panels.scale_columns_(self.panel[:, start:stop], torch.cat(inverses, 1))


def eliminate_(panel: Tensor) -> tuple[Tensor, Tensor]:
    """Overwrite a tall panel of moderate scale with L; return the distinct pivot rows, and U.

    A zero column stays zero.
    """
    elimination = _Elimination(panel)
    if panel.shape[1]:
        elimination.run(0, panel.shape[1])
    return elimination.pivots, elimination.upper


def _empty_lu(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    *batch, m, n, _ = a.shape
    k = min(m, n)
    order = a.new_empty(*batch, m, dtype=torch.int64)
    return order, a.new_empty(*batch, m, k, 4), a.new_empty(*batch, k, n, 4)


@operator(_empty_lu)
def pivoted_lu(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The row order, L and U of A[order] = L U, without a derivative."""
    matrices = flatten_batch(a)
    _, m, n, _ = matrices.shape
    k = min(m, n)
    scale = column_scales(matrices)
    matrices = matrices / scale
    panel = panels.to_panel(matrices[:, :, :k])
    pivots, upper = eliminate_(panel)
    order = complete(torch.nn.functional.pad(pivots, (0, m - k), value=-1), m)
    strict = lower_triangle(panels.rows_of(panel, order), -1)
    if n > k:
        rest = take_rows(matrices[:, :, k:], order)
        upper = torch.cat((upper, solve_real_diagonal(strict, rest, upper=False, unit=True)), 2)
    return restore_batch(a, order, strict + identity(m, k, a), upper_triangle(upper) * scale)
