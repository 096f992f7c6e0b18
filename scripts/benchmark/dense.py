"""Products and factorizations."""

from collections.abc import Iterator
from typing import Any

import torch
from quatica.decomp.qsvd import classical_qsvd_full, qr_qua
from quatica.utils import quat_matmat
from torch import Tensor

import torchquat as tq
from scripts.benchmark.rows import Row, compare, error, for_quatica, gemm, randn, require

FACTOR_TARGETS = {8: 1, 32: 3, 128: 3, 512: 6}


def _product(n: int, beside: str) -> Row:
    A, B = randn(2, n, n)
    a, b = for_quatica(A), for_quatica(B)

    def check(ours: Tensor, _: Any) -> str:
        distance = error(ours, tq.from_numpy(quat_matmat(a, b)))
        require(distance < 1e-14, "the products differ")
        return f"error {distance:.0e}"

    theirs, target = (gemm(n), 10) if beside == "GEMM" else (lambda: quat_matmat(a, b), 1)
    return compare(f"matmul, n = {n}", beside, target, lambda: A @ B, theirs, check, 5)


def matmul(images: list[Tensor]) -> Iterator[Row]:
    yield _product(1024, "GEMM")
    for n in (8, 32, 64, 128, 192, 256, 512, 1024, 2048):
        yield _product(n, "QuatIca")


def _check_factors(A: Tensor, product: Tensor, *unitary: Tensor) -> str:
    worst = max(
        error(product, A), *(error(Q.mH @ Q, tq.eye(len(A), dtype=A.dtype)) for Q in unitary)
    )
    require(worst < 1e-13, "the factors are off")
    return f"error {worst:.0e}"


def _qr(n: int, target: float) -> Row:
    A = randn(n, n)
    a = for_quatica(A)
    return compare(
        f"qr, n = {n}",
        "QuatIca",
        target,
        lambda: torch.linalg.qr(A),
        lambda: qr_qua(a),
        lambda f, _: _check_factors(A, f.Q @ f.R, f.Q),
    )


def qr(images: list[Tensor]) -> Iterator[Row]:
    return (_qr(n, target) for n, target in FACTOR_TARGETS.items())


def _svd(n: int, target: float) -> Row:
    A = randn(n, n)
    a = for_quatica(A)
    return compare(
        f"svd, n = {n}",
        "QuatIca",
        target,
        lambda: torch.linalg.svd(A),
        lambda: classical_qsvd_full(a),
        lambda f, _: _check_factors(A, (f.U * f.S) @ f.Vh, f.U, f.Vh),
    )


def svd(images: list[Tensor]) -> Iterator[Row]:
    return (_svd(n, target) for n, target in FACTOR_TARGETS.items())


def _schur(n: int) -> Row:
    A = randn(n, n)
    phi = tq.to_complex(A)
    return compare(
        f"schur, n = {n}",
        "eig of Φ",
        1,
        lambda: tq.linalg.schur(A),
        lambda: torch.linalg.eig(phi),
        lambda f, _: _check_factors(A, f.Z @ f.T.triu() @ f.Z.mH, f.Z),
    )


def schur(images: list[Tensor]) -> Iterator[Row]:
    return map(_schur, (8, 64, 256))
