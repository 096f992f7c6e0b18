"""Photographs for the benchmarks and experiments: a folder of the user's, or scikit-image's."""

import argparse
import itertools
import warnings
from pathlib import Path

import torch
from torch import Tensor

import torchquat as tq

BUNDLED = ("astronaut.png", "coffee.png", "chelsea.png", "rocket.jpg", "motorcycle_left.png")


def add_images_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--images", type=Path, metavar="FOLDER", help="photographs to use (default: scikit-image's)"
    )


def photographs(folder: Path | None) -> list[Tensor]:
    """Float32 ``(3, H, W)`` each."""
    if folder is None:
        import skimage.data  # the check of CUDA runs without it

        paths = [Path(skimage.data.data_dir, name) for name in BUNDLED]
    else:
        paths = [
            p for p in sorted(folder.glob("*")) if p.suffix.lower() in (".png", ".jpg", ".jpeg")
        ]
    if not paths:
        raise SystemExit(f"no PNG or JPEG file in {folder}")
    with warnings.catch_warnings(action="ignore", category=tq.io.Notice):
        return [tq.io.read_image(path) for path in paths]


def describe(folder: Path | None, images: list[Tensor]) -> str:
    return f"{len(images)} photographs from {'scikit-image' if folder is None else folder.name}"


def mosaic(images: list[Tensor], height: int, width: int) -> Tensor:
    """Photographs side by side. Each is mirrored and rolled on reuse, or it would add no rank."""
    landscapes = [image.mT if image.shape[1] > image.shape[2] else image for image in images]
    h, w = (min(image.shape[axis] for image in landscapes) for axis in (1, 2))
    canvas = torch.empty(3, -(-height // h) * h, -(-width // w) * w)
    corners = itertools.product(range(0, height, h), range(0, width, w))
    for index, (y, x) in enumerate(corners):
        turn, place = divmod(index, len(images))
        tile = landscapes[place][:, :h, :w].roll((37 * turn, 53 * turn), (1, 2))
        canvas[:, y : y + h, x : x + w] = tile.flip(2) if turn % 2 else tile
    return canvas[:, :height, :width].contiguous()


def crops(images: list[Tensor], count: int, side: int) -> Tensor:
    """``(count, 3, side, side)``, the same on every call."""
    generator = torch.Generator().manual_seed(0)
    batch = []
    for image in itertools.islice(itertools.cycle(images), count):
        y, x = (int(torch.randint(n - side + 1, (), generator=generator)) for n in image.shape[1:])
        batch.append(image[:, y : y + side, x : x + side])
    return torch.stack(batch)
