"""What every result with named fields can do."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor


@dataclasses.dataclass(frozen=True)
class Result:
    """The base class of the results that functions return, which are frozen dataclasses."""

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Return this result with its tensors on another device, or in another floating dtype.

        The arguments are those of ``Tensor.to``. Integer and boolean fields keep their dtype.

        >>> moved = tq.cur(tq.randn(9, 7), 2).to("cpu", torch.float64)
        >>> moved.C.dtype, moved.rows.dtype
        (torch.float64, torch.int64)
        """

        def move(tensor: Tensor) -> Tensor:
            target = torch.empty(0, device=tensor.device).to(*args, **kwargs)
            if not target.is_floating_point():
                raise TypeError(f"a result takes only a real floating dtype, not {target.dtype}")
            if tensor.is_floating_point():
                return tensor.to(*args, **kwargs)
            options = {**kwargs, "device": target.device, "dtype": tensor.dtype}
            return tensor.to(**options)

        return self._map(move)

    def detach(self) -> Self:
        """Return this result detached from autograd. Its tensors share memory with the originals.

        >>> tq.cur(tq.randn(9, 7, requires_grad=True), 2).detach().reconstruct().requires_grad
        False
        """
        return self._map(lambda tensor: tensor.detach())

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        changed = {name: function(v) for name, v in values.items() if isinstance(v, Tensor)}
        return dataclasses.replace(self, **changed)
