"""CUR as storage, beside downscaling and JPEG at no more bytes: where it loses and wins."""

import bisect
import functools
import io
import math
from typing import Any

import numpy as np
import timm
import torch
import torch.nn.functional as F
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

import torchquat as tq
from scripts import data
from scripts.experiments.report import Report, parser

MODEL, METHOD = "resnet18.a1_in1k", "residual"
SHARE = 7  # the images of the second table get a seventh of their bytes
WAYS = ("CUR", "downscaled", "JPEG")


def as_floats(images: Tensor) -> Tensor:
    return images if images.is_floating_point() else images / 255


def as_bytes(images: Tensor) -> Tensor:
    return (as_floats(images).clamp(0, 1) * 255).round().byte()


def downscaled(images: Tensor, budget: int) -> Tensor:
    """Stored in the images' own dtype, and enlarged again."""
    size, factor = images.shape[2:], math.sqrt(budget / images[0].nbytes)
    smaller = [int(factor * side) for side in size]
    small = F.interpolate(as_floats(images), smaller, mode="bicubic", antialias=True)
    small = small if images.is_floating_point() else as_floats(as_bytes(small))
    # With antialias torch takes Keys's cubic, which is an order more accurate on smooth fields.
    return F.interpolate(small, size, mode="bicubic", antialias=True).clamp(0, 1)


def encoded(image: Tensor, **options: Any) -> bytes:
    file = io.BytesIO()
    Image.fromarray(as_bytes(image).movedim(0, 2).numpy()).save(file, **options)
    return file.getvalue()


def jpeg(image: Tensor, budget: int) -> Tensor:
    """At the highest quality that fits, with or without subsampled colour, whichever is better."""

    def best(subsampling: str) -> Tensor:
        def file(quality: int) -> bytes:
            return encoded(image, format="JPEG", quality=quality, subsampling=subsampling)

        quality = max(1, bisect.bisect(range(1, 101), budget, key=lambda q: len(file(q))))
        return torch.tensor(np.array(Image.open(io.BytesIO(file(quality))))).movedim(2, 0) / 255

    return min(map(best, ("4:2:0", "4:4:4")), key=lambda x: F.mse_loss(x, as_floats(image)))


def restored(images: Tensor, compressed: tq.io.CompressedImage) -> list[Tensor]:
    """The images after each of the ``WAYS``."""
    budget = compressed.nbytes // len(images)
    jpegs = torch.stack([jpeg(image, budget) for image in images])
    return [tq.decompress(compressed), downscaled(images, budget), jpegs]


def psnr(images: Tensor, found: Tensor) -> float:
    """Of all the images together, since a flat one comes back exactly."""
    error = F.mse_loss(found.double(), as_floats(images).double()).item()
    return -10 * math.log10(error) if error else math.inf


@torch.no_grad()
def labels(model: Any, images: Tensor) -> Tensor:
    mean, std = (torch.tensor(model.pretrained_cfg[key]).view(3, 1, 1) for key in ("mean", "std"))
    return torch.cat([model((part - mean) / std).argmax(1) for part in images.split(8)])


def chart(kind: str, side: int, has_text: bool = True) -> Tensor:
    """uint8, with axes and a grid."""
    figure = Figure((5.12, 5.12), dpi=side / 5.12)
    axes, values = figure.subplots(), np.random.default_rng(0).uniform(1, 9, (3, 8))
    for at, series in enumerate(values):
        if kind == "bar":
            axes.bar(np.arange(8) + at / 4, series, 0.25)
        else:
            axes.plot(series)
    if has_text:
        axes.set(title="Sales by month", xlabel="month", ylabel="units")
    axes.tick_params(labelbottom=has_text, labelleft=has_text)
    axes.grid()
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return torch.tensor(np.array(canvas.buffer_rgba())[..., :3]).movedim(2, 0)


def normalized(field: Tensor) -> Tensor:
    return ((field - field.min()) / (field.max() - field.min())).float()


def magnetic_field(side: int) -> Tensor:
    """Of twelve dipoles that lie 0.05 to 0.15 below the unit square."""
    draw = {"generator": torch.Generator().manual_seed(0), "dtype": torch.float64}
    line = torch.linspace(0, 1, side, dtype=torch.float64)
    points = F.pad(torch.cartesian_prod(line, line), (0, 1))
    places, moments = torch.rand(12, 1, 3, **draw), torch.randn(12, 1, 3, **draw)
    places[..., 2] = -0.05 - 0.1 * places[..., 2]
    offsets = points - places
    distances = offsets.norm(dim=2, keepdim=True)
    along = (offsets * moments).sum(2, keepdim=True) / distances**2
    field = ((3 * along * offsets - moments) / distances**3).sum(0)
    return normalized(field.T.reshape(3, side, side))


