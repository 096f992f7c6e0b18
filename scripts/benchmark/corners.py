"""Small calls, and a sweep over the table of functions for slow ones, beside complex tensors."""

import timeit
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

import torchquat as tq
from scripts.benchmark.rows import Row, compare, require
from torchquat._tensor.dispatch import NAMES

HEADER = ("size", "function", "ours, ms", "complex, ms", "ratio for as many bytes")

SMALL_CALLS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "+": lambda a, b: a + b,
    "*": lambda a, b: a * b,
    "@": lambda a, b: a @ b,
    "[0]": lambda a, b: a[0],
    "[1:, :3]": lambda a, b: a[1:, :3],
    "flatten": lambda a, b: a.flatten(),
    "transpose": lambda a, b: a.transpose(0, 1),
    "sum": lambda a, b: a.sum(),
    "mean(-1)": lambda a, b: a.mean(-1),
}


def small_calls(images: list[Tensor]) -> Iterator[Row]:
    z = [torch.randn(8, 8, dtype=torch.complex64, requires_grad=True) for _ in range(2)]
    q = [tq.as_quaternion(each.detach()).requires_grad_() for each in z]

    def check(found: Tensor, expected: Tensor) -> str:
        require(torch.allclose(found, expected, atol=1e-5), "a small call differs")
        return "equal"

    for name, call in SMALL_CALLS.items():
        ours, theirs = (lambda call=call, each=each: call(*each) for each in (q, z))
        yield compare(f"{name}, 8×8, tracked", "complex", 0.125, ours, theirs, check, rounds=1)


def _forms(a: Tensor, b: Tensor) -> Iterator[tuple[Any, ...]]:
    """Lists of arguments, of which a function gets the first that it takes."""
    n = len(a)
    order, mask = torch.randperm(n), torch.rand(a.shape) < 0.5
    places, images = order[:, None].expand(a.shape), a.view(1, 4, n // 2, n // 2)
    yield from ((a,), (a, b), (a, b, b), (a[0], b[0]), (a, b[0]), ([a, b],), (a[None], b[None]))
    yield from ((a, 1), (a, 0, 1), (a, (1, 0)), (a, (-1,)), (a, 0, 0, 1), (a, mask), (a, mask, 1))
    yield from ((mask, a, b), (a, 0, order), (a, 0, places), (a, 0, order, b), (a, 0, places, b))
    yield from ((a, places), (order, a), (images, 2), (images, b[:12, :12].reshape(4, 4, 3, 3)))
    yield from ((a, (1, 1)), ("ij,jk", a, b))


def _step(name: str, arguments: tuple[Any, ...], leaves: list[Tensor]) -> Callable[[], Any]:
    function: Any = F if name.startswith("nn.functional.") else torch
    for part in name.removeprefix("nn.functional.").split("."):
        function = getattr(function, part, None) or getattr(Tensor, part)

    def step() -> Any:
        result = function(*arguments)
        output = result if isinstance(result, Tensor) else result[0]
        # The graph of the arguments serves every call.
        return torch.autograd.grad(output, leaves, output.detach(), True, allow_unused=True)

    return step


def _seconds(step: Callable[[], Any]) -> float:
    first = timeit.timeit(step, number=1)
    return min(timeit.repeat(step, number=1, repeat=min(int(0.1 / first) + 1, 20)))


def _sweep(n: int) -> Iterator[tuple[str, float, float]]:
    """The complex tensors have as many entries, and so half the bytes."""
    z = [torch.randn(n, n, dtype=torch.complex64, requires_grad=True) for _ in range(2)]
    q = [tq.randn(n, n, requires_grad=True) for _ in range(2)]
    forms = list(zip(_forms(*q), _forms(*z), strict=True))
    for name in sorted(NAMES):
        if name.endswith("_") or name.startswith(("_", "autograd", "backward", *_TOO_LARGE)):
            continue
        for ours, theirs in forms:
            try:
                steps = _step(name, ours, list(q)), _step(name, theirs, z)
                for step in reversed(steps):
                    step()
            except Exception:  # it takes other arguments, or has no gradient
                continue
            yield name, _seconds(steps[0]), _seconds(steps[1])
            break


# Their results would have n⁴ or n³ entries.
_TOO_LARGE = ("kron", "diagflat", "diag_embed", "combinations", "cartesian_prod")


def corners(images: list[Tensor], worst: int = 10) -> list[tuple[object, ...]]:
    rows: list[tuple[object, ...]] = []
    for n in (16, 512):
        with warnings.catch_warnings(action="ignore"):  # about the arguments that are tried
            found = sorted(_sweep(n), key=lambda row: row[2] / row[1])
        for name, ours, theirs in found[:worst]:
            size = f"{n}×{n}, of {len(found)} functions"
            rows.append((size, name, ours * 1e3, theirs * 1e3, f"{2 * theirs / ours:.2g}×"))
    return rows
