"""Every method and core against rank, and CUR against other ways to spend bytes."""

import io
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from tqdm import tqdm

import torchquat as tq
from scripts import data
from scripts.experiments.report import Report, parser, timed
from torchquat._kernels.skeleton.cores import skeleton
from torchquat._selection.registry import METHODS

CORES = ("projection", "cross")
BOUND = ("truncated QSVD", "bound")


def psnr(image: Tensor, restored: Tensor) -> float:
    return float(tq.metrics.psnr(image, restored, clamp=True))


def restore(A: Tensor, picked: tq.Selection, core: str) -> Tensor:
    """What ``cur`` does after selecting, so that both cores can share one slow selection."""
    parts = skeleton(A.components[None], picked.rows[None], picked.cols[None], core)
    return tq.QuaternionTensor(parts.product()[0])


def packed_size(*tensors: Tensor) -> int:
    file = io.BytesIO()
    np.savez_compressed(file, *(tensor.numpy() for tensor in tensors))
    return file.tell()


def stored_cur(image: Tensor, rank: int, method: str) -> tuple[int, float]:
    compressed = tq.compress(image, rank, method=method)
    with tempfile.TemporaryDirectory() as folder:
        tq.io.write_compressed(Path(folder, "image.npz"), compressed)
        return Path(folder, "image.npz").stat().st_size, psnr(image, tq.decompress(compressed))


def stored_real_cur(image: Tensor, rank: int) -> tuple[int, float]:
    """MaxVol and the projection core on each channel alone: 8-bit C and R, float32 U."""
    result = tq.cur(tq.zeros(image.shape, dtype=torch.float64) + image, rank)
    C, U, R = result.C.real, result.U.real.float(), result.R.real
    return packed_size((C * 255).round().byte(), U, (R * 255).round().byte()), psnr(
        image, C @ U.double() @ R
    )


def stored_svd(image: Tensor, svd: Any, rank: int) -> tuple[int, float]:
    """Both factors in float16."""
    left, right = (svd.U[:, :rank] * svd.S[:rank]).half(), svd.Vh[:rank].half()
    return packed_size(left, right), psnr(image, left.float() @ right.float())


def stored_jpeg(image: Tensor, quality: int) -> tuple[int, float]:
    file = io.BytesIO()
    Image.fromarray((image * 255).round().byte().permute(1, 2, 0).numpy()).save(
        file, "JPEG", quality=quality
    )
    return file.tell(), psnr(image, tq.from_rgb(Image.open(file)))


def measurements(
    image: Tensor, ranks: list[int]
) -> Iterator[tuple[tuple[Any, ...], tuple[float, float]]]:
    """(method, core, rank) with PSNR and seconds; (format, setting) with bytes and PSNR."""
    A = tq.from_rgb(image)
    svd, svd_seconds = timed(torch.linalg.svd, A, full_matrices=False)
    for rank in ranks:
        yield (
            (*BOUND, rank),
            (psnr(A, (svd.U[:, :rank] * svd.S[:rank]) @ svd.Vh[:rank]), svd_seconds),
        )
        for method in METHODS:
            picked, selecting = timed(tq.select, A, rank, method=method)
            for core in CORES:
                restored, fitting = timed(restore, A, picked, core)
                yield (method, core, rank), (psnr(A, restored), selecting + fitting)
        for method in ("gram", "maxvol"):
            yield (f"quaternion CUR, {method}", rank), stored_cur(image, rank, method)
        yield ("real CUR of each channel", rank), stored_real_cur(image, rank)
        yield ("QSVD in float16", rank), stored_svd(image, svd, rank)
    for quality in (5, 10, 25, 50, 75):
        yield ("JPEG", quality), stored_jpeg(image, quality)


def main() -> None:
    flags = parser(__doc__)
    data.add_images_flag(flags)
    arguments = flags.parse_args()
    images, ranks = data.photographs(arguments.images), [5, 10, 25, 50, 100]
    if arguments.quick:
        images, ranks = [images[0][:, ::8, ::8]], ranks[:2]
    samples = defaultdict(list)
    for image in tqdm(images, disable=None):
        for key, values in measurements(image, ranks):
            samples[key].append(values)
    means = {key: np.mean(values, 0) for key, values in samples.items()}
    stored = {key: values for key, values in means.items() if len(key) == 2}
    formats = dict.fromkeys(name for name, _ in stored)

    def ranked(core: str) -> list[tuple[str, str]]:
        return sorted(((m, core) for m in METHODS), key=lambda pair: -means[*pair, ranks[-1]][0])

    report = Report(
        arguments.output, "selectors", f"{data.describe(arguments.images, images)}, float32"
    )
    report.table(
        "Mean PSNR in dB (seconds)",
        ["method", "core", *(f"k = {rank}" for rank in ranks)],
        [
            [*pair, *("{:.2f} ({:.2f})".format(*means[*pair, k]) for k in ranks)]
            for pair in (BOUND, *ranked("projection"), *ranked("cross"))
        ],
    )
    report.table(
        "Mean kB and PSNR in dB, by rank or by JPEG's quality",
        ["format", *[""] * 5],
        [
            [
                name,
                *[
                    *(
                        f"{s}: {b / 1e3:.0f} kB, {p:.1f}"
                        for (n, s), (b, p) in stored.items()
                        if n == name
                    ),
                    *[""] * 5,
                ][:5],
            ]
            for name in formats
        ],
    )

    def against_rank(axes: Any, core: str) -> None:
        axes.plot(ranks, [means[*BOUND, k][0] for k in ranks], "k--", label=BOUND[0])
        for number, method in enumerate(METHODS):
            style = ".-" if number < 10 else "x:"  # there are only ten colours
            axes.plot(ranks, [means[method, core, k][0] for k in ranks], style, label=method)
        axes.set(title=f"{core} core", xlabel="rank", ylabel="PSNR, dB")

    def against_bytes(axes: Any) -> None:
        for name in formats:
            sizes, scores = np.array([v for (n, _), v in stored.items() if n == name]).T
            axes.semilogx(sizes / 1e3, scores, ".-", label=name)
        axes.set(title="what the bytes buy", xlabel="stored kB", ylabel="PSNR, dB")

    report.plots(
        *(lambda axes, core=core: against_rank(axes, core) for core in CORES), against_bytes
    )


if __name__ == "__main__":
    main()
