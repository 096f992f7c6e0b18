"""The paper's least-squares experiment: three sizes, five methods, κ = 1e6, noise 1e-8."""

import itertools
from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, linalg
from tqdm import tqdm

import torchquat as tq
from scripts.experiments.report import Report, parser, timed

METHODS = (None, "random", "norm", "maxvol", "rect_maxvol")
# For each method: the median κ, iterations and relative error of the solution.
PAPER = {
    (150, 10): [
        (1e6, 27, 5.0e-4),
        (4.108, 10, 5.3e-4),
        (4.803, 10, 5.2e-4),
        (4.972, 10, 5.4e-4),
        (2.616, 10, 5.0e-4),
    ],
    (300, 20): [
        (1e6, 115, 3.3e-2),
        (4.797, 19, 4.1e-3),
        (5.088, 19, 5.4e-3),
        (8.401, 23, 8.7e-4),
        (3.190, 17, 3.3e-3),
    ],
    (600, 40): [
        (1e6, 500, 0.186),
        (5.049, 26, 6.7e-3),
        (5.312, 26, 7.4e-3),
        (14.52, 38, 1.8e-2),
        (3.638, 23, 4.4e-3),
    ],
}
NOISE = 1e-8


def problem(m: int, n: int, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """A, x and b = A x + η with ‖η‖ = NOISE·‖A x‖."""

    def randn(*shape: int) -> Tensor:
        return tq.randn(*shape, generator=generator, dtype=torch.float64)

    values = torch.logspace(0, -6, n, dtype=torch.float64)
    A, x, noise = (
        (linalg.qr(randn(m, n)).Q * values) @ linalg.qr(randn(n, n)).Q.mH,
        randn(n),
        randn(m),
    )
    return A, x, A @ x + noise * (NOISE * linalg.norm(A @ x) / linalg.norm(noise))


def trial(
    A: Tensor, x: Tensor, b: Tensor, method: str | None, rtol: float, generator: torch.Generator
) -> list[float]:
    T, preparing = (
        timed(tq.preconditioner, A, method=method, generator=generator) if method else (None, 0.0)
    )
    result, solving = timed(tq.lsqr, A, b, preconditioner=T, rtol=rtol)
    condition = linalg.cond(A if T is None else A @ T.matrix)
    error = linalg.norm(result.solution - x) / linalg.norm(x)
    return [
        float(v)
        for v in (condition, result.iterations, error, result.residual, preparing + solving)
    ]


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--rtol", type=float, default=1e-8, help="LSQR's; the paper states none")
    arguments = flags.parse_args()
    trials, generator = 1 if arguments.quick else 100, torch.Generator().manual_seed(0)
    runs = defaultdict(list)
    for size, _ in tqdm(list(itertools.product(PAPER, range(trials))), disable=None):
        system = problem(*size, generator)
        for method in METHODS:
            runs[size, method].append(trial(*system, method, arguments.rtol, generator))
    medians = {key: np.median(values, 0) for key, values in runs.items()}
    rows = []
    for size, figures in PAPER.items():
        for method, paper in zip(METHODS, figures, strict=True):
            ours = medians[size, method]
            pairs = (f"{a:.4g} ({b:.4g})" for a, b in zip(ours, paper, strict=False))
            rows.append(["{}×{}".format(*size), method or "none", *pairs, *ours[3:]])
    report = Report(
        arguments.output,
        "preconditioning",
        f"{trials} synthetic trials a size, rtol {arguments.rtol:g}",
    )
    header = ["size", "method", "κ", "iterations", "solution error", "residual", "seconds"]
    report.table("Medians (the paper's)", header, rows)

    def plot(axes: Any, column: int, name: str) -> None:
        sizes = ["{}×{}".format(*size) for size in PAPER]
        for index, method in enumerate(METHODS):
            axes.semilogy(
                sizes,
                [medians[size, method][column] for size in PAPER],
                f"C{index}o-",
                label=method or "none",
            )
            axes.semilogy(
                sizes, [figures[index][column] for figures in PAPER.values()], f"C{index}x:"
            )
        axes.set(title=f"{name} (dotted: the paper)")

    names = ("κ(A T)", "iterations", "solution error")
    report.plots(*(lambda axes, pair=pair: plot(axes, *pair) for pair in enumerate(names)))


if __name__ == "__main__":
    main()
