"""The paper's image experiments: Φ against Newton–Schulz and Tensor-CUR, and a large image."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

import torchquat as tq
from scripts import data
from scripts.experiments.report import Report, parser, timed

# Seconds with Φ and with Newton–Schulz, iterations, relF and PSNR.
PAPER_SMALL = {
    5: (0.027, 0.036, 7.5, 0.296, 17.004),
    10: (0.075, 0.104, 14.2, 0.254, 18.527),
    25: (0.132, 0.177, 28.0, 0.204, 20.921),
    50: (0.344, 0.550, 37.8, 0.169, 23.127),
}
# Seconds, relF, rel2, MSE and PSNR.
PAPER_LARGE = {
    500: (235.136, 0.853, 0.394, 0.067, 11.751),
    1000: (550.998, 0.578, 0.293, 0.029, 15.363),
    1500: (1177.220, 0.252, 0.134, 0.006, 22.143),
}
SERIES = ("MaxVol, cross", "Tensor-CUR, cross", "MaxVol, projection", "Tensor-CUR, projection")


def beside(ours: float, paper: float) -> str:
    return f"{ours:.3g} ({paper:.3g})"


def cross_approximation(A: Tensor, picked: tq.GreedyMaxVolResult) -> Tensor:
    return A[:, picked.cols] @ torch.linalg.solve(picked.core, A[picked.rows])


def small_run(image: Tensor, rank: int) -> list[float]:
    A = tq.from_rgb(image)
    picked, phi_seconds = timed(tq.greedy_maxvol, A, rank)
    iterated, iterated_seconds = timed(tq.greedy_maxvol, A, rank, inverse="newton_schulz")
    same = torch.equal(picked.rows, iterated.rows) and torch.equal(picked.cols, iterated.cols)
    restored = [
        cross_approximation(A, picked),
        tq.tensor_cur(image, rank, core="cross").image,
        tq.cur(A, rank).reconstruct(),
        tq.tensor_cur(image, rank).image,
    ]
    scores = [tq.metrics.psnr(A, each, clamp=True) for each in restored]
    error = tq.metrics.relative_frobenius(A, restored[0])
    return [float(x) for x in (phi_seconds, iterated_seconds, picked.swaps, error, *scores, same)]


def large_run(image: Tensor, rank: int) -> list[float]:
    A = tq.from_rgb(image)
    picked, seconds = timed(tq.greedy_maxvol, A, rank)
    restored = cross_approximation(A, picked)
    # The whole SVD that metrics.relative_spectral takes would last minutes here.
    error, size = (tq.linalg.svd_lowrank(M, 1, power_iterations=8).S[0] for M in (A - restored, A))
    return [
        float(x)
        for x in (
            seconds,
            tq.metrics.relative_frobenius(A, restored),
            error / size,
            tq.metrics.mse(A, restored, clamp=True),
            tq.metrics.psnr(A, restored, clamp=True),
            tq.metrics.psnr(A, tq.tensor_cur(image, rank, core="cross").image, clamp=True),
        )
    ]


def main() -> None:
    flags = parser(__doc__)
    data.add_images_flag(flags)
    arguments = flags.parse_args()
    images = [image.double() for image in data.photographs(arguments.images)]
    shrink = 20 if arguments.quick else 1
    large = data.mosaic(images, 2000, 2000).double()[:, ::shrink, ::shrink]
    if arguments.quick:
        images = [images[0][:, ::4, ::4]]
    runs = defaultdict(list)
    for image in tqdm(images, disable=None):
        for rank in PAPER_SMALL:
            runs[rank].append(small_run(image, rank))
    small = {rank: np.mean(values, 0) for rank, values in runs.items()}
    report = Report(
        arguments.output, "images", f"{data.describe(arguments.images, images)}, float64"
    )
    report.table(
        "Greedy MaxVol with the cross core, means (the paper's, on its own images)",
        ["k", "Φ, s", "Newton–Schulz, s", "swaps", "relF", "PSNR", "same indices"],
        [
            [k, *map(beside, small[k], paper), f"{small[k][-1]:.0%}"]
            for k, paper in PAPER_SMALL.items()
        ],
    )
    report.table(
        "Mean PSNR against Tensor-CUR",
        ["k", *SERIES],
        [[k, *means[4:8]] for k, means in small.items()],
    )
    big = {rank: large_run(large, rank // shrink) for rank in tqdm(PAPER_LARGE, disable=None)}
    report.table(
        f"A {large.shape[1]}×{large.shape[2]} mosaic of them (the paper's, on one photograph)",
        ["k", "seconds", "relF", "rel2", "MSE", "PSNR", "Tensor-CUR's PSNR"],
        [
            [k // shrink, *map(beside, big[k], paper), big[k][-1]]
            for k, paper in PAPER_LARGE.items()
        ],
    )

    def plot_small(axes: Any) -> None:
        for column, name in enumerate(SERIES, 4):
            axes.plot(list(small), [means[column] for means in small.values()], ".-", label=name)
        axes.plot(
            list(small), [paper[-1] for paper in PAPER_SMALL.values()], "k--", label="the paper"
        )
        axes.set(title="photographs", xlabel="k", ylabel="PSNR, dB")

    def plot_large(axes: Any) -> None:
        ranks = [rank // shrink for rank in big]
        axes.plot(ranks, [run[-2:] for run in big.values()], ".-", label=SERIES[:2])
        axes.plot(ranks, [paper[-1] for paper in PAPER_LARGE.values()], "k--", label="the paper")
        axes.set(title="the large image", xlabel="k", ylabel="PSNR, dB")

    report.plots(plot_small, plot_large)


if __name__ == "__main__":
    main()
