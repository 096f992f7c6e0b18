"""One rank's share of a matrix, and all the communication between ranks."""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._kernels.algebra import panels
from .._kernels.algebra.scaling import largest_component, power_of_two
from .._kernels.runtime.operators import flatten_batch
from .._selection.inputs import matrix_components, require_finite


def _describe(shard: Tensor, options: dict[str, Any]) -> tuple[int, str]:
    components = matrix_components(shard, "shard")
    require_finite(largest_component(components), "shard")
    if components.shape[:-3].numel() == 0 or components.shape[-2] == 0:
        raise ValueError(
            f"shard must have a column and a batch item, not shape {tuple(shard.shape)}"
        )
    shape = (*shard.shape[:-2], "m", shard.shape[-1])
    return shard.shape[-2], f"shape {shape}, {shard.dtype} on {shard.device.type}, {options}"


class Shard:
    """This rank's rows ``a`` ``(b, m, k, 4)``, with columns of size one over all ranks.

    Building one is a collective that raises on every rank if the input is bad on any, after which
    all ranks agree on everything but their rows. An empty shard is padded with one zero row.
    """

    def __init__(self, shard: Tensor, options: dict[str, Any], group: Any) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError("no process group: call torch.distributed.init_process_group first")
        if dist.get_rank(group) < 0:
            raise ValueError(f"rank {dist.get_rank()} isn't in the group, and mustn't call this")
        self.group = group
        # NCCL sends objects through the current device, which would be 0 on every rank.
        with torch.cuda.device(shard.device if getattr(shard, "is_cuda", False) else -1):
            counts = self._agree(lambda: _describe(shard, options))
        self.batch_shape, self.k = shard.shape[:-2], shard.shape[-1]
        self.count, self.total = shard.shape[-2], sum(counts)
        self.first = sum(counts[: dist.get_rank(group)])
        if self.total < self.k:
            raise ValueError(f"the shards must make a tall matrix, not {self.total}×{self.k}")
        a = flatten_batch(matrix_components(shard).detach())
        a = a if self.count else a.new_zeros(len(a), 1, self.k, 4)
        self.a = (a / power_of_two(self.reduce(largest_component(a, (1, 3)), "MAX"))).contiguous()

    def _agree(self, describe: Callable[[], tuple[int, str]]) -> list[int]:
        report: Any
        try:
            report = describe()
        except (TypeError, ValueError) as error:
            report = error
        reports: list[Any] = [None] * dist.get_world_size(self.group)
        dist.all_gather_object(reports, report, self.group)
        for rank, report in enumerate(reports):
            if isinstance(report, Exception):
                raise type(report)(f"on rank {rank}: {report}")
            if report[1] != reports[0][1]:
                raise ValueError(
                    f"ranks disagree: rank 0 has {reports[0][1]}; rank {rank} has {report[1]}"
                )
        return [count for count, _ in reports]

    def reduce(self, values: Tensor, operation: str) -> Tensor:
        values = values.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(values, getattr(dist.ReduceOp, operation), self.group)
        return values

    def gather(self, values: Tensor) -> Tensor:
        """Every rank's ``(b, r, ...)``, joined along r."""
        values = values.contiguous()
        parts = [torch.empty_like(values) for _ in range(dist.get_world_size(self.group))]
        dist.all_gather(parts, values, self.group)
        return torch.cat(parts, 1)

    def from_first_rank(self, values: Tensor) -> Tensor:
        """Rank 0's ``values``: a decision must not hang on each machine's own rounding."""
        return self.reduce(values * (dist.get_rank(self.group) == 0), "SUM")

    def local(self, rows: Tensor) -> Tensor:
        """Global indices as local ones, and -1 for rows that are elsewhere."""
        rows = rows - self.first
        return rows.masked_fill((rows < 0) | (rows >= self.count), -1)

    def best_score(self, score: Tensor) -> Tensor:
        return self.reduce(score if self.count else torch.full_like(score, -torch.inf), "MAX")

    def fetch_winner(self, is_best: Tensor, row: Tensor, *sources: Tensor) -> tuple[Tensor, ...]:
        """The global index of the first best ``row`` ``(b, 1)``, and that row of each panel."""
        claim = torch.where(is_best & (self.count > 0), row + self.first, self.total)
        winner = self.reduce(claim, "MIN")
        payload = torch.cat([panels.rows_of(panel, row) for panel in sources], 1)
        payload = self.reduce(payload * (claim == winner)[..., None, None], "SUM")
        return winner, *payload.split(1, 1)

    def restore(self, result: Tensor) -> Tensor:
        return result.reshape((*self.batch_shape, *result.shape[1:]))
