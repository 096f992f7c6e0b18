"""The layer's PSNR against the time of both passes, for every method and for svd_lowrank."""

import functools
import statistics
from collections.abc import Callable
from typing import Any

from matplotlib.ticker import LogLocator
from torch import Tensor

import torchquat as tq
from scripts import data
from scripts.benchmark.layer_steps import both_passes, lowrank
from scripts.experiments.report import Report, parser, timed
from torchquat._selection.registry import METHODS

RIVAL = "torch.svd_lowrank"
Points = dict[str, tuple[float, float]]  # milliseconds and PSNR


def measure(batch: Tensor, rank: int, rounds: int) -> Points:
    layers: dict[str, Callable[[Tensor], Tensor]] = {
        method: tq.nn.CUR(rank, method=method) for method in METHODS if method != "rect_maxvol"
    }
    layers[RIVAL] = functools.partial(lowrank, rank=rank)
    steps = {name: both_passes(layer, batch) for name, layer in layers.items()}
    # They take turns, so that a busy spell of the machine hits all. Each turn warms up first.
    times = [
        [[timed(step)[1] for _ in range(2)][1] for step in steps.values()] for _ in range(rounds)
    ]
    return {
        name: (
            1e3 * statistics.median(own),
            float(tq.metrics.psnr(batch, step()[0], clamp=True).mean()),
        )
        for (name, step), own in zip(steps.items(), zip(*times, strict=True), strict=True)
    }


def paint(title: str, points: Points, axes: Any) -> None:
    for (name, point), marker in zip(points.items(), "osD^v<>PXph*d8H", strict=False):
        axes.semilogx(*point, marker, label=name, color="black" if name == RIVAL else None)
        if name in ("gram", "grid", "maxvol", "residual", RIVAL):
            offset = (2, -12) if name == RIVAL else (6, -3)
            axes.annotate(name, point, xytext=offset, textcoords="offset points", fontsize=8)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.set(title=title, xlabel="both passes, ms", ylabel="PSNR, dB")


def main() -> None:
    flags = parser(__doc__)
    data.add_images_flag(flags)
    arguments = flags.parse_args()
    images = data.photographs(arguments.images)
    cases = [(2, 16, 4)] if arguments.quick else [(32, 64, 16), (16, 224, 32)]
    report = Report(
        arguments.output, "layer", f"{data.describe(arguments.images, images)}, float32"
    )
    painters = []
    for count, side, rank in cases:
        title = f"{count}×3×{side}×{side}, rank {rank}"
        points = measure(data.crops(images, count, side), rank, 1 if arguments.quick else 15)
        rows = [(name, ms, f"{psnr:.2f}") for name, (ms, psnr) in points.items()]
        report.table(title, ["method", "both passes, ms", "PSNR, dB"], rows)
        painters.append(functools.partial(paint, title, points))
    report.plots(*painters)


if __name__ == "__main__":
    main()