def rough_field(side: int) -> Tensor:
    """Noise with the spectrum of turbulence, whose energy falls as the wavenumber to the −5/3."""
    noise = torch.randn(3, side, side, generator=torch.Generator().manual_seed(0))
    waves = torch.fft.fftfreq(side, 1 / side)
    amplitudes = waves.hypot(waves[:, None]).clamp_min(1) ** (-4 / 3)
    return normalized(torch.fft.ifft2(torch.fft.fft2(noise) * amplitudes).real)


def within_share(images: Tensor) -> tq.io.CompressedImage:
    """At the highest rank that takes at most 1 / ``SHARE`` of the bytes."""
    rank = min(images.shape[2:]) // (2 * SHARE)  # here the columns and rows alone fill that
    while (compressed := tq.compress(images, rank, method=METHOD)).nbytes * SHARE > images.nbytes:
        rank -= 1
    return compressed


def paint(sizes: list[int], shares: list[list[float]], axes: Any) -> None:
    for way, own in zip(WAYS, zip(*shares, strict=True), strict=True):
        axes.plot(sizes, own, "o-", label=way)
    axes.set(title="photographs", xlabel="bytes an image", ylabel="labels kept, %", ylim=(-2, 102))


def classify(report: Report, crops: Tensor, ranks: tuple[int, ...], is_trained: bool) -> None:
    model = timm.create_model(MODEL, pretrained=is_trained).eval()
    expected, sizes, shares, halved = labels(model, crops / 255), [], [], []
    for rank in ranks:
        compressed = tq.compress(crops, rank, method=METHOD)
        ways, half = restored(crops, compressed), compressed.to(torch.float16)
        sizes.append(compressed.nbytes // len(crops))
        shares.append([100 * (labels(model, x) == expected).float().mean().item() for x in ways])
        full, rounded = (tq.metrics.psnr(crops, x) for x in (ways[0], tq.decompress(half)))
        losses = (f"{x:.3f}" for x in ((full - rounded).mean(), (full - rounded).max()))
        halved.append((rank, f"{half.nbytes // len(crops):,}", *losses))
    report.table(
        f"How often {'' if is_trained else 'an untrained '}{MODEL} gives the original's label",
        ["rank", "bytes", *WAYS],
        [
            (rank, f"{size:,}", *(f"{share:.0f}%" for share in own))
            for rank, size, own in zip(ranks, sizes, shares, strict=True)
        ],
    )
    header = ["rank", "bytes", "mean loss, dB", "largest loss, dB"]
    report.table("The same crops with float16 cores", header, halved)
    report.plots(functools.partial(paint, sizes, shares))


def compare(report: Report, crops: Tensor, side: int) -> None:
    rows = []
    for name, images in (
        ("photographs", crops),
        ("bar chart without text", chart("bar", side, has_text=False)[None]),
        ("bar chart with text", chart("bar", side)[None]),
        ("line chart", chart("line", side)[None]),
        ("smooth field", magnetic_field(side)[None]),
        ("rough field", rough_field(side)[None]),
    ):
        compressed = within_share(images)
        png = sum(len(encoded(image, format="PNG")) for image in images) // len(images)
        rows.append(
            (
                name,
                compressed.rank,
                f"{compressed.nbytes // len(images):,}",
                *(f"{psnr(images, x):.1f}" for x in restored(images, compressed)),
                "" if images.is_floating_point() else f"{png:,}",
            )
        )
    header = ["data", "rank", "bytes", *WAYS, "bytes as PNG"]
    report.table(f"PSNR in dB, at 1/{SHARE} of the bytes", header, rows)


def main() -> None:
    flags = parser(__doc__)
    data.add_images_flag(flags)
    arguments = flags.parse_args()
    images, quick = data.photographs(arguments.images), arguments.quick
    count, side, ranks = (4, 64, (4, 8)) if quick else (240, 224, (16, 32, 56))
    crops = as_bytes(data.crops(images, count, side))
    source = f"{count} crops of {side}×{side} from {data.describe(arguments.images, images)}"
    report = Report(arguments.output, "storage", source)
    torch.manual_seed(0)
    compare(report, crops, 128 if quick else 512)
    classify(report, crops, ranks, is_trained=not quick)  # a quick run downloads nothing


if __name__ == "__main__":
    main()
