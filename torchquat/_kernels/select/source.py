"""What a selection method chooses from: a matrix, or an image as it lies in memory."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra.indices import complete


class Source(NamedTuple):
    """``entries`` ``(b, m, n, c)``, with any strides, holds the last c of w, x, y, z.

    The matrices are ``entries / scale``, and a scale of NaN marks one that isn't finite. Without a
    scale they are whole quaternions, finite and of moderate size.
    """

    entries: Tensor
    scale: Tensor | None = None

    @classmethod
    def of_planes(cls, planes: Tensor, scale: Tensor) -> "Source":
        return cls(planes.permute(0, 2, 3, 1), scale)

    def matrices(self) -> Tensor:
        """``(b, m, n, 4)``, with zeros in the place of a matrix that isn't finite."""
        if self.scale is None:
            return self.entries
        padding = (4 - self.entries.shape[3], 0)
        scaled = torch.nn.functional.pad(self.entries / self.scale, padding)
        return scaled.contiguous().nan_to_num_(0.0)


def fill_empty_slots(a: Tensor, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    return complete(rows, a.shape[1]), complete(columns, a.shape[2])
