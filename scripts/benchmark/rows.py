"""A row of the benchmark: us beside a peer, with our answer checked."""

from collections.abc import Callable
from typing import Any, NamedTuple

import quaternion
import torch
from torch import Tensor

import torchquat as tq
from scripts.benchmark.measure import race, with_peak_memory


class Row(NamedTuple):
    work: str
    beside: str
    ours: float
    theirs: float
    target: float  # the least speed-up; against a GEMM, the most GEMMs
    check: str
    megabytes: tuple[float, float]


def require(condition: Any, what: str) -> None:
    if not condition:
        raise SystemExit(f"wrong answer: {what}")


def error(found: Tensor, expected: Tensor) -> float:
    return float(torch.linalg.norm(found - expected) / torch.linalg.norm(expected))


def compare(
    work: str,
    beside: str,
    target: float,
    ours: Callable[[], Any],
    theirs: Callable[[], Any],
    check: Callable[[Any, Any], str],
    rounds: int = 3,
) -> Row:
    results, megabytes = zip(with_peak_memory(ours), with_peak_memory(theirs), strict=True)
    verdict = check(*results)
    del results
    return Row(work, beside, *race(ours, theirs, rounds), target, verdict, megabytes)


def randn(*shape: int) -> tq.QuaternionTensor:
    return tq.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def for_quatica(A: Tensor) -> Any:
    return quaternion.as_quat_array(A.numpy())


def gemm(n: int) -> Callable[[], Tensor]:
    x = torch.randn(n, n, dtype=torch.float64)
    return lambda: x @ x
