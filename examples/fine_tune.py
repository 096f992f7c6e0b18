"""Fine-tune timm's pretrained ResNet-18 on scikit-learn's digits, with and without a CUR layer.

python examples/fine_tune.py [--rank 4] [--device cuda] [--quick]

It needs the extras ``models`` and ``examples``. The first run downloads the pretrained weights.
"""

import argparse
import copy
import math

import sklearn.datasets
import timm
import torch
from torch import Tensor, nn
from tqdm import tqdm

import torchquat as tq

MODEL = "resnet18.a1_in1k"
SIDE = 64  # of the input. The first stage then gives 64 feature maps of 16×16.
TRAINING = 1200  # of the 1797 digits; the others are held out
BATCH = 32

Digits = tuple[Tensor, Tensor]  # images and labels


def load_digits(model: nn.Module, device: torch.device) -> tuple[Digits, Digits]:
    """The training set and the held-out set, normalized as the model's pretraining images were."""
    digits = sklearn.datasets.load_digits()
    gray = torch.from_numpy(digits.images).float()[:, None] / 16
    gray = nn.functional.interpolate(gray, SIDE, mode="bilinear")
    mean, std = (torch.tensor(model.pretrained_cfg[key])[:, None, None] for key in ("mean", "std"))
    images, labels = ((gray - mean) / std).to(device), torch.from_numpy(digits.target).to(device)
    return (images[:TRAINING], labels[:TRAINING]), (images[TRAINING:], labels[TRAINING:])


def with_cur(model: nn.Module, rank: int) -> nn.Module:
    """A copy of the model in which the first stage's feature maps pass through the layer.

    The layer has no parameters and comes last in its stage, so the state dict keeps its keys.
    """
    model = copy.deepcopy(model)
    model.layer1.append(tq.nn.CUR(rank))
    return model


def fine_tune(model: nn.Module, name: str, digits: Digits, steps: int, seed: int) -> None:
    images, labels = digits
    generator = torch.Generator().manual_seed(seed)  # both models see the same batches
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-3, total_steps=steps)
    model.train()
    for _ in tqdm(range(steps), desc=name, disable=None, leave=False):
        batch = torch.randperm(len(images), generator=generator)[:BATCH]
        loss = nn.functional.cross_entropy(model(images[batch]), labels[batch])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()


@torch.inference_mode()
def report(model: nn.Module, name: str, digits: Digits) -> None:
    images, labels = digits
    model.eval()
    guesses = torch.cat([model(batch).argmax(1) for batch in images.split(BATCH)])
    accuracy = (guesses == labels).float().mean().item()
    error = math.sqrt(accuracy * (1 - accuracy) / len(labels))
    print(f"{name}: {accuracy:.1%} of {len(labels)} held-out digits, standard error {error:.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rank", type=int, default=4, choices=range(1, SIDE // 4 + 1), metavar="K")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--quick", action="store_true", help="only a few steps, as a check")
    arguments = parser.parse_args()

    torch.manual_seed(arguments.seed)
    plain = timm.create_model(MODEL, pretrained=True, num_classes=10).to(arguments.device)
    narrowed = with_cur(plain, arguments.rank)
    training, held_out = load_digits(plain, arguments.device)
    steps = 120
    if arguments.quick:
        steps, held_out = 8, (held_out[0][:64], held_out[1][:64])

    for name, model in (("without the layer", plain), ("with the layer", narrowed)):
        fine_tune(model, name, training, steps, arguments.seed)
        report(model, f"fine-tuned {name}", held_out)
    report(with_cur(plain, arguments.rank), "layer added after fine-tuning", held_out)


if __name__ == "__main__":
    main()
