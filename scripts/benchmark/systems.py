"""The inverse and its kin, beside torch's own function on Φ."""

from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor, linalg

import torchquat as tq
from scripts.benchmark.rows import Row, both_passes, compare, error, randn, require

SIZES = {(4096, 4): 3, (512, 16): 2, (1, 512): 1.5}


def _embedded(function: Callable[..., Tensor], operands: tuple[Tensor, ...]) -> list[Tensor]:
    embedded = [tq.to_complex(each) for each in operands]  # type: ignore[arg-type]
    if function is linalg.solve:  # half of the columns determine the solution
        embedded[1] = embedded[1][..., : operands[1].shape[-1]].contiguous()
    return embedded


def _beside_phi(function: Callable[..., Tensor], target: float, *operands: Tensor) -> Row:
    embedded = _embedded(function, operands)

    def check(found: Any, _: Any) -> str:
        exact = function(*(tq.to_complex(each.double()) for each in operands))  # type: ignore[arg-type]
        if function is linalg.cholesky:  # the factor of Φ isn't Φ of the factor
            found, exact = found @ found.mH, exact @ exact.mH
        is_matrix = isinstance(found, tq.QuaternionTensor)
        distance = error(found, tq.from_complex(exact) if is_matrix else exact[..., ::2])
        require(distance < 1e-6 * operands[0].shape[-1], f"{function.__name__} differs")
        return f"error {distance:.0e}"

    count, n, _ = operands[0].shape
    work = f"{function.__name__.removeprefix('linalg_')}, {count} of {n}×{n}"
    calls = lambda: function(*operands), lambda: function(*embedded)
    return compare(work, "torch on Φ", target, *calls, check, rounds=1)


def _with_gradient(function: Callable[..., Tensor], *operands: Tensor) -> Row:
    def check(found: list[Tensor], _: Any) -> str:
        exact = both_passes(function, [each.double() for each in operands])()
        distance = max(map(error, found, exact))
        require(distance < 1e-3, f"the gradient of {function.__name__} differs")
        return f"error {distance:.0e}"

    count, n, _ = operands[0].shape
    work = f"{function.__name__.removeprefix('linalg_')}, both passes, {count} of {n}×{n}"
    calls = (
        both_passes(function, list(operands)),
        both_passes(function, _embedded(function, operands)),
    )
    return compare(work, "torch on Φ", 1, *calls, check, rounds=1)


def systems(images: list[Tensor]) -> Iterator[Row]:
    for (count, n), target in SIZES.items():
        A, B = randn(2, count, n, n).float()
        positive = A @ A.mH + n * tq.eye(n)
        for function, goal, *operands in (
            (linalg.inv, target, A),
            (linalg.solve, target, A, B),
            (linalg.cholesky, target, positive),
            (linalg.svdvals, target, A),
            (linalg.eigvalsh, target, positive),
            (linalg.matrix_exp, 1.5, A / n**0.5),
        ):
            yield _beside_phi(function, goal, *operands)
            yield _with_gradient(function, *operands)
