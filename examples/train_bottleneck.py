"""Train a small network through a CUR bottleneck, on crops of scikit-image's photographs.

python examples/train_bottleneck.py [--device cuda]
torchrun --nproc-per-node 2 examples/train_bottleneck.py
"""

import argparse
import os
from pathlib import Path

import skimage.data
import torch
import torch.distributed as dist
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import trange

import torchquat as tq

TRAINING = ("astronaut", "coffee", "rocket", "immunohistochemistry", "hubble_deep_field")
HELD_OUT = ("chelsea", "stereo_motorcycle")
SIDE = 48


def load(name: str) -> Tensor:
    pixels = getattr(skimage.data, name)()
    pixels = pixels[0] if isinstance(pixels, tuple) else pixels
    return nn.functional.avg_pool2d(torch.from_numpy(pixels).permute(2, 0, 1) / 255, 2)


def random_crops(photographs: list[Tensor], count: int) -> Tensor:
    """With the channels shuffled too: five photographs hold few colours."""
    crops = []
    for index in torch.randint(len(photographs), (count,)):
        photograph = photographs[index]
        y, x = (int(torch.randint(side - SIDE + 1, ())) for side in photograph.shape[1:])
        crop = photograph[torch.randperm(3), y : y + SIDE, x : x + SIDE]
        crops.append(crop.mT if torch.rand(()) < 0.5 else crop)
    return torch.stack(crops)


def tiles(photograph: Tensor) -> Tensor:
    return photograph.unfold(1, SIDE, SIDE).unfold(2, SIDE, SIDE).flatten(1, 2).transpose(0, 1)


class Refine(nn.Module):
    """x plus a small convolutional correction, which starts at zero."""

    def __init__(self, width: int = 24) -> None:
        super().__init__()
        last = nn.Conv2d(width, 3, 3, padding=1)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        self.correction = nn.Sequential(
            nn.Conv2d(3, width, 5, padding=2, padding_mode="replicate"),
            nn.GELU(),
            nn.Conv2d(width, width, 3, padding=2, dilation=2),
            nn.GELU(),
            last,
        )

    def forward(self, images: Tensor) -> Tensor:
        return images + self.correction(images - 0.5)


def train(model: nn.Module, name: str, steps: int, device: torch.device, rank: int) -> None:
    torch.manual_seed(1 + rank)  # every model sees the same crops, and every process its own
    photographs = [load(name) for name in TRAINING]
    if dist.is_initialized():
        model = nn.parallel.DistributedDataParallel(model)
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, total_steps=steps)
    for _ in trange(steps, desc=name, disable=True if rank else None):
        images = random_crops(photographs, 16).to(device)
        loss = nn.functional.mse_loss(model(images), images)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()


@torch.inference_mode()
def report(models: dict[str, nn.Module], device: torch.device, path: Path) -> None:
    images = torch.cat([tiles(load(name)) for name in HELD_OUT])
    rows = {"original": images}
    for name, model in models.items():
        restored = model(images.to(device)).clamp(0, 1).cpu()
        psnr = tq.metrics.psnr(images, restored).mean()
        print(f"{name}: {psnr:.2f} dB on {len(images)} held-out tiles")
        rows[f"{name}: {psnr:.2f} dB"] = restored
    figure = Figure((10, 6), layout="constrained")
    for axes, (title, batch) in zip(figure.subplots(len(rows)), rows.items(), strict=True):
        axes.imshow(torch.cat(list(batch[1::6]), 2).permute(1, 2, 0))
        axes.set_title(title)
        axes.set_axis_off()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
    print(f"Wrote {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rank", type=int, default=6)
    parser.add_argument("--pooling", action="store_true", help="use 2× pooling in place of CUR")
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--picture", type=Path, default=Path("output/bottleneck.png"))
    arguments = parser.parse_args()
    device, rank = arguments.device, int(os.environ.get("RANK", 0))
    if "RANK" in os.environ:
        if device.type == "cuda":
            device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
            torch.cuda.set_device(device)
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")

    torch.manual_seed(0)
    pooling = nn.Sequential(nn.AvgPool2d(2), nn.Upsample(scale_factor=2, mode="bilinear"))
    bottleneck = pooling if arguments.pooling else tq.nn.CUR(arguments.rank)
    trained = {
        "a network after it": nn.Sequential(bottleneck, Refine(), Refine()),
        "a network on both sides": nn.Sequential(Refine(), bottleneck, Refine()),
    }
    for name, model in trained.items():
        train(model.to(device), name, arguments.steps, device, rank)
    if rank == 0:
        report({"the bottleneck alone": bottleneck, **trained}, device, arguments.picture)
    if dist.is_initialized():
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
