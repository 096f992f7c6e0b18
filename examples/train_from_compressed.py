"""Train a denoiser on random crops of bar charts that stay compressed on the device.

python examples/train_from_compressed.py [--device cuda] [--rank 12]

Charts suit CUR, because few of their rows and columns differ. Photographs don't; see
docs/compressed-batches.md. The same network also learns from the original pixels, and from pixels
that are downscaled to as many bytes as the compressed set takes. All three are scored on charts
that they never saw.
"""

import argparse
import math
import time
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchquat as tq

COUNT, SIDE, BARS = 256, 160, 8
CROP, NOISE, BATCH = 48, 0.1, 16

Fetch = Callable[[Tensor, Tensor, Tensor], Tensor]  # from indices, boxes and flips to float images


def charts(count: int) -> Tensor:
    """uint8 ``(count, 3, SIDE, SIDE)``: coloured bars before thin grid lines."""
    images = torch.randint(200, 256, (count, 3, 1, 1), dtype=torch.uint8).repeat(1, 1, SIDE, SIDE)
    images[:, :, 4::10] = 120
    slot = SIDE // BARS
    for image in images:
        for left in range(2, SIDE, slot):
            top, width = int(torch.randint(SIDE - 8, ())), int(torch.randint(3, slot - 2, ()))
            image[:, top:, left : left + width] = torch.randint(256, (3, 1, 1))
    return images


def random_views(count: int) -> tuple[Tensor, Tensor]:
    """Boxes ``(count, 4)`` of top, left, height and width, and whether to flip each image."""
    lengths = torch.randint(2 * CROP // 3, 2 * CROP, (count, 2))
    corners = (torch.rand(count, 2) * (SIDE - lengths + 1)).long()
    return torch.cat((corners, lengths), 1), torch.rand(count) < 0.5


def cropped(images: Tensor, boxes: Tensor, flips: Tensor) -> Tensor:
    """What the options of ``tq.decompress`` do, for whole images."""
    crops = []
    for image, (top, left, height, width), flip in zip(images, boxes.tolist(), flips, strict=True):
        box = image[None, :, top : top + height, left : left + width]
        resized = F.interpolate(box, CROP, mode="bilinear", antialias=True)
        crops.append(resized.flip(3) if flip else resized)
    return torch.cat(crops)


def stores(pixels: Tensor, rank: int) -> dict[str, tuple[int, Fetch]]:
    """For each way to hold the data set: its bytes, and how a batch is fetched from it."""
    compressed = tq.compress(pixels, rank)
    side = min(math.isqrt(compressed.nbytes // (3 * len(pixels))), SIDE)
    small = F.interpolate(pixels.float(), side, mode="bicubic", antialias=True)
    small = small.round().clamp(0, 255).to(torch.uint8)

    def from_pixels(indices: Tensor, boxes: Tensor, flips: Tensor) -> Tensor:
        return cropped(pixels[indices] / 255, boxes, flips)

    def from_compressed(indices: Tensor, boxes: Tensor, flips: Tensor) -> Tensor:
        return tq.decompress(compressed[indices], crop=boxes, size=(CROP, CROP), flip=flips)

    def from_small(indices: Tensor, boxes: Tensor, flips: Tensor) -> Tensor:
        enlarged = F.interpolate(small[indices] / 255, SIDE, mode="bicubic").clamp(0, 1)
        return cropped(enlarged, boxes, flips)

    return {
        "original": (pixels.nbytes, from_pixels),
        f"CUR, rank {rank}": (compressed.nbytes, from_compressed),
        f"downscaled to {side}×{side}": (small.nbytes, from_small),
    }


def train(fetch: Fetch, steps: int, device: torch.device) -> tuple[nn.Module, float]:
    """A network that predicts the noise, and the seconds that a step took."""
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Conv2d(3, 16, 3, padding=1),
        nn.GELU(),
        nn.Conv2d(16, 16, 3, padding=2, dilation=2),
        nn.GELU(),
        nn.Conv2d(16, 3, 3, padding=1),
    ).to(device)
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=steps)
    start = time.perf_counter()
    for _ in range(steps):
        images = fetch(torch.randint(COUNT, (BATCH,)).to(device), *random_views(BATCH))
        noise = NOISE * torch.randn_like(images)
        loss = F.mse_loss(model(images + noise - 0.5), noise)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    loss.item()  # waits for the device
    return model, (time.perf_counter() - start) / steps


def psnr(clean: Tensor, restored: Tensor) -> float:
    """Of all images together, since a flat one comes back exactly."""
    return -10 * math.log10(F.mse_loss(restored.clamp(0, 1), clean).item() or math.ulp(0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rank", type=int, default=12)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--device", type=torch.device, default="cpu")
    arguments = parser.parse_args()
    device = arguments.device
    torch.manual_seed(1)
    pixels, views = charts(COUNT).to(device), random_views(COUNT)
    clean = cropped(charts(64) / 255, *random_views(64)).to(device)
    noisy = clean + NOISE * torch.randn_like(clean)
    print(f"{COUNT} training images. The noisy test images have {psnr(clean, noisy):.2f} dB.")
    for name, (size, fetch) in stores(pixels, arguments.rank).items():
        crops = fetch(torch.arange(COUNT, device=device), *views)
        stored = psnr(cropped(pixels / 255, *views), crops)
        model, seconds = train(fetch, arguments.steps, device)
        with torch.no_grad():
            denoised = psnr(clean, noisy - model(noisy - 0.5))
        quality = "exact" if name == "original" else f"crops of {stored:.2f} dB"
        print(
            f"{name}: {size // len(pixels):,} bytes an image ({quality}), "
            f"{seconds * 1e3:.1f} ms a step, denoises to {denoised:.2f} dB"
        )


if __name__ == "__main__":
    main()
