"""A random resized crop from a compressed batch, beside restoring and then using torchvision."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor
from torchvision.transforms import v2

import torchquat as tq
from scripts.benchmark.measure import seconds
from scripts.benchmark.rows import Row, compare, require
from scripts.data import mosaic

SOURCE, SIZE, RANK, COUNT = (512, 768), (224, 224), 50, 32


def _restored_then_cropped(
    compressed: tq.io.CompressedImage, boxes: Tensor, flips: Tensor, step: int, as_bytes: bool
) -> Tensor:
    """``step`` images are restored at a time. torchvision has a faster kernel for bytes."""
    result = torch.empty(len(compressed), 3, *SIZE)
    for start in range(0, len(compressed), step):
        for at, image in enumerate(tq.decompress(compressed[start : start + step]), start):
            image = v2.functional.crop(image, *boxes[at].tolist())
            image = v2.functional.resize(
                image.mul(255).round_().byte() if as_bytes else image, SIZE
            )
            result[at] = v2.functional.horizontal_flip(image) if flips[at] else image
    return result.div_(255) if as_bytes else result


def augmentation(images: list[Tensor]) -> Iterator[Row]:
    canvas = (mosaic(images, COUNT * SOURCE[0], SOURCE[1]) * 255).round().byte()
    pixels = canvas.unflatten(1, (COUNT, -1)).movedim(1, 0)
    compressed = tq.compress(pixels, RANK)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        crop = v2.RandomResizedCrop(SIZE)
        boxes = torch.tensor([crop.get_params(x, crop.scale, crop.ratio) for x in pixels])
        flips = torch.rand(COUNT) < 0.5
    rivals = [
        functools.partial(_restored_then_cropped, compressed, boxes, flips, step, as_bytes)
        for step in (1, 2, 8, COUNT)
        for as_bytes in (False, True)
    ]
    fastest = min(rivals, key=lambda rival: min(seconds(rival) for _ in range(3)))

    def check(ours: Tensor, theirs: Tensor) -> str:
        difference = 255 * (ours - theirs).abs().mean()
        require(difference < 0.5, "the crops differ from torchvision's")
        return f"mean difference {difference:.2f} of 255 levels"

    yield compare(
        f"random resized crop to {SIZE[0]}², {'×'.join(map(str, pixels.shape))}, rank {RANK}",
        "decompress, then torchvision",
        4,
        lambda: tq.decompress(compressed, crop=boxes, size=SIZE, flip=flips),
        fastest,
        check,
    )
