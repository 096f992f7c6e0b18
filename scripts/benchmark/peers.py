"""Us beside the peers. Each case checks our answer, and raises if it is wrong."""

import statistics
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import quaternion
import torch
from quatica.decomp.qsvd import classical_qsvd_full, qr_qua
from quatica.solver import maxvol_submatrix_quat
from quatica.utils import quat_matmat
from tntorch.maxvol import py_rect_maxvol
from torch import Tensor

import torchquat as tq
from scripts.benchmark.measure import race, with_peak_memory
from scripts.data import crops, mosaic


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
        60,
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
        24,
        lambda: tq.greedy_maxvol(A, 500),
        gemm(2000),
        lambda ours, _: check_dominance(A, ours),
    )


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
    for n in (32, 48, 64, 96, 128, 192, 256, 384, 512, 1024, 2048):
        yield _product(n, "QuatIca")


def _check_factors(A: Tensor, product: Tensor, *unitary: Tensor) -> str:
    worst = max(
        error(product, A), *(error(Q.mH @ Q, tq.eye(len(A), dtype=A.dtype)) for Q in unitary)
    )
    require(worst < 1e-13, "the factors are off")
    return f"error {worst:.0e}"


def qr(images: list[Tensor]) -> Iterator[Row]:
    A = randn(512, 512)
    yield compare(
        "qr, n = 512",
        "QuatIca",
        4,
        lambda: torch.linalg.qr(A),
        lambda: qr_qua(for_quatica(A)),
        lambda f, _: _check_factors(A, f.Q @ f.R, f.Q),
    )


def svd(images: list[Tensor]) -> Iterator[Row]:
    A = randn(512, 512)
    yield compare(
        "svd, n = 512",
        "QuatIca",
        3,
        lambda: torch.linalg.svd(A),
        lambda: classical_qsvd_full(for_quatica(A)),
        lambda f, _: _check_factors(A, (f.U * f.S) @ f.Vh, f.U, f.Vh),
    )


def _layer(batch: Tensor, rank: int, target: float, swaps: int | None = None) -> Row:
    module, phi = tq.nn.CUR(rank, swaps=swaps), tq.to_complex(tq.from_rgb(batch))
    weights = torch.randn(batch.shape, generator=torch.Generator().manual_seed(0))

    def step(images: Tensor = batch, indices: Any = None) -> tuple[Tensor, Tensor]:
        images = images.detach().requires_grad_()
        output = module(images, indices)
        return output.detach(), torch.autograd.grad(output, images, weights.to(output))[0]

    def check(ours: tuple[Tensor, Tensor], _: Any) -> str:
        output, gradient = map(error, ours, step(batch.double(), module.select(batch)))
        require(output < 1e-4 and gradient < 1e-2, "float32 is far from float64")
        outputs = ours[0], tq.nn.CUR(rank, core="cross", swaps=swaps)(batch)
        psnr, cross = (tq.metrics.psnr(batch, x, clamp=True).mean() for x in outputs)
        return f"gradient error {gradient:.0e}; PSNR {psnr:.2f} dB, cross core {cross:.2f}"

    work = f"layer, both passes, {'×'.join(map(str, batch.shape))}, rank {rank}"
    return compare(
        work,
        "SVD of Φ, forward",
        target,
        step,
        lambda: torch.linalg.svd(phi, full_matrices=False),
        check,
        5,
    )


def layer(images: list[Tensor]) -> Iterator[Row]:
    for batch, rank, target in ((crops(images, 32, 64), 16, 2), (crops(images, 16, 224), 32, 6)):
        yield _layer(batch, rank, target)
        yield _layer(batch, rank, target, swaps=0)._replace(work="the same, swaps=0")


def rect(images: list[Tensor]) -> Iterator[Row]:
    A = randn(100_000, 32)
    z = torch.view_as_complex(A.components[..., :2].contiguous()).numpy()

    def check(ours: tq.RectMaxVolResult, theirs: Any) -> str:
        expected = A @ torch.linalg.pinv(A[ours.rows])
        longest = torch.linalg.vector_norm(expected, dim=1).max()
        require(
            longest <= 1 + 1e-9 and error(ours.coefficients, expected) < 1e-12, "a row is too long"
        )
        return f"{int(ours.count)} rows, theirs {len(theirs[0])}"

    yield compare(
        "rect_maxvol, 100,000×32",
        "tntorch, complex",
        2,
        lambda: tq.rect_maxvol(A),
        lambda: py_rect_maxvol(z, tol=1.0),
        check,
    )


CASES = {case.__name__: case for case in (greedy, large, matmul, qr, svd, layer, rect)}
