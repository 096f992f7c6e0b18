"""Entrywise functions: beside numpy-quaternion, and both passes beside complex tensors."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchquat as tq
from scripts.benchmark.rows import Row, both_passes, compare, error, for_quatica, randn, require


def _entrywise(name: str, ours: Callable[..., Any], theirs: Callable[..., Any], count: int) -> Row:
    operands = list(randn(count, 1_000_000))
    arrays = [for_quatica(q) for q in operands]

    def check(found: Tensor, expected: Any) -> str:
        convert = tq.from_numpy if isinstance(found, tq.QuaternionTensor) else torch.from_numpy
        distance = error(found, convert(expected))
        require(distance < 1e-15, f"{name} differs")
        return f"error {distance:.0e}"

    calls = lambda: ours(*operands), lambda: theirs(*arrays)
    return compare(f"{name}, a million", "numpy-quaternion", 1.5, *calls, check)


def entrywise(images: list[Tensor]) -> Iterator[Row]:
    yield _entrywise("*", operator.mul, operator.mul, 2)
    yield _entrywise("/", operator.truediv, operator.truediv, 2)
    yield _entrywise("abs", torch.abs, np.abs, 1)
    yield _entrywise("exp", torch.exp, np.exp, 1)


def _with_gradient(name: str, function: Callable[..., Tensor], count: int, target: float) -> Row:
    operands = list(randn(count, 500_000).float())
    pairs = [torch.view_as_complex(q.components.view(-1, 2)) for q in operands]

    def check(found: list[Tensor], _: Any) -> str:
        """Against the formula that forward mode and second derivatives use, in float64."""
        exact = both_passes(function, [q.double() for q in operands], by_formula=True)()
        errors = [(abs(a - b) / abs(b)).median().item() for a, b in zip(found, exact, strict=True)]
        require(max(errors) < 1e-6 and max(map(error, found, exact)) < 1e-2, f"{name} differs")
        return f"median error {max(errors):.0e}"

    calls = both_passes(function, operands), both_passes(function, pairs)
    return compare(f"{name}, both passes", "complex", target, *calls, check, rounds=1)


def entrywise_gradients(images: list[Tensor]) -> Iterator[Row]:
    yield _with_gradient("*", operator.mul, 2, 0.8)
    yield _with_gradient("/", operator.truediv, 2, 1)
    yield _with_gradient("** 1.7", lambda q: q**1.7, 1, 2)
    yield _with_gradient("** a real tensor", lambda q, p: q ** (p.real / 2), 2, 2)
    yield _with_gradient("** a quaternion tensor", lambda q, p: q ** (p / 4), 2, 0.7)
    for target, names in (
        (1, "abs sgn"),
        (2, "exp log sqrt"),
        (0.7, "rsqrt reciprocal exp2 expm1 log2 log10 log1p sigmoid sinc"),
        (0.7, "sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh"),
    ):
        for name in names.split():
            yield _with_gradient(name, getattr(torch, name), 1, target)
