"""The CUR layer beside an SVD, and beside ``torch.svd_lowrank`` on each channel."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

import torchquat as tq
from scripts.benchmark.layer_steps import both_passes, lowrank
from scripts.benchmark.rows import Entrant, Row, compare, compare_all, error, require
from scripts.data import crops, mosaic


def _layer(batch: Tensor, rank: int, rival: str, target: float, **options: Any) -> Entrant:
    module = tq.nn.CUR(rank, **options)
    indices = module.select(batch)

    def psnr(output: Tensor) -> str:
        return f"{tq.metrics.psnr(batch, output, clamp=True).mean():.2f}"

    def check(ours: tuple[Tensor, Tensor], theirs: Any) -> str:
        in_float64 = both_passes(lambda x: module(x, indices), batch.double())()
        output, gradient = map(error, ours, in_float64)
        require(output < 1e-4 and gradient < 1e-2, "float32 is far from float64")
        beside = f", theirs {psnr(theirs[0])}" if rival == "svd_lowrank" else ""
        return f"gradient error {gradient:.0e}; PSNR {psnr(ours[0])} dB{beside}"

    settings = "".join(f", {name}={value!r}" for name, value in options.items())
    work = f"layer, both passes, {'×'.join(map(str, batch.shape))}, rank {rank}{settings}"
    return Entrant(work, target, both_passes(module, batch), check)


def _beside_lowrank(batch: Tensor, rank: int) -> list[Row]:
    variants = [
        {},
        *({"method": name} for name in ("maxvol", "grid", "residual")),
        {"core": "cross"},
    ]
    entrants = [
        _layer(batch, rank, "svd_lowrank", 0.7 if each.get("method") == "residual" else 2, **each)
        for each in variants
    ]
    return compare_all(entrants, "svd_lowrank", both_passes(lambda x: lowrank(x, rank), batch))


def _beside_svd(batch: Tensor, rank: int, target: float) -> list[Row]:
    phi, rival = tq.to_complex(tq.from_rgb(batch)), "SVD of Φ, forward"
    entrant = _layer(batch, rank, rival, target)
    return compare_all([entrant], rival, lambda: torch.linalg.svd(phi, full_matrices=False))


def layer(images: list[Tensor]) -> Iterator[Row]:
    small, middle = crops(images, 32, 64), crops(images, 16, 224)
    yield from _beside_lowrank(small, 16)
    yield from _beside_lowrank(middle, 32)
    yield from _beside_lowrank(crops([mosaic(images, 1024, 1536)], 4, 512), 50)
    for size in ((1536, 1536), (2160, 3840)):
        yield from _beside_lowrank(mosaic(images, *size)[None], 50)
    yield from _beside_svd(small, 16, 8)
    yield from _beside_svd(middle, 32, 12)


def _beside_the_layer(batch: Tensor, rank: int) -> Iterator[Row]:
    pixels, module = (batch * 255).round().to(torch.uint8), tq.nn.CUR(rank)
    compressed = tq.compress(pixels, rank)

    def check(_: Any, output: Tensor) -> str:
        outputs = tq.decompress(compressed), (output.clamp(0, 1) * 255).round() / 255
        ours, theirs = (tq.metrics.psnr(pixels, each) for each in outputs)
        require(bool((ours >= theirs - 0.3).all()), "a compressed image is worse than the layer's")
        return f"{compressed.nbytes // len(batch):,} bytes an image; PSNR {ours.mean():.2f} dB"

    for name, target, call in (
        ("compress", 0.67, lambda: tq.compress(pixels, rank)),
        ("decompress", 3, lambda: tq.decompress(compressed)),
    ):
        work = f"{name}, {'×'.join(map(str, batch.shape))}, rank {rank}"
        yield compare(work, "the layer, forward", target, call, lambda: module(batch), check)


def compressed_batches(images: list[Tensor]) -> Iterator[Row]:
    yield from _beside_the_layer(crops(images, 32, 64), 16)
    yield from _beside_the_layer(crops(images, 16, 224), 32)
