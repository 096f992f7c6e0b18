"""The selectors beside QuatIca, tntorch and a GEMM."""

import statistics
from collections.abc import Iterator
from typing import Any

import torch
from quatica.solver import maxvol_submatrix_quat
from tntorch.maxvol import py_rect_maxvol
from torch import Tensor

import torchquat as tq
from scripts.benchmark.rows import Row, compare, error, for_quatica, gemm, randn, require
from scripts.data import mosaic


def check_dominance(A: Tensor, picked: tq.GreedyMaxVolResult) -> str:
    inverse = torch.linalg.inv(picked.core)
    largest = max(abs(A[:, picked.cols] @ inverse).max(), abs(inverse @ A[picked.rows]).max())
    require(largest <= 1.05 + 1e-9, "the core isn't dominant")
    return f"largest coefficient {largest:.3f}"


def cross_psnr(A: Tensor, rows: Any, cols: Any) -> float:
    restored = A[:, cols] @ torch.linalg.solve(A[rows][:, cols], A[rows])
    return float(tq.metrics.psnr(A, restored, clamp=True))


def _greedy_on(image: Tensor, scores: list[tuple[float, float]]) -> Row:
    A = tq.from_rgb(image).double()

    def theirs() -> Any:
        return maxvol_submatrix_quat(for_quatica(A), 50, tol=0.05, track_history=False)

    def check(ours: Any, theirs: Any) -> str:
        scores.append((cross_psnr(A, ours.rows, ours.cols), cross_psnr(A, *theirs[:2])))
        return check_dominance(A, ours)

    return compare(
        "greedy_maxvol, photographs, k = 50",
        "QuatIca",
        200,
        lambda: tq.greedy_maxvol(A, 50),
        theirs,
        check,
        1,
    )


def greedy(images: list[Tensor]) -> Iterator[Row]:
    scores: list[tuple[float, float]] = []
    rows = [_greedy_on(image, scores) for image in images]
    psnr, their_psnr = map(statistics.mean, zip(*scores, strict=True))
    yield rows[0]._replace(
        ours=statistics.mean(row.ours for row in rows),
        theirs=statistics.mean(row.theirs for row in rows),
        check=f"dominant; PSNR {psnr:.2f} dB, theirs {their_psnr:.2f}",
    )


def large(images: list[Tensor]) -> Iterator[Row]:
    A = tq.from_rgb(mosaic(images, 2000, 2000)).double()
    work = "greedy_maxvol, 2000×2000, k = 500"
    yield compare(
        work,
        "GEMM",
        16,
        lambda: tq.greedy_maxvol(A, 500),
        gemm(2000),
        lambda ours, _: check_dominance(A, ours),
    )


def _rect(m: int, k: int, target: float) -> Row:
    A = randn(m, k)
    z = torch.view_as_complex(A.components[..., :2].contiguous()).numpy()

    def check(ours: tq.RectMaxVolResult, theirs: Any) -> str:
        expected = A @ torch.linalg.pinv(A[ours.rows])
        longest = torch.linalg.vector_norm(expected, dim=1).max()
        require(
            longest <= 1 + 1e-9 and error(ours.coefficients, expected) < 1e-12, "a row is too long"
        )
        return f"{int(ours.count)} rows, theirs {len(theirs[0])}"

    return compare(
        f"rect_maxvol, {m:,}×{k}",
        "tntorch, complex",
        target,
        lambda: tq.rect_maxvol(A),
        lambda: py_rect_maxvol(z, tol=1.0),
        check,
    )


def rect(images: list[Tensor]) -> Iterator[Row]:
    yield _rect(200, 10, 2)
    yield _rect(100_000, 32, 6)
    yield _rect(1_000_000, 16, 6)
