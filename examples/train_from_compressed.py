"""Train a denoiser from a data set that stays compressed on the device.

python examples/train_from_compressed.py [--device cuda] [--rank 8]

The same network also learns from the original pixels, and from pixels that are downscaled to as
many bytes as the compressed set takes. All three are scored on clean photographs they never saw.
"""

import argparse
import math
import time
from collections.abc import Callable

import skimage.data
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchquat as tq

TRAINING = ("astronaut", "coffee", "rocket", "immunohistochemistry", "hubble_deep_field")
HELD_OUT = ("chelsea",)
SIDE, NOISE, BATCH = 64, 0.1, 16

Fetch = Callable[[Tensor], Tensor]  # from indices to float images


def tiles(names: tuple[str, ...]) -> Tensor:
    """uint8 ``(count, 3, SIDE, SIDE)``."""
    photographs = (torch.from_numpy(getattr(skimage.data, name)()) for name in names)
    return torch.cat(
        [x.unfold(0, SIDE, SIDE).unfold(1, SIDE, SIDE).flatten(0, 1) for x in photographs]
    )


def stores(pixels: Tensor, rank: int) -> dict[str, tuple[int, Fetch]]:
    """For each way to hold the data set: its bytes, and how a batch is fetched from it."""
    compressed = tq.compress(pixels, rank)
    side = min(math.isqrt(compressed.nbytes // (3 * len(pixels))), SIDE)
    small = F.interpolate(pixels.float(), side, mode="bicubic", antialias=True)
    small = small.round().clamp(0, 255).to(torch.uint8)

    def enlarged(indices: Tensor) -> Tensor:
        return F.interpolate(small[indices] / 255, SIDE, mode="bicubic").clamp(0, 1)

    return {
        "original": (pixels.nbytes, lambda indices: pixels[indices] / 255),
        f"CUR, rank {rank}": (
            compressed.nbytes,
            lambda indices: tq.decompress(compressed[indices]),
        ),
        f"downscaled to {side}×{side}": (small.nbytes, enlarged),
    }


def train(fetch: Fetch, count: int, steps: int, device: torch.device) -> tuple[nn.Module, float]:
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
        images = fetch(torch.randint(count, (BATCH,), device=device))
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
    parser.add_argument("--rank", type=int, default=8)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--device", type=torch.device, default="cpu")
    arguments = parser.parse_args()
    device = arguments.device
    pixels, clean = tiles(TRAINING).to(device), tiles(HELD_OUT).to(device) / 255
    noisy = clean + NOISE * torch.randn(clean.shape, generator=torch.manual_seed(1)).to(device)
    print(f"{len(pixels)} training images. The noisy test images have {psnr(clean, noisy):.2f} dB.")
    for name, (size, fetch) in stores(pixels, arguments.rank).items():
        stored = psnr(pixels / 255, fetch(torch.arange(len(pixels), device=device)))
        model, seconds = train(fetch, len(pixels), arguments.steps, device)
        with torch.no_grad():
            denoised = psnr(clean, noisy - model(noisy - 0.5))
        quality = "exact" if name == "original" else f"{stored:.2f} dB"
        print(
            f"{name}: {size // len(pixels):,} bytes an image ({quality}), "
            f"{seconds * 1e3:.1f} ms a step, denoises to {denoised:.2f} dB"
        )


if __name__ == "__main__":
    main()
