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
    return (torch.linalg.norm(found - expected) / torch.linalg.norm(expected)).item()


class Entrant(NamedTuple):
    work: str
    target: float
    call: Callable[[], Any]
    check: Callable[[Any, Any], str]


def compare_all(
    entrants: list[Entrant], beside: str, theirs: Callable[[], Any], rounds: int = 3
) -> list[Row]:
    """In one race, so that all speed-ups refer to the same time of the rival."""
    expected, their_peak = with_peak_memory(theirs)
    notes = []
    for entrant in entrants:
        result, peak = with_peak_memory(entrant.call)
        notes.append((entrant.check(result, expected), (peak, their_peak)))
        del result
    del expected
    times = race([entrant.call for entrant in entrants], theirs, rounds)
    rows = zip(entrants, times, notes, strict=True)
    return [Row(each.work, beside, *pair, each.target, *note) for each, pair, note in rows]


def compare(
    work: str,
    beside: str,
    target: float,
    ours: Callable[[], Any],
    theirs: Callable[[], Any],
    check: Callable[[Any, Any], str],
    rounds: int = 3,
) -> Row:
    return compare_all([Entrant(work, target, ours, check)], beside, theirs, rounds)[0]


def both_passes(
    function: Callable[..., Tensor], operands: list[Tensor], *, by_formula: bool = False
) -> Callable[[], list[Tensor]]:
    """A call that gives the result and the operands' gradients, for a fixed random weight."""
    leaves = [operand.detach().requires_grad_() for operand in operands]
    result = function(*operands)
    weight = torch.empty_like(result)
    parts = (
        torch.view_as_real(weight) if type(weight) is not Tensor or weight.is_complex() else weight
    )
    parts.copy_(torch.randn(parts.shape, generator=torch.Generator().manual_seed(1)))

    def step() -> list[Tensor]:
        output = function(*leaves)
        return [output, *torch.autograd.grad(output, leaves, weight, create_graph=by_formula)]

    return step


def randn(*shape: int) -> tq.QuaternionTensor:
    return tq.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def for_quatica(A: Tensor) -> Any:
    return quaternion.as_quat_array(A.numpy())


def gemm(n: int) -> Callable[[], Tensor]:
    x = torch.randn(n, n, dtype=torch.float64)
    return lambda: x @ x
